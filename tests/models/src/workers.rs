//! Worker sleep and wake: no goroutine waits while a P is idle.

use gopark_runtime::plumbing::model::{ModelRuntime, check, stall};
use gopark_runtime::{Chan, blocking, lock_os_thread, spawn};

use crate::support::{Plain, Tally, bounds, with};

#[test]
fn work_from_outside_meets_a_worker_that_is_falling_asleep() {
    check(bounds(2, 2), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(ran.task());
        runtime.spawn(ran.task());
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_spinner_that_finds_work_wakes_another_for_the_rest() {
    check(bounds(2, 1), || {
        let (runtime, ran) = (ModelRuntime::new(2), Tally::default());
        runtime.spawn(ran.stalling_task());
        runtime.spawn(ran.stalling_task());
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_child_in_runnext_meets_a_worker_that_is_falling_asleep() {
    check(bounds(1, 1), || {
        let (runtime, ran) = (ModelRuntime::new(2), Tally::default());
        runtime.spawn(with(&ran, |ran| {
            spawn(ran.task());
            spawn(ran.task());
            stall();
        }));
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_p_that_is_given_away_in_blocking_takes_its_work_along() {
    check(bounds(2, 1), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(|| blocking(stall));
        runtime.spawn(ran.task());
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn a_goroutine_that_returns_from_blocking_gets_a_p() {
    check(bounds(2, 1), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(with(&ran, |ran| {
            // Only the one P orders the two goroutines.
            let turns = Plain::default();
            spawn(with(&turns, Plain::bump));
            blocking(|| ());
            turns.bump();
            ran.bump();
        }));
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn a_locked_goroutine_is_sent_to_its_thread() {
    check(bounds(2, 1), || {
        let (runtime, ran, chan) = (ModelRuntime::new(1), Tally::default(), Chan::new(1));
        runtime.spawn(with(&(chan.clone(), ran.clone()), |(chan, ran)| {
            let _thread = lock_os_thread();
            let home = loom::thread::current().id();
            chan.recv();
            assert_eq!(loom::thread::current().id(), home);
            ran.bump();
        }));
        chan.send(());
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn a_thread_that_is_given_a_p_with_work_stops_spinning() {
    check(bounds(2, 1), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(with(&ran, |ran| {
            spawn(ran.stalling_task());
            blocking(stall);
        }));
        assert_eq!(ran.settled(), 1);
    });
}
