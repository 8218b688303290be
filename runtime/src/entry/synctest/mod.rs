//! Deterministic tests: one thread, a virtual clock and a seeded scheduler.

mod bubble;
mod deadlocks;
mod due;
mod loans;
mod strategy;

use std::panic::{self, Location};
use std::sync::{Arc, mpsc};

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
    let seed = replayed_seed().unwrap_or(Seed::IN_ORDER);
    // If the test fails, the value is dropped here and not by the bubble's scheduler.
    let (sender, value) = mpsc::channel();
    let outcome = bubble::run(seed, false, Location::caller(), sending(sender, f));
    let value = value.try_recv();
    match outcome.map(|()| value) {
        Ok(value) => value.expect("the function has returned"),
        Err(bubble::Failure::Panic(payload)) => panic::resume_unwind(payload),
        Err(bubble::Failure::Fault(report)) => panic!("{report}"),
    }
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
    assert!(
        seeds > 0,
        "synctest::explore with 0 seeds would test nothing: ask for at least 1"
    );
    let f = Arc::new(f);
    let range = replayed_seed().map_or(0..=seeds - 1, |Seed(seed)| seed..=seed);
    let is_one_of_many = range.start() != range.end();
    for seed in range {
        let f = Arc::clone(&f);
        let Err(failure) = bubble::run(Seed(seed), is_one_of_many, Location::caller(), move || f())
        else {
            continue;
        };
        let hint = format!("synctest: seed {seed} failed. Replay it with GOPARK_SEED={seed}");
        match failure {
            bubble::Failure::Fault(report) => panic!("{report}\n{hint}"),
            bubble::Failure::Panic(payload) => {
                crate::ground::warn(format_args!("{hint}"));
                let longer = payload_message(&payload).map(|message| format!("{message}\n{hint}"));
                panic::resume_unwind(
                    longer.map_or(payload, |message| Box::new(message) as Payload),
                );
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
