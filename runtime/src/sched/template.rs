//! Starting a thread on behalf of a locked one: Go's template thread.
//!
//! A new thread inherits its parent's namespaces, affinity, signal mask and filters, and a
//! goroutine that has locked its thread may have changed any of them. So before the first does,
//! its runtime starts a thread that does nothing but start others.

use std::io;
use std::sync::mpsc;

use super::guards::prepare_thread;
use super::machine;
use crate::ground::shim::{self, Lock, thread};
use crate::ground::stack::mappings::ThreadKind;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Template(Lock<Option<(mpsc::Sender<Job>, thread::JoinHandle<()>)>>);

impl Template {
    /// For a thread that is not locked. It does nothing the second time.
    pub(super) fn start(&self) -> io::Result<()> {
        let mut template = self.0.lock();
        if template.is_none() && !shim::IS_MODEL {
            let (sender, jobs) = mpsc::channel::<Job>();
            let body = prepare_thread(ThreadKind::Service, move || {
                jobs.iter().for_each(|job| job())
            })?;
            let builder = thread::Builder::new().name("gopark-template".into());
            *template = Some((sender, builder.spawn(body)?));
        }
        Ok(())
    }

    pub(super) fn exists(&self) -> bool {
        self.0.lock().is_some()
    }

    pub(super) fn join(&self) {
        if let Some((sender, thread)) = self.0.lock().take() {
            drop(sender);
            // Its jobs do not panic.
            let _ = thread.join();
        }
    }
}

/// Calls `start`, which starts a thread that will serve others, where that inherits nothing of a
/// goroutine's. It blocks the caller meanwhile, and `start` must take no lock that the
/// caller may hold.
#[inline(never)]
pub fn on_clean_thread<T: Send + 'static>(start: impl FnOnce() -> T + Send + 'static) -> T {
    let template = machine::with(|machine| {
        let machine = machine.filter(|machine| machine.user_locks.get() > 0)?;
        let template = machine.scheduler.template.0.lock();
        template.as_ref().map(|(sender, _)| sender.clone())
    });
    let Some(template) = template else {
        return start();
    };
    let (sender, started) = mpsc::channel();
    let _ = template.send(Box::new(move || drop(sender.send(start()))));
    started
        .recv()
        .expect("the template thread outlives its workers' calls")
}
