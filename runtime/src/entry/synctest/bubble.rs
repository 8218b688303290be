//! A runtime with one P, one thread and no monitor, driven by a [`Strategy`].
//!
//! Spawning and waking work as ever, and fill the P's queues. The driver empties those into the
//! strategy before each decision, so the ordinary paths need no hook beyond their checkpoints.

use std::any::Any;
use std::cell::RefCell;
use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{mem, thread};

use gopark_trace::{Clock, Site};

use super::clock::VirtualClock;
use super::deadlocks::{self, DeadlockWatch};
use super::due::DueTimers;
use super::loans::Loans;
use super::strategy::{self, Seed, Strategy};
use super::{Builder, leftovers};
use crate::entry::Runtime;
use crate::ground::clock::Nanos;
use crate::ground::panic::Payload;
use crate::ground::shim;
use crate::sched::goroutine::{Goroutine, Runnable};
use crate::sched::hook::Observer;
use crate::sched::last_calls::runs_during_shutdown;
use crate::sched::machine::{self, Machine};
use crate::sched::netpoll::Poller;
use crate::sched::preempt::Flag;
use crate::sched::proc::Counter;
use crate::sched::worker::Next;
use crate::sched::{Mailbox, Scheduler, Wakeup, start_thread};
use crate::services::inspect::{Dump, Outlook};
use crate::services::locks::Tracking;
use crate::services::monitor::shutdown;
use crate::services::os_thread::blocking;
use crate::services::runs::{self, RunEnd, Runs};
use crate::services::spans::{self, ThreadSpans};
use crate::services::spawn::{self, JoinHandle, Spawn};

/// The real time after which a bubble that has not ended says so. It may only be slow.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Bubble {
    spans: ThreadSpans,
    strategy: RefCell<Box<dyn Strategy>>,
    clock: RefCell<VirtualClock>,
    /// The goroutine in `synctest::wait`.
    idle_waiter: RefCell<Option<Wakeup>>,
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
    pub(super) fn of(machine: &Machine) -> Option<&Self> {
        (&*machine.observer as &dyn Any).downcast_ref()
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.idle_waiter.borrow().is_some()
    }

    pub(super) fn wait_for_idle(&self, wakeup: Wakeup) {
        self.idle_waiter.replace(Some(wakeup));
    }

    fn gather(&self, machine: &Machine) {
        let (mut strategy, mut proc) = (self.strategy.borrow_mut(), machine.proc());
        while let Some(goroutine) = proc.pop_queued().or_else(|| machine.scheduler.global.pop()) {
            strategy.add(goroutine);
        }
        if let Some(goroutine) = proc.view.take_next() {
            strategy.add_next(goroutine);
        }
    }

    fn pick(&self, machine: &Machine) -> Option<Runnable> {
        self.gather(machine);
        // `Runnable::needs_preparing` needs it, as another thread may hold the goroutine.
        shim::fence(shim::Ordering::SeqCst);
        let goroutine = self.strategy.borrow_mut().pick()?;
        machine.count(Counter::Switches);
        Some(goroutine)
    }

    /// Lets time pass ahead of a goroutine's turn, if the clock draws that. Returns whether it did.
    fn races(&self, machine: &Machine, due: &mut DueTimers, stands_still: bool) -> bool {
        let mut clock = self.clock.borrow_mut();
        if stands_still || self.is_awaited() {
            clock.forgo_race();
            return false;
        }
        let races = clock.draws_race(machine);
        if races {
            clock.race(machine, due);
        }
        races
    }
}

impl Observer for Bubble {
    fn before_resume(&self, machine: &Machine, goroutine: &Goroutine) {
        self.spans.before_resume(machine, goroutine);
    }

    fn after_suspend(
        &self,
        machine: &Machine,
        goroutine: Runnable,
        is_locked: bool,
        release: &dyn Fn(Runnable, bool) -> Next,
    ) -> Next {
        self.spans
            .after_suspend(machine, goroutine, is_locked, release)
    }

    fn after_exit(&self, goroutine: &Goroutine) {
        self.spans.after_exit(goroutine);
    }

    /// Called at every switch point.
    fn allows_preemption(&self, machine: &Machine) -> bool {
        self.spans.allows_preemption(machine) && {
            self.gather(machine);
            self.strategy.borrow_mut().preempts() | self.clock.borrow_mut().draws_race(machine)
        }
    }
}

/// Runs `f` in a new bubble.
///
/// The bubble gets a thread of its own, since a goroutine that is abandoned while unwinding leaves
/// its thread panicking for good.
pub(super) fn run(
    settings: &Builder,
    seed: Seed,
    is_one_of_many: bool,
    site: Site,
    f: impl FnOnce() + Send + 'static,
) -> Result<(), Failure> {
    let mut config = Runtime::builder().procs(1).check()?;
    config.trace.clock = Clock::Virtual;
    config.is_threaded = false;
    // One schedule among many gets no file.
    config.trace.path.take_if(|_| is_one_of_many);
    let scheduler = Scheduler::new(config, Poller::default(), spans::new_observer)?;
    crate::services::recording::attach(&scheduler);
    let f = spans::in_current(f);
    let (report, outcome) = mpsc::channel();
    let runtime = Arc::clone(&scheduler);
    let clock = VirtualClock::new(settings, seed, scheduler.coarse_now());
    let body = move || {
        let result = run_on_this_thread(&runtime, clock, seed, site, f);
        let any_abandoned = shutdown::finish(&runtime);
        // The receiver waits for this.
        let _ = report.send((result, any_abandoned));
        // Abandoned stacks may borrow this thread's thread-locals, and lend them on.
        if any_abandoned {
            crate::sched::count_stranded_thread();
            loop {
                thread::park();
            }
        }
    };
    let name = thread::current().name().unwrap_or("synctest").to_owned();
    let thread = start_thread(thread::Builder::new().name(name), body)?;
    blocking(|| {
        let outcome = outcome.recv_timeout(PATIENCE).or_else(|error| {
            if error == mpsc::RecvTimeoutError::Timeout {
                tell_of_delay(&scheduler, seed, site);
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
fn tell_of_delay(scheduler: &Scheduler, Seed(seed): Seed, site: Site) {
    let notice = format!(
        "gopark: synctest: the test at {site} is still running after {PATIENCE:?} of real time, \
         with GOPARK_SEED={seed}. If it is stuck, look for a goroutine that blocks the bubble's \
         one thread, or that spins and so keeps time still, or for a timer loop that never \
         ends, which `synctest::Builder::time_limit` catches.\n\n{}",
        Dump::of(scheduler)
    );
    // With no stderr there is nobody to tell.
    let _ = io::stderr().write_all(notice.as_bytes());
}

/// Makes the calling thread the bubble's, until nothing in it will run again.
fn run_on_this_thread(
    scheduler: &Arc<Scheduler>,
    clock: VirtualClock,
    seed: Seed,
    site: Site,
    f: impl FnOnce() + Send + 'static,
) -> Result<(), Failure> {
    let bubble = Bubble {
        spans: ThreadSpans::default(),
        strategy: RefCell::new(strategy::for_seed(seed)),
        clock: RefCell::new(clock),
        idle_waiter: RefCell::new(None),
    };
    machine::seed_random(seed.0);
    let mailbox = Mailbox::new(scheduler.me.clone());
    scheduler.threads.set_host(&mailbox);
    let _tracking = Tracking::start(&scheduler.config);
    let machine = Machine::new(Arc::clone(scheduler), mailbox, Box::new(bubble));
    machine.install(
        scheduler
            .idle
            .take_proc()
            .expect("a new runtime's P is idle"),
    );
    machine.proc().view.flags.raise(Flag::Simulated);
    let result = machine.enter(|| {
        let bubble = Bubble::of(&machine).expect("it was just put there");
        let (mut due, mut loans) = (DueTimers::for_seed(seed), Loans::default());
        // A panic's payload may panic as it is dropped. Parked goroutines must still be abandoned
        // properly, as channels outside the bubble lead to them.
        let driver = AssertUnwindSafe(|| drive(&machine, bubble, &mut due, &mut loans, site, f));
        let result = catch_unwind(driver).unwrap_or_else(|payload| Err(Failure::Panic(payload)));
        if matches!(result, Err(Failure::Panic(_))) {
            // The panic may be the test's own timeout.
            deadlocks::certain(scheduler)
                .for_each(|deadlock| crate::ground::warn(format_args!("synctest: {deadlock}")));
        }
        runs::flush_trace(scheduler);
        shut_down(&machine, bubble, due, loans);
        result
    });
    machine.proc().view.flags.lower(Flag::Simulated);
    machine.proc().flush_caches(scheduler);
    result
}

fn drive(
    machine: &Machine,
    bubble: &Bubble,
    due: &mut DueTimers,
    loans: &mut Loans,
    site: Site,
    f: impl FnOnce() + Send + 'static,
) -> Result<(), Failure> {
    let scheduler = &*machine.scheduler;
    let run = Runs::of(scheduler).begin();
    let mut main = Some(spawn::spawn_outside(scheduler, Spawn::main(site), f));
    let mut locks = DeadlockWatch::default();
    // The next turn is the one in which `synctest::wait` returns.
    let mut ends_wait = false;
    loop {
        if let Some(RunEnd::Panic(payload)) = run.try_wait() {
            return Err(Failure::Panic(payload));
        }
        if let Some(main) = main.take_if(|main| JoinHandle::is_finished(main)) {
            main.join().map_err(Failure::Panic)?;
        }
        due.collect(machine.timers(), scheduler.coarse_now());
        if let Some(timer) = due.before_goroutines() {
            timer.fire();
        } else if let Some(goroutine) = bubble.pick(machine) {
            if bubble.races(machine, due, mem::take(&mut ends_wait) || main.is_none()) {
                bubble.strategy.borrow_mut().add(goroutine);
                continue;
            }
            loans
                .run(machine, goroutine)
                .map_err(|what| fault(&what, &Dump::of(scheduler)))?;
            if locks.after_turn(scheduler) {
                return Err(lock_fault(scheduler, Outlook::Running));
            }
        } else if let Some(timer) = due.next() {
            timer.fire();
        } else if let Some(waiter) = bubble.idle_waiter.take() {
            waiter.wake();
            ends_wait = true;
        } else if main.is_none() {
            if scheduler.short_of(Counter::Retired) == 0 {
                return Ok(());
            }
            let (what, dump) = leftovers::report(machine);
            return Err(fault(&what, &dump));
        } else if machine.timers().could_wake() && scheduler.next_timer() != Nanos::NEVER {
            if let Some(outlook) = locks.before_jump(scheduler) {
                return Err(lock_fault(scheduler, outlook));
            }
            let jumped = bubble.clock.borrow().jump(machine);
            jumped.map_err(|limit| limit_fault(scheduler, limit))?;
        } else {
            return Err(fault(
                "synctest: all goroutines are asleep - deadlock! A bubble does not wait for \
                 threads, goroutines, timers or contexts outside it.",
                &Dump::with_outlook(scheduler, Outlook::Asleep),
            ));
        }
    }
}

fn fault(what: &str, dump: &Dump) -> Failure {
    Failure::Fault(format!("{what}\n\n{dump}"))
}

fn lock_fault(scheduler: &Scheduler, outlook: Outlook) -> Failure {
    let dump = Dump::with_outlook(scheduler, outlook);
    let what = if dump.deadlocks().iter().any(|found| found.is_certain) {
        "synctest: deadlock! Goroutines wait for locks that will never be free."
    } else {
        "synctest: possible deadlock: goroutines still wait for the same locks after the clock has \
         jumped over 100,000 times. If another is yet to unlock them, set GOPARK_TRACK_LOCKS=0."
    };
    fault(what, &dump)
}

fn limit_fault(scheduler: &Scheduler, limit: Duration) -> Failure {
    let what = format!(
        "synctest: the test has not ended within its time limit of {limit:?} of virtual time. Look \
         for a goroutine that is stuck while a timer keeps the clock going, or raise `time_limit`."
    );
    fault(&what, &Dump::with_outlook(scheduler, Outlook::Overdue))
}

/// Drops what has not started, and gives what can run its last calls.
fn shut_down(machine: &Machine, bubble: &Bubble, due: DueTimers, mut loans: Loans) {
    let scheduler = &*machine.scheduler;
    scheduler.start_closing();
    shutdown::discard_timers(scheduler, due.chain(machine.timers().take_all()).collect());
    while scheduler.is_admitting() {
        thread::yield_now();
    }
    loop {
        while let Some(goroutine) = bubble.pick(machine) {
            if runs_during_shutdown(&goroutine) {
                // A test that leaves goroutines has failed already.
                let _ = loans.run(machine, goroutine);
            }
        }
        if shutdown::abandon_goroutines(scheduler) && !scheduler.has_queued_work() {
            break;
        }
        // An undo has spawned a goroutine, or a thread outside is about to queue one.
        thread::yield_now();
    }
    // Those destructors may have set a chore, whose owner would wait for it for ever.
    drop(machine.timers().take_chores());
}
