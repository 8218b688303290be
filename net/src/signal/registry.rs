//! Who subscribes to which signal, and the thread that delivers to them.
//!
//! The thread also keeps a runtime whose goroutines all wait for a signal from reporting a deadlock.

use std::io::{self, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::{self, JoinHandle};

use gopark_runtime::Chan;
use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::uninterrupted;
use gopark_sync::context::Cancel;

use super::handler::{self, Handlers};
use super::{Received, Signal};

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    subscribers: Vec::new(),
    next_id: 0,
    handlers: Handlers::new(),
    thread: None,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Id(u64);

pub(super) enum Target {
    Chan(Chan<Signal>),
    Context(Cancel),
}

struct Subscriber {
    id: Id,
    signals: Vec<Signal>,
    target: Target,
}

struct Registry {
    subscribers: Vec<Subscriber>,
    next_id: u64,
    handlers: Handlers,
    /// The delivering thread. It runs while there are subscribers.
    thread: Option<JoinHandle<()>>,
}

/// Contexts to cancel once the lock is released, since that may drop users' values.
#[must_use]
struct Cancellations(Vec<(Cancel, Signal)>);

impl Cancellations {
    fn run(self) {
        for (cancel, signal) in self.0 {
            cancel.cancel_with_cause(Received(signal));
        }
    }
}

impl Registry {
    /// Sends under the lock, so that nothing arrives on a channel after `unsubscribe` has returned.
    fn deliver(&self) -> Cancellations {
        let mut cancellations = Vec::new();
        for signal in handler::take_pending() {
            for subscriber in self
                .subscribers
                .iter()
                .filter(|s| s.signals.contains(&signal))
            {
                match &subscriber.target {
                    // A full channel drops the signal. A closed one panics, which the panic hook
                    // reports and which must not cost the other subscribers their signals.
                    Target::Chan(chan) => {
                        uninterrupted(|| {
                            drop(catch_unwind(AssertUnwindSafe(|| chan.try_send(signal))))
                        });
                    }
                    Target::Context(cancel) => cancellations.push((cancel.clone(), signal)),
                }
            }
        }
        Cancellations(cancellations)
    }

    fn start_thread(&mut self) -> io::Result<()> {
        let (writer, reader) = UnixStream::pair()?;
        let builder = thread::Builder::new().name("gopark-signals".into());
        self.thread = Some(builder.spawn(move || deliver_until_closed(reader))?);
        self.handlers.set_pipe(Some(writer));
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
                let cancellations = REGISTRY.lock().deliver();
                cancellations.run();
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

    let mut registry = REGISTRY.lock();
    if registry.thread.is_none() {
        registry.start_thread()?;
    }
    // What arrived before now is not for the newcomer.
    let cancellations = registry.deliver();
    let id = Id(registry.next_id);
    registry.next_id += 1;
    registry.subscribers.push(Subscriber {
        id,
        signals: signals.to_vec(),
        target,
    });
    signals
        .iter()
        .for_each(|&signal| registry.handlers.install(signal));
    drop(registry);
    cancellations.run();
    Ok(id)
}

#[inline(never)]
pub(super) fn unsubscribe(id: Id) {
    let mut guard = REGISTRY.lock();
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
            registry.handlers.remove(signal);
        }
    }
    // A signal that raced with this call is delivered here, or else has its old effect.
    let cancellations = registry.deliver();
    let subscriber = registry.subscribers.remove(index);
    let thread = registry.thread.take_if(|_| registry.subscribers.is_empty());
    if thread.is_some() {
        registry.handlers.set_pipe(None);
    }
    drop(guard);
    cancellations.run();
    drop(subscriber);
    if let Some(thread) = thread.filter(|c| c.thread().id() != thread::current().id()) {
        // A panic there came from a user's destructor, and the panic hook has reported it.
        let _ = thread.join();
    }
}
