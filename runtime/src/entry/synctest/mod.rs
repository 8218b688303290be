//! Deterministic tests: one thread, a virtual clock and a seeded scheduler.

mod bubble;
mod clock;
mod deadlocks;
mod due;
mod leftovers;
mod loans;
mod strategy;

use std::panic::{self, Location};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use gopark_trace::WaitReason;

use crate::ground::panic::{Payload, payload_message};
use crate::sched::{self, Caller, machine};
use strategy::Seed;

use bubble::Bubble;

/// Runs `f` and the goroutines that it starts in a *bubble*: on one thread, with a virtual clock.
/// Blocks the caller meanwhile, and may park it if it is a goroutine.
///
/// Time stands still while any goroutine can run, and jumps to the next timer once all are
/// parked. It stops for good when `f` returns. Goroutines run in the order that one P would give
/// them, or in that of the seed in `GOPARK_SEED`.
///
/// ```
/// use gopark::{synctest, time};
/// use std::time::Duration;
///
/// synctest::run(|| {
///     let start = time::now();
///     time::sleep(Duration::from_secs(3600));
///     assert_eq!(time::now() - start, Duration::from_secs(3600));
/// });
/// ```
///
/// # Panics
/// If `f` panics, or a goroutine that nobody joins. If every goroutine is parked with no timer to
/// wait for. If goroutines are in a [deadlock](crate::Dump::deadlocks) over locks, whatever else
/// still runs. If one is still parked when `f` has returned and the rest have settled.
#[track_caller]
pub fn run<F, T>(f: F) -> T
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    Builder::new().run(f)
}

/// With `F` last, since a goroutine goes by the last parameter of a closure of ours.
fn sending<T, F: FnOnce() -> T>(sender: mpsc::Sender<T>, f: F) -> impl FnOnce() {
    move || drop(sender.send(f()))
}

/// As [`run`], once for each seed from 0 to `seeds - 1`, each with a schedule of its own.
///
/// Goroutines may be switched at every lock, channel, wait group and spawn operation, and the seed
/// also decides among a select's ready arms and among timers that are due together. Seed 0 has the
/// order of [`run`]. If `GOPARK_SEED` is set, only that seed runs. Blocks the caller meanwhile.
///
/// ```should_panic
/// use gopark::{Chan, go, synctest};
///
/// synctest::explore(100, || {
///     let order = Chan::new(2);
///     go!([order] move || order.send("child"));
///     order.send("parent");
///     assert_eq!(order.recv(), Some("parent")); // usually
/// });
/// ```
///
/// # Panics
/// As [`run`], at the first seed that fails. That seed is printed, and added to the message. Also
/// if `seeds` is 0.
#[track_caller]
pub fn explore<F>(seeds: u64, f: F)
where
    F: Fn() + Send + Sync + 'static,
{
    Builder::new().explore(seeds, f);
}

/// [`run`] and [`explore`], with settings for the clock.
///
/// ```should_panic
/// use gopark::{synctest, time};
/// use std::time::Duration;
///
/// synctest::Builder::new().race_timers(true).explore(100, || {
///     let timer = time::after_func(Duration::from_secs(1), || ());
///     gopark::yield_now();
///     assert!(timer.stop()); // unless this goroutine is held up for a second
/// });
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "it tests nothing until `run` or `explore` is called"]
pub struct Builder {
    race_timers: bool,
    time_limit: Option<Duration>,
}

impl Builder {
    /// The settings of [`run`] and [`explore`]. Never parks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether time may pass while goroutines can still run, as if they had been held up. Off by
    /// default. Never parks.
    ///
    /// On each seed that is no multiple of 4, the clock now and then jumps to a pending timer
    /// between two operations. So any timeout may expire, however long it is, unless it lies beyond
    /// the [`time_limit`](Self::time_limit). Time still stands during [`wait`], and once the test's
    /// function has returned. [`run`](Self::run) has seed 0, unless `GOPARK_SEED` is set.
    pub fn race_timers(mut self, on: bool) -> Self {
        self.race_timers = on;
        self
    }

    /// Fails the test, with a dump, if it needs more virtual time than this. There is no limit by
    /// default. Time that [`race_timers`](Self::race_timers) adds does not count. Never parks.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.time_limit = Some(limit);
        self
    }

    /// As [`run`], with these settings.
    ///
    /// # Panics
    /// As `run`, and at the time limit.
    #[track_caller]
    pub fn run<F, T>(&self, f: F) -> T
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let seed = replayed_seed().unwrap_or(Seed::IN_ORDER);
        // If the test fails, the value is dropped here and not by the bubble's scheduler.
        let (sender, value) = mpsc::channel();
        let outcome = bubble::run(self, seed, false, Location::caller(), sending(sender, f));
        let value = value.try_recv();
        match outcome.map(|()| value) {
            Ok(value) => value.expect("the function has returned"),
            Err(bubble::Failure::Panic(payload)) => panic::resume_unwind(payload),
            Err(bubble::Failure::Fault(report)) => panic!("{report}"),
        }
    }

    /// As [`explore`], with these settings for each seed.
    ///
    /// # Panics
    /// As `explore`, and at the time limit.
    #[track_caller]
    pub fn explore<F>(&self, seeds: u64, f: F)
    where
        F: Fn() + Send + Sync + 'static,
    {
        assert!(
            seeds > 0,
            "synctest::explore with 0 seeds would test nothing: ask for at least 1"
        );
        let f = Arc::new(f);
        let range = replayed_seed().map_or(0..=seeds - 1, |Seed(seed)| seed..=seed);
        let is_one_of_many = range.start() != range.end();
        let site = Location::caller();
        for seed in range {
            let f = Arc::clone(&f);
            let outcome = bubble::run(self, Seed(seed), is_one_of_many, site, move || f());
            let Err(failure) = outcome else {
                continue;
            };
            let hint = format!("synctest: seed {seed} failed. Replay it with GOPARK_SEED={seed}");
            match failure {
                bubble::Failure::Fault(report) => panic!("{report}\n{hint}"),
                bubble::Failure::Panic(payload) => {
                    crate::ground::warn(format_args!("{hint}"));
                    let longer =
                        payload_message(&payload).map(|message| format!("{message}\n{hint}"));
                    panic::resume_unwind(
                        longer.map_or(payload, |message| Box::new(message) as Payload),
                    );
                }
            }
        }
    }
}

/// Waits until every other goroutine of the bubble is parked or has ended. Time does not pass.
/// May park.
///
/// ```
/// use gopark::{Chan, go, synctest};
///
/// synctest::run(|| {
///     let sent = Chan::new(1);
///     go!([sent] move || sent.send(1));
///     synctest::wait();
///     assert_eq!(sent.len(), 1);
/// });
/// ```
///
/// # Panics
/// Outside a bubble, or if another goroutine is in this call.
#[track_caller]
pub fn wait() {
    assert!(
        sched::caller() == Caller::Synctest,
        "synctest::wait was called outside a bubble: call it inside synctest::run or synctest::explore"
    );
    let taken =
        machine::with(|machine| machine.and_then(Bubble::of).is_some_and(Bubble::is_awaited));
    assert!(
        !taken,
        "synctest::wait is already in progress in another goroutine"
    );
    let commit = |wakeup| {
        machine::with(|machine| Bubble::of(machine?).map(|bubble| bubble.wait_for_idle(wakeup)));
    };
    // SAFETY: `commit` refers to nothing on this stack.
    unsafe { sched::park(WaitReason::SynctestWait, Location::caller(), commit) };
}

#[track_caller]
fn replayed_seed() -> Option<Seed> {
    let expected = "the whole number that a failing test printed";
    match crate::ground::config::variable("GOPARK_SEED", expected, |text| text.parse().ok()) {
        Ok(seed) => seed.map(Seed),
        Err(error) => panic!("{error}"),
    }
}
