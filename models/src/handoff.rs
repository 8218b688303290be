//! The monitor's handoff: whenever a P is evicted, no goroutine stays behind with its old thread,
//! and none runs twice.

use gopark_runtime::plumbing::checkpoint;
use gopark_runtime::plumbing::model::{Rig, check, settle, stall};
use gopark_runtime::{spawn, yield_now};

use crate::support::{Tally, bounds, with};

/// Evicts at whatever moment loom chooses. Once all is quiet, evicts a thread that has stalled
/// with the P. That does nothing for a goroutine in the queue of a P that was evicted before.
fn play_monitor(rig: &Rig) {
    rig.evict();
    settle();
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
    check(bounds(2, 1), || {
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
    check(bounds(2, 1), || {
        let (rig, ran) = (Rig::new(1), Tally::default());
        rig.spawn(stall);
        rig.spawn(ran.task());
        rig.spawn(ran.task());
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
