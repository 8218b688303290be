//! A runtime with one P, one thread and no monitor, driven by a [`Strategy`].
//!
//! Spawning and waking work as ever, and fill the P's queues. The driver empties those into the
//! strategy before each decision, so the ordinary paths need no hook beyond their checkpoints.

use std::cell::RefCell;
use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use super::due::DueTimers;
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
use crate::shim;
use crate::time::Nanos;
use crate::trace::{Tracer, spans};

/// The real time after which a bubble that has not ended says so. It may only be slow.
const PATIENCE: Duration = Duration::from_secs(10);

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
        // `Goroutine::resume` needs it, as another thread may be taking a dump.
        shim::fence(shim::Ordering::SeqCst);
        let goroutine = self.strategy.borrow_mut().pick()?;
        machine.count(Counter::Switches);
        Some(goroutine)
    }
}

/// Runs `f` in a new bubble.
///
/// The bubble gets a thread of its own, since a goroutine that is abandoned while unwinding leaves
/// its thread panicking for good.
pub(super) fn blow(
    seed: Seed,
    is_one_of_many: bool,
    site: Site,
    f: impl FnOnce() + Send + 'static,
) -> Result<(), Failure> {
    let mut config = Runtime::builder().procs(1).check()?;
    config.trace.simulate(is_one_of_many);
    let tracer = Tracer::new(&config)?;
    let shared = Shared::new(config, Poller::default(), tracer);
    let f = spans::in_current(f);
    let (report, outcome) = mpsc::channel();
    let runtime = Arc::clone(&shared);
    let body = move || {
        let result = inhabit(&runtime, seed, site, f);
        let any_abandoned = shutdown::finish(&runtime);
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
    goroutine::blocking(|| {
        let outcome = outcome.recv_timeout(PATIENCE).or_else(|error| {
            if error == mpsc::RecvTimeoutError::Timeout {
                tell_of_delay(&shared, seed, site);
            }
            outcome.recv()
        });
        match outcome {
            Ok((result, true)) => result,
            Ok((result, false)) => thread.join().map_err(Failure::Panic).and(result),
            Err(_) => Err(Failure::Panic(
                thread.join().expect_err("it ended without a word"),
            )),
        }
    })
}

/// Writes past the test harness, which shows what it captures only once a test has ended.
fn tell_of_delay(shared: &Shared, Seed(seed): Seed, site: Site) {
    let notice = format!(
        "gopark: synctest: the test at {site} is still running after {PATIENCE:?} of real time, \
         with GOPARK_SEED={seed}. If it is stuck, look for a goroutine that blocks the bubble's \
         one thread, or that spins and so keeps time still, or for a timer loop that never \
         ends.\n\n{}",
        Dump::of(shared)
    );
    // With no stderr there is nobody to tell.
    let _ = io::stderr().write_all(notice.as_bytes());
}

/// Makes the calling thread the bubble's, until nothing in it will run again.
fn inhabit(
    shared: &Arc<Shared>,
    seed: Seed,
    site: Site,
    f: impl FnOnce() + Send + 'static,
) -> Result<(), Failure> {
    let bubble = Bubble {
        strategy: RefCell::new(strategy::for_seed(seed)),
        awaiting_calm: RefCell::new(None),
    };
    machine::seed_random(seed.0);
    let mailbox = Arc::new(Mailbox::new(shared.me.clone()));
    let machine = Machine::new(Arc::clone(shared), mailbox, Some(bubble));
    machine.install(shared.idle.take_proc().expect("a new runtime's P is idle"));
    machine.proc().view.flags.raise(Flag::Simulated);
    let result = machine.enter(|| {
        let bubble = machine.bubble.as_ref().expect("it was just put there");
        let mut due = DueTimers::for_seed(seed);
        // A panic's payload may panic as it is dropped. Parked goroutines must still be abandoned
        // properly, as channels outside the bubble lead to them.
        let driver = AssertUnwindSafe(|| drive(&machine, bubble, &mut due, site, f));
        let result = catch_unwind(driver).unwrap_or_else(|payload| Err(Failure::Panic(payload)));
        shared.tracer.run_ended(shared);
        burst(&machine, bubble, due);
        result
    });
    machine.proc().view.flags.lower(Flag::Simulated);
    machine.proc().flush_caches(shared);
    result
}

fn drive(
    machine: &Machine,
    bubble: &Bubble,
    due: &mut DueTimers,
    site: Site,
    f: impl FnOnce() + Send + 'static,
) -> Result<(), Failure> {
    let shared = &*machine.shared;
    let run = shared.runs.begin();
    let mut main = Some(goroutine::spawn_outside(shared, Spawn::main(site), f));
    loop {
        if let Some(Verdict::Panic(payload)) = run.verdict() {
            return Err(Failure::Panic(payload));
        }
        if let Some(main) = main.take_if(|main| JoinHandle::is_finished(main)) {
            main.join().map_err(Failure::Panic)?;
        }
        due.collect(machine.timers(), shared.coarse_now());
        if let Some(timer) = due.before_goroutines() {
            timer.fire();
        } else if let Some(goroutine) = bubble.pick(machine) {
            worker::run(machine, goroutine);
        } else if let Some(timer) = due.next() {
            timer.fire();
        } else if let Some(waiter) = bubble.awaiting_calm.take() {
            waiter.wake();
        } else if main.is_none() {
            return match shared.short_of(Counter::Retired) {
                0 => Ok(()),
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
                "synctest: all goroutines are asleep - deadlock! A bubble does not wait for \
                 threads or goroutines outside it.",
            ));
        }
    }
}

fn fault(shared: &Shared, what: &str) -> Failure {
    Failure::Fault(format!("{what}\n\n{}", Dump::of(shared)))
}

/// Drops what has not started, and abandons the rest.
fn burst(machine: &Machine, bubble: &Bubble, due: DueTimers) {
    let shared = &*machine.shared;
    shared.start_closing();
    shutdown::discard_timers(shared, due.chain(machine.timers().take_all()).collect());
    machine.uninterrupted.set(true);
    while shared.is_admitting() {
        thread::yield_now();
    }
    while let Some(goroutine) = bubble.pick(machine) {
        if goroutine.is_new() {
            worker::run(machine, goroutine);
        }
    }
    // Those destructors may have set a chore, whose owner would wait for it for ever.
    drop(machine.timers().take_chores());
}
