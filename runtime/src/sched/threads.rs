//! Starting and joining worker threads.
//!
//! The first worker starts with its runtime, and another whenever an idle P has work and no thread
//! is asleep. Each lives as long as its runtime, so that a stale address of one of its
//! thread-locals never points at freed memory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::idle::Holding;
use super::mailbox::Mailbox;
use super::proc::Proc;
use super::{Scheduler, worker};
use crate::ground::shim::{Lock, deque, thread};
use crate::ground::sys;

/// Host names are resolved on this stack.
const WORKER_STACK: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct Threads {
    workers: Lock<Vec<(Arc<Mailbox>, thread::JoinHandle<()>)>>,
    warned: AtomicBool,
}

impl Threads {
    pub(crate) fn count(&self) -> usize {
        self.workers.lock().len()
    }

    /// Waits for the workers to exit, but for those locked to an abandoned goroutine. They stay,
    /// as its stack may borrow their thread-locals.
    pub(crate) fn join(&self) {
        // Every mailbox is kept to the end, as another worker may still be delivering to it.
        let workers = std::mem::take(&mut *self.workers.lock());
        let (mailboxes, workers): (Vec<_>, Vec<_>) = workers.into_iter().unzip();
        for (mailbox, worker) in mailboxes.iter().zip(workers) {
            if !mailbox.is_locked() {
                // A worker aborts the process rather than unwind.
                let _ = worker.join();
            }
        }
    }
}

impl Scheduler {
    /// A runtime that can have no worker at all must fail, where one that is short of them waits.
    pub(crate) fn start_first_worker(&self) -> io::Result<()> {
        self.initialize_statics();
        let proc = self.idle.wake_one().expect("a new runtime's Ps are idle");
        self.try_start_worker(proc)?;
        self.wake_monitor();
        Ok(())
    }

    /// What our threads would set up at its first use, where a fork could leave it half done.
    fn initialize_statics(&self) {
        super::overflow::install_handler();
        self.stacks.limit();
        // For crossbeam-epoch's collector.
        let _ = deque::Worker::<()>::new_fifo().stealer().steal();
    }

    /// Starts a thread that spins with `proc`, and is already counted as spinning.
    pub(super) fn start_worker(&self, proc: Box<Proc>) {
        if let Err(error) = self.try_start_worker(proc)
            && !self.threads.warned.swap(true, Relaxed)
        {
            crate::ground::warn(format_args!(
                "cannot start a worker thread, so goroutines wait for the existing ones: {error}"
            ));
        }
    }

    fn try_start_worker(&self, proc: Box<Proc>) -> io::Result<()> {
        let mailbox = Arc::new(Mailbox::new(self.me.clone()));
        let slot = Arc::new(Lock::new(Some(proc)));
        let body = {
            let (scheduler, mailbox, slot) = (self.arc(), Arc::clone(&mailbox), Arc::clone(&slot));
            move || {
                let proc = slot.lock().take();
                worker::main(scheduler, mailbox, proc.expect("the P is this thread's"));
            }
        };
        // Locked meanwhile, so that a thread that exists is always listed.
        let mut workers = self.threads.workers.lock();
        let body = sys::process::delaying_forks(body);
        let builder = thread::Builder::new().name(format!("gopark-{}", workers.len()));
        let error = match builder.stack_size(WORKER_STACK).spawn(body) {
            Ok(worker) => {
                workers.push((mailbox, worker));
                return Ok(());
            }
            Err(error) => error,
        };
        drop(workers);

        // The monitor tries again for as long as work waits beside an idle P.
        let proc = slot.lock().take().expect("no thread took the P");
        let _ = self.idle.leave(Holding::Proc(proc), None);
        self.idle.stop_spinning();
        Err(sys::explain_thread_error(error))
    }
}
