//! A runtime with one P, one thread and no monitor, driven by a [`Strategy`].
//!
//! Spawning and waking work as ever, and fill the P's queues. The driver empties those into the
//! strategy before each decision, so the ordinary paths need no hook beyond their checkpoints.

use std::cell::RefCell;
use std::sync::{Arc, mpsc};
use std::{io, thread};

use super::strategy::{self, Seed, Strategy};
use crate::goroutine::{self, JoinHandle, Payload, Spawn};
use crate::inspect::Dump;
use crate::monitor::shutdown;
use crate::poller::Poller;
use crate::record::{Goroutine, Site};
use crate::runtime::{Runtime, Verdict};
use crate::sched::attention::Flag;
use crate::sched::machine::{self, Machine};
use crate::sched::proc::Counter;
use crate::sched::{Mailbox, Shared, Wakeup, worker};
use crate::time::{Nanos, heap::Entry};
use crate::trace::{Tracer, spans};

pub(crate) struct Bubble {
    strategy: RefCell<Box<dyn Strategy>>,
    /// The goroutine in `synctest::wait`.
    awaiting_calm: RefCell<Option<Wakeup>>,
}

pub(super) enum Failure {
    Panic(Payload),
    /// What the bubble found wrong.
    Fault(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Fault(format!("synctest cannot start: {error}"))
    }
}

impl Bubble {
    /// Whether the running goroutine yields at this switch point.
    pub(crate) fn preempts(&self, machine: &Machine) -> bool {
        self.gather(machine);
        self.strategy.borrow_mut().preempts()
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.awaiting_calm.borrow().is_some()
    }

    pub(super) fn await_calm(&self, wakeup: Wakeup) {
        self.awaiting_calm.replace(Some(wakeup));
    }

    fn gather(&self, machine: &Machine) {
        let (mut strategy, mut proc) = (self.strategy.borrow_mut(), machine.proc());
        while let Some(goroutine) = proc.pop_queued().or_else(|| machine.shared.global.pop()) {
            strategy.add(goroutine);
        }
        if let Some(goroutine) = proc.view.take_next() {
            strategy.add_next(goroutine);
        }
    }

    fn pick(&self, machine: &Machine) -> Option<Goroutine> {
        self.gather(machine);
        self.strategy
            .borrow_mut()
            .pick()
            .inspect(|_| machine.count(Counter::Switches))
    }
}

/// Runs `f` in a new bubble.
///
/// The bubble gets a thread of its own, since a goroutine that is abandoned while unwinding leaves
/// its thread panicking for good.
pub(super) fn blow<F, T>(seed: Seed, is_one_of_many: bool, site: Site, f: F) -> Result<T, Failure>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let mut config = Runtime::builder().procs(1).check()?;
    config.trace.simulate(is_one_of_many);
    let tracer = Tracer::new(&config)?;
    let shared = Shared::new(config, Poller::default(), tracer);
    let proc = shared.idle.take_proc().expect("a new runtime's P is idle");
    let f = spans::in_current(f);
    let (report, outcome) = mpsc::channel();
    let body = move || {
        let bubble = Bubble {
            strategy: RefCell::new(strategy::for_seed(seed)),
            awaiting_calm: RefCell::new(None),
        };
        machine::seed_random(seed.0);
        let mailbox = Arc::new(Mailbox::new(shared.me.clone()));
        let machine = Machine::new(Arc::clone(&shared), mailbox, Some(bubble));
        machine.install(proc);
        machine.proc().view.flags.raise(Flag::Simulated);
        let result = machine.enter(|| {
            let bubble = machine.bubble.as_ref().expect("it was just put there");
            let result = drive(&machine, bubble, site, f);
            shared.tracer.run_ended(&shared);
            burst(&machine, bubble);
            result
        });
        machine.proc().view.flags.lower(Flag::Simulated);
        machine.proc().flush_caches(&shared);
        let any_abandoned = shutdown::finish(&shared);
        // The receiver waits for this.
        let _ = report.send((result, any_abandoned));
        // Abandoned stacks may borrow this thread's thread-locals, and lend them on.
        if any_abandoned {
            loop {
                thread::park();
            }
        }
    };
    let name = thread::current().name().unwrap_or("synctest").to_owned();
    let thread = thread::Builder::new().name(name).spawn(body)?;
    match goroutine::blocking(|| outcome.recv()) {
        Ok((result, true)) => result,
        Ok((result, false)) => thread.join().map_err(Failure::Panic).and(result),
        Err(_) => Err(Failure::Panic(
            thread.join().expect_err("it ended without a word"),
        )),
    }
}

fn drive<F, T>(machine: &Machine, bubble: &Bubble, site: Site, f: F) -> Result<T, Failure>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let shared = &*machine.shared;
    let run = shared.runs.begin();
    let mut main = Some(goroutine::spawn_outside(shared, Spawn::main(site), f));
    let mut value = None;
    let mut due = Vec::new();
    loop {
        if let Some(Verdict::Panic(payload)) = run.verdict() {
            return Err(Failure::Panic(payload));
        }
        if let Some(main) = main.take_if(|main| JoinHandle::is_finished(main)) {
            value = Some(main.join().map_err(Failure::Panic)?);
        }
        machine.timers().take_due(shared.coarse_now(), &mut due);
        if !due.is_empty() {
            due.drain(..).for_each(Entry::fire);
        } else if let Some(goroutine) = bubble.pick(machine) {
            worker::run(machine, goroutine);
        } else if let Some(waiter) = bubble.awaiting_calm.take() {
            waiter.wake();
        } else if let Some(value) = value {
            return match shared.short_of(Counter::Retired) {
                0 => Ok(value),
                _ => Err(fault(
                    shared,
                    "synctest: goroutine leak: the test's function has returned, but blocked \
                     goroutines remain. Time stops when it returns, so wait for them or stop them \
                     first.",
                )),
            };
        } else if machine.timers().could_wake() && shared.next_timer() != Nanos::NEVER {
            shared.set_coarse_now(shared.next_timer());
        } else {
            return Err(fault(
                shared,
                "synctest: all goroutines are asleep - deadlock!",
            ));
        }
    }
}

fn fault(shared: &Shared, what: &str) -> Failure {
    Failure::Fault(format!("{what}\n\n{}", Dump::of(shared)))
}

/// Drops what has not started, and abandons the rest.
fn burst(machine: &Machine, bubble: &Bubble) {
    let shared = &*machine.shared;
    shared.start_closing();
    shutdown::discard_timers(shared, machine.timers().take_all());
    machine.uninterrupted.set(true);
    while shared.is_admitting() {
        thread::yield_now();
    }
    while let Some(goroutine) = bubble.pick(machine) {
        if goroutine.is_new() {
            worker::run(machine, goroutine);
        }
    }
}
