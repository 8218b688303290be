use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use gopark::context::{Context, Error};
use gopark::sync::Semaphore;
use gopark::{scope, synctest, time, yield_now};
use gopark_testkit::{on_procs, panic_message, run_serial, wait_parked, watchdog};

use crate::{HOUR, simulate};

#[test]
fn try_acquire_takes_what_fits() {
    let semaphore = Semaphore::new(3);
    let taken = [2, 2, 1, 1, 0].map(|weight| semaphore.try_acquire(weight));
    assert_eq!(taken, [true, false, true, false, true]);
    semaphore.release(3);
    assert!(semaphore.try_permit(3).is_some());
    assert!(semaphore.try_permit(3).is_some());
}

#[test]
fn a_large_request_at_the_head_holds_back_smaller_ones() {
    simulate(|| {
        let (semaphore, start) = (&Semaphore::new(3), time::now());
        let held = semaphore.try_permit(1);
        scope(|s| {
            let waiters = [3, 1, 2].map(|weight| {
                let waiter = s.spawn(move || {
                    let _permit = semaphore.permit(&Context::background(), weight).unwrap();
                    let admitted = time::now() - start;
                    time::sleep(HOUR);
                    admitted
                });
                synctest::wait();
                waiter
            });
            assert!(!semaphore.try_acquire(1));
            time::sleep(HOUR);
            drop(held);
            assert_eq!(
                waiters.map(|w| w.join().unwrap()),
                [HOUR, 2 * HOUR, 2 * HOUR]
            );
        });
    });
}

#[test]
fn a_cancelled_waiter_lets_those_behind_it_through() {
    run_serial(|| {
        let (semaphore, (ctx, cancel)) = (Semaphore::new(3), Context::background().with_cancel());
        assert!(semaphore.try_acquire(1));
        scope(|s| {
            let large = s.spawn(|| semaphore.acquire(&ctx, 3));
            wait_parked(1);
            let small = s.spawn(|| semaphore.acquire(&Context::background(), 2));
            wait_parked(2);
            cancel.cancel();
            assert_eq!(large.join().unwrap(), Err(Error::Canceled));
            assert_eq!(small.join().unwrap(), Ok(()));
        });
    });
}

#[test]
fn a_cancelled_context_acquires_nothing_even_if_the_weight_comes_free() {
    run_serial(|| {
        let (semaphore, (ctx, cancel)) = (Semaphore::new(1), Context::background().with_cancel());
        assert!(semaphore.try_acquire(1));
        scope(|s| {
            let waiter = s.spawn(|| semaphore.acquire(&ctx, 1));
            wait_parked(1);
            cancel.cancel();
            semaphore.release(1);
            assert_eq!(waiter.join().unwrap(), Err(Error::Canceled));
        });
        assert_eq!(semaphore.acquire(&ctx, 1), Err(Error::Canceled));
        assert!(semaphore.try_acquire(1));
    });
}

#[test]
fn a_request_above_the_capacity_waits_for_its_context_and_blocks_nobody() {
    simulate(|| {
        let (semaphore, (ctx, _)) = (Semaphore::new(1), Context::background().with_timeout(HOUR));
        scope(|s| {
            let doomed = s.spawn(|| semaphore.acquire(&ctx, usize::MAX));
            synctest::wait();
            assert!(semaphore.try_acquire(1));
            assert_eq!(doomed.join().unwrap(), Err(Error::DeadlineExceeded));
        });
    });
}

#[test]
fn releasing_more_than_is_held_panics_and_releases_nothing() {
    let semaphore = Semaphore::new(2);
    assert!(semaphore.try_acquire(1));
    let message = panic_message(|| semaphore.release(2));
    assert!(message.starts_with("semaphore: released more than held (2 released, 1 held)"));
    assert!(!semaphore.try_acquire(2) && semaphore.try_acquire(1));
}

fn hammer(semaphore: &Semaphore, in_use: &AtomicUsize, id: usize, rounds: usize) {
    for round in id..id + rounds {
        let timeout = [HOUR, Duration::from_micros(20)][round % 2];
        let (weight, (ctx, _)) = (1 + round % 5, Context::background().with_timeout(timeout));
        if let Ok(_permit) = semaphore.permit(&ctx, weight) {
            assert!(in_use.fetch_add(weight, Relaxed) + weight <= 5);
            yield_now();
            in_use.fetch_sub(weight, Relaxed);
        }
    }
}

#[test]
fn weight_is_neither_exceeded_nor_lost_while_waiters_time_out() {
    on_procs(|| {
        let (semaphore, in_use) = (&Semaphore::new(5), &AtomicUsize::new(0));
        thread::scope(|threads| {
            threads.spawn(|| hammer(semaphore, in_use, 0, 100));
            scope(|s| {
                (0..8).for_each(|id| drop(s.spawn(move || hammer(semaphore, in_use, id, 200))))
            });
        });
        assert!(semaphore.try_acquire(5));
    });
    watchdog(|| {
        synctest::explore(100, || {
            let (semaphore, in_use) = (&Semaphore::new(5), &AtomicUsize::new(0));
            scope(|s| {
                (0..4).for_each(|id| drop(s.spawn(move || hammer(semaphore, in_use, id, 3))))
            });
            assert!(semaphore.try_acquire(5));
        });
    });
}
