//! Who subscribes to which signal, and the thread that delivers to them.
//!
//! The thread also keeps a runtime whose goroutines all wait for a signal from reporting a deadlock.
//!
//! A forked child has no such thread, and may find the registry locked for good. So it leaks its
//! parent's registry, and gives each signal its old action back.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::sync::Once;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::thread::{self, JoinHandle};

use gopark_runtime::Chan;
use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::{offer, on_clean_thread, start_thread, uninterrupted};
use gopark_sync::context::Cancel;

use super::handler::{self, Handlers};
use super::mask::{Mask, Unblocker};
use super::{Received, Signal};

/// Null until this process first needs it. Never freed.
static REGISTRY: AtomicPtr<Lock<Registry>> = AtomicPtr::new(ptr::null_mut());
/// Outlasts a fork, so that an inherited subscription stops none of the child's.
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

fn registry() -> &'static Lock<Registry> {
    if REGISTRY.load(Acquire).is_null() {
        gopark_runtime::plumbing::prepare_process();
        watch_for_forks();
        let new = Box::into_raw(Box::default());
        if REGISTRY
            .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire)
            .is_err()
        {
            // SAFETY: nobody else has seen it.
            drop(unsafe { Box::from_raw(new) });
        }
    }
    // SAFETY: it has been set, and is never freed.
    unsafe { &*REGISTRY.load(Acquire) }
}

fn watch_for_forks() {
    extern "C" fn in_child() {
        REGISTRY.store(ptr::null_mut(), Relaxed);
        handler::reset_after_fork();
    }
    static ONCE: Once = Once::new();
    // SAFETY: the handler only stores to atomics.
    ONCE.call_once(|| unsafe {
        libc::pthread_atfork(None, None, Some(in_child));
    });
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Id(u64);

#[derive(Clone)]
pub(super) enum Target {
    Chan(Chan<Signal>),
    Context(Cancel),
}

struct Subscriber {
    id: Id,
    signals: Vec<Signal>,
    target: Target,
}

#[derive(Default)]
struct Registry {
    subscribers: Vec<Subscriber>,
    handlers: Handlers,
    /// The delivering thread and its mask. It runs while there are subscribers.
    thread: Option<(JoinHandle<()>, Mask)>,
    /// For the signals that have a subscriber, and that the delivering thread blocks.
    unblockers: BTreeMap<Signal, Unblocker>,
}

/// What is left to do once the lock is released, since it runs users' code.
#[must_use]
struct Deferred(Vec<(Target, Signal)>);

impl Deferred {
    fn run(self) {
        for (target, signal) in self.0 {
            match target {
                // It is closed. The panic hook reports that, and the other subscribers go on.
                Target::Chan(chan) => {
                    uninterrupted(|| drop(catch_unwind(AssertUnwindSafe(|| chan.try_send(signal)))))
                }
                Target::Context(cancel) => cancel.cancel_with_cause(Received(signal)),
            }
        }
    }
}

impl Registry {
    /// Sends under the lock, so that nothing arrives on a channel after `unsubscribe` has returned.
    fn deliver(&self) -> Deferred {
        let mut deferred = Vec::new();
        for signal in handler::take_pending() {
            for subscriber in self
                .subscribers
                .iter()
                .filter(|s| s.signals.contains(&signal))
            {
                match &subscriber.target {
                    // A full channel drops the signal.
                    Target::Chan(chan) if offer(chan, signal) => {}
                    target => deferred.push((target.clone(), signal)),
                }
            }
        }
        Deferred(deferred)
    }

    fn start_thread(&mut self) -> io::Result<()> {
        let (writer, reader) = UnixStream::pair()?;
        // A handler must not wait, whatever the system makes of the flags of its `send`.
        writer.set_nonblocking(true)?;
        let builder = thread::Builder::new().name("gopark-signals".into());
        let body = move || deliver_until_closed(reader);
        let (thread, mask) = on_clean_thread(|| (start_thread(builder, body), Mask::current()));
        self.thread = Some((thread?, mask));
        self.handlers.set_pipe(Some(writer));
        Ok(())
    }

    /// Installs the handler, and sees to it that some thread can run it.
    fn catch(&mut self, signal: Signal) -> io::Result<()> {
        self.handlers.install(signal);
        let blocked = self
            .thread
            .as_ref()
            .is_some_and(|(_, mask)| mask.blocks(signal));
        if blocked && !self.unblockers.contains_key(&signal) {
            self.unblockers.insert(signal, Unblocker::start(signal)?);
        }
        Ok(())
    }
}

/// Delivers after each byte, until the pipe is closed.
fn deliver_until_closed(mut reader: UnixStream) {
    loop {
        match reader.read(&mut [0; 64]) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Ok(0) | Err(_) => return,
            Ok(_) => {
                let deferred = registry().lock().deliver();
                deferred.run();
            }
        }
    }
}

#[inline(never)]
pub(super) fn subscribe(signals: &[Signal], target: Target) -> io::Result<Id> {
    if signals.is_empty() {
        let message = "no signals to subscribe to; name at least one, such as Signal::INT";
        return Err(io::Error::new(ErrorKind::InvalidInput, message));
    }
    signals.iter().copied().try_for_each(handler::check)?;

    let explain = |error: io::Error| {
        let message = format!("cannot start a thread to deliver signals: {error}");
        io::Error::new(error.kind(), message)
    };
    let mut registry = registry().lock();
    if registry.thread.is_none() {
        registry.start_thread().map_err(explain)?;
    }
    // What arrived before now is not for the newcomer.
    let deferred = registry.deliver();
    let id = Id(NEXT_ID.fetch_add(1, Relaxed));
    registry.subscribers.push(Subscriber {
        id,
        signals: signals.to_vec(),
        target,
    });
    let caught = signals
        .iter()
        .try_for_each(|&signal| registry.catch(signal));
    drop(registry);
    deferred.run();
    caught.map_err(explain).inspect_err(|_| unsubscribe(id))?;
    Ok(id)
}

#[inline(never)]
pub(super) fn unsubscribe(id: Id) {
    let mut guard = registry().lock();
    let registry = &mut *guard;
    let Some(index) = registry.subscribers.iter().position(|s| s.id == id) else {
        return;
    };
    for &signal in &registry.subscribers[index].signals {
        if !registry
            .subscribers
            .iter()
            .any(|s| s.id != id && s.signals.contains(&signal))
        {
            if let Some(unblocker) = registry.unblockers.remove(&signal) {
                unblocker.stop();
            }
            registry.handlers.remove(signal);
        }
    }
    // A signal that raced with this call is delivered here, or else has its old effect.
    let deferred = registry.deliver();
    let subscriber = registry.subscribers.remove(index);
    let thread = registry.thread.take_if(|_| registry.subscribers.is_empty());
    if thread.is_some() {
        registry.handlers.set_pipe(None);
    }
    drop(guard);
    deferred.run();
    drop(subscriber);
    if let Some((thread, _)) = thread
        && thread.thread().id() != thread::current().id()
    {
        // A panic there came from a user's destructor, and the panic hook has reported it.
        let _ = thread.join();
    }
}
