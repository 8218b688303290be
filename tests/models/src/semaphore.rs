//! The semaphore: each unit lets exactly one waiter through, with what its releaser wrote.

use std::panic::Location;
use std::sync::Arc;

use gopark_runtime::WaitReason;
use gopark_runtime::plumbing::model::check;
use gopark_runtime::plumbing::shim::{AtomicU32, Ordering::Relaxed};
use gopark_sema::plumbing::{Abandoned, CountedSema, Interrupt, Wait};
use gopark_sema::{acquire, release};

use crate::support::{Plain, bounds, thread};

#[test]
fn a_release_meets_a_waiter_on_its_way_to_the_queue() {
    for handoff in [false, true] {
        check(bounds(4, 4), move || {
            let shared = Arc::new((AtomicU32::new(0), Plain::default()));
            let releaser = thread(&shared, move |shared| {
                shared.1.bump();
                release(&shared.0, handoff);
            });
            acquire(&shared.0);
            assert_eq!(shared.1.get(), 1);
            releaser.join();
            assert_eq!(shared.0.load(Relaxed), 0);
        });
    }
}

#[test]
fn one_unit_goes_round_three_threads() {
    for handoff in [false, true] {
        check(bounds(2, 1), move || {
            let shared = Arc::new((AtomicU32::new(1), Plain::default()));
            let take_turn = move |shared: &Arc<(AtomicU32, Plain)>| {
                acquire(&shared.0);
                shared.1.bump();
                release(&shared.0, handoff);
            };
            let others = [thread(&shared, take_turn), thread(&shared, take_turn)];
            take_turn(&shared);
            others.into_iter().for_each(|other| other.join());
            assert_eq!((shared.0.load(Relaxed), shared.1.get()), (1, 3));
        });
    }
}

#[test]
fn an_interrupted_waiter_takes_the_unit_or_leaves_it() {
    check(bounds(3, 2), || {
        let shared = Arc::new((CountedSema::new(), Interrupt::new()));
        let releaser = thread(&shared, |shared| shared.0.release(1));
        let interrupter = thread(&shared, |shared| shared.1.fire());
        let (sema, interrupt) = &*shared;
        let wait = Wait::fifo(WaitReason::Semaphore, Location::caller());
        let acquire_or_leave = || sema.acquire_or(wait, Some(interrupt), || true);
        if acquire_or_leave().is_err() {
            sema.acquire(wait);
        }
        assert_eq!(releaser.join(), Abandoned(0));
        interrupter.join();
        assert!(acquire_or_leave().is_err(), "a unit is left");
    });
}
