//! The monitor's handoff: whenever a P is evicted, no goroutine stays behind with its old thread,
//! and none runs twice.

use std::sync::Arc;
use std::time::Duration;

use gopark_runtime::plumbing::model::{
    ModelRuntime, check, pass_time, set_up, settle, stall, wind_down,
};
use gopark_runtime::plumbing::{Alarm, Trigger, checkpoint, nanotime, schedule};
use gopark_runtime::time::sleep;
use gopark_runtime::{blocking, spawn, yield_now};

use crate::support::{Tally, bounds, with};

/// Evicts at whatever moment loom chooses. Once all is quiet, evicts a thread that has stalled
/// with the P. That does nothing for a goroutine in the queue of a P that was evicted before.
fn play_monitor(runtime: &ModelRuntime) {
    runtime.evict();
    settle();
    // A stale read would only put the eviction off to the next round.
    wind_down();
    runtime.evict();
}

#[test]
fn children_that_are_spawned_during_an_eviction_run() {
    check(bounds(2, 1), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(with(&ran, |ran| {
            spawn(ran.task());
            spawn(ran.task());
            stall();
        }));
        play_monitor(&runtime);
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_goroutine_that_yields_during_an_eviction_runs_again() {
    check(bounds(2, 2), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(with(&ran, |ran| {
            yield_now();
            ran.bump();
        }));
        runtime.evict();
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn a_goroutine_that_yields_to_a_stalling_one_during_an_eviction_runs_again() {
    check(bounds(2, 2), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(with(&ran, |ran| {
            spawn(stall);
            yield_now();
            ran.bump();
        }));
        play_monitor(&runtime);
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn a_batch_that_is_taken_during_an_eviction_runs() {
    check(bounds(2, 2), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        // A new worker takes one by itself, and then half of the rest.
        set_up(|| {
            runtime.spawn(|| ());
            runtime.spawn(stall);
            runtime.spawn(ran.task());
            runtime.spawn(ran.task());
        });
        play_monitor(&runtime);
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_p_that_is_evicted_as_it_goes_idle_is_neither_lost_nor_doubled() {
    check(bounds(2, 1), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(ran.task());
        runtime.evict();
        assert_eq!(ran.settled(), 1);
        assert!(!runtime.evict(), "an idle P has a holder");
    });
}

#[test]
fn a_goroutine_that_is_preempted_and_evicted_runs_on() {
    check(bounds(2, 1), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(with(&ran, |ran| {
            spawn(ran.task());
            checkpoint();
            ran.bump();
        }));
        runtime.end_slice();
        runtime.evict();
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_p_that_is_evicted_as_it_is_given_away_is_not_doubled() {
    check(bounds(2, 1), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        runtime.spawn(with(&ran, |ran| blocking(ran.stalling_task())));
        runtime.evict();
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn a_sleeper_that_is_woken_during_an_eviction_does_not_wait_for_a_stalling_alarm() {
    struct Stalling;
    impl Alarm for Stalling {
        fn ring(&self) {
            stall();
        }
    }
    const MINUTE: Duration = Duration::from_secs(60);
    check(bounds(2, 2), || {
        let (runtime, woke) = (ModelRuntime::new(1), Tally::default());
        set_up(|| {
            runtime.spawn(with(&woke, |woke| {
                let alarm = Trigger::Owned(Arc::new(Stalling));
                schedule(nanotime().after(2 * MINUTE), alarm).detach();
                sleep(MINUTE);
                woke.bump();
            }));
            settle();
        });
        pass_time(3 * MINUTE);
        play_monitor(&runtime);
        assert_eq!(woke.settled(), 1);
    });
}
