//! The monitor's handoff: whenever a P is evicted, no goroutine stays behind with its old thread,
//! and none runs twice.

use std::sync::Arc;
use std::time::Duration;

use gopark_runtime::plumbing::model::{Rig, check, pass_time, set_up, settle, stall, wind_down};
use gopark_runtime::plumbing::{Alarm, Nanos, Trigger, checkpoint, schedule};
use gopark_runtime::time::sleep;
use gopark_runtime::{blocking, spawn, yield_now};

use crate::support::{Tally, bounds, with};

/// Evicts at whatever moment loom chooses. Once all is quiet, evicts a thread that has stalled
/// with the P. That does nothing for a goroutine in the queue of a P that was evicted before.
fn play_monitor(rig: &Rig) {
    rig.evict();
    settle();
    // A stale read would only put the eviction off to the next round.
    wind_down();
    rig.evict();
}

#[test]
fn children_that_are_spawned_during_an_eviction_run() {
    check(bounds(2, 1), || {
        let (rig, ran) = (Rig::new(1), Tally::default());
        rig.spawn(with(&ran, |ran| {
            spawn(ran.task());
            spawn(ran.task());
            stall();
        }));
        play_monitor(&rig);
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_goroutine_that_yields_during_an_eviction_runs_again() {
    check(bounds(2, 2), || {
        let (rig, ran) = (Rig::new(1), Tally::default());
        rig.spawn(with(&ran, |ran| {
            yield_now();
            ran.bump();
        }));
        rig.evict();
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn a_goroutine_that_yields_to_a_stalling_one_during_an_eviction_runs_again() {
    check(bounds(2, 2), || {
        let (rig, ran) = (Rig::new(1), Tally::default());
        rig.spawn(with(&ran, |ran| {
            spawn(stall);
            yield_now();
            ran.bump();
        }));
        play_monitor(&rig);
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn a_batch_that_is_taken_during_an_eviction_runs() {
    check(bounds(2, 2), || {
        let (rig, ran) = (Rig::new(1), Tally::default());
        // A new worker takes one by itself, and then half of the rest.
        set_up(|| {
            rig.spawn(|| ());
            rig.spawn(stall);
            rig.spawn(ran.task());
            rig.spawn(ran.task());
        });
        play_monitor(&rig);
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_p_that_is_evicted_as_it_goes_idle_is_neither_lost_nor_doubled() {
    check(bounds(2, 1), || {
        let (rig, ran) = (Rig::new(1), Tally::default());
        rig.spawn(ran.task());
        rig.evict();
        assert_eq!(ran.settled(), 1);
        assert!(!rig.evict(), "an idle P has a holder");
    });
}

#[test]
fn a_goroutine_that_is_preempted_and_evicted_runs_on() {
    check(bounds(2, 1), || {
        let (rig, ran) = (Rig::new(1), Tally::default());
        rig.spawn(with(&ran, |ran| {
            spawn(ran.task());
            checkpoint();
            ran.bump();
        }));
        rig.end_slice();
        rig.evict();
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_p_that_is_evicted_as_it_is_given_away_is_not_doubled() {
    check(bounds(2, 1), || {
        let (rig, ran) = (Rig::new(1), Tally::default());
        rig.spawn(with(&ran, |ran| blocking(ran.stalling_task())));
        rig.evict();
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
        let (rig, woke) = (Rig::new(1), Tally::default());
        set_up(|| {
            rig.spawn(with(&woke, |woke| {
                let alarm = Trigger::Owned(Arc::new(Stalling));
                schedule(Nanos::now().after(2 * MINUTE), alarm).detach();
                sleep(MINUTE);
                woke.bump();
            }));
            settle();
        });
        pass_time(3 * MINUTE);
        play_monitor(&rig);
        assert_eq!(woke.settled(), 1);
    });
}
