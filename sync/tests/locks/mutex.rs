use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use gopark::sync::{Mutex, RawMutex};
use gopark::{go, scope, synctest, time, yield_now};
use gopark_testkit::{on_procs, run, run_serial, runtime, wait_parked, watchdog};

use crate::{assert_panics, is_starving, together};

/// Increments in two steps, so that a second holder would lose an update.
fn hammer(total: &Mutex<usize>, rounds: usize) {
    for round in 0..rounds {
        let attempt = (round % 3 == 0).then(|| total.try_lock()).flatten();
        let mut total = attempt.unwrap_or_else(|| total.lock());
        let before = *total;
        if round % 32 == 0 {
            yield_now();
        }
        *total = before + 1;
    }
}

#[test]
fn holders_exclude_each_other() {
    on_procs(|| {
        let total = Mutex::new(0);
        together(16, |_| hammer(&total, 2_000));
        assert!(format!("{total:?}").contains("locked: false, starving: false, waiters: 0"));
        assert_eq!(total.into_inner(), 32_000);
    });
}

#[test]
fn plain_threads_and_two_runtimes_share_one_mutex() {
    static TOTAL: Mutex<usize> = Mutex::new(0);
    watchdog(|| {
        thread::scope(|threads| {
            for _ in 0..2 {
                threads.spawn(|| hammer(&TOTAL, 1_000));
                threads.spawn(|| runtime(2).run(|| together(4, |_| hammer(&TOTAL, 1_000))));
            }
        });
    });
    assert_eq!(*TOTAL.lock(), 10_000);
}

#[test]
fn every_explored_schedule_keeps_holders_apart() {
    watchdog(|| {
        synctest::explore(200, || {
            let total = Mutex::new(0);
            together(3, |id| {
                for _ in 0..3 {
                    let mut total = total.lock();
                    let before = *total;
                    time::sleep(Duration::from_micros(400) * id as u32);
                    *total = before + 1;
                }
            });
            assert_eq!(total.try_lock().as_deref(), Some(&9));
        });
    });
}

#[test]
fn try_lock_fails_only_while_the_mutex_is_held() {
    let mut mutex = Mutex::from(1);
    let guard = mutex.try_lock().unwrap();
    assert!(mutex.try_lock().is_none());
    assert!(format!("{mutex:?}").contains("<locked>"));
    drop(guard);
    *mutex.get_mut() += 1;
    assert_eq!(mutex.try_lock().unwrap().to_string(), "2");
}

#[test]
fn a_waiter_that_loses_to_a_newcomer_stays_first_in_line() {
    run_serial(|| {
        let order = &Mutex::new(String::new());
        scope(|s| {
            let held = order.lock();
            for (parked, name) in "abc".chars().enumerate() {
                s.spawn(move || order.lock().push(name));
                wait_parked(parked + 1);
            }
            drop(held);
            let barged = order.try_lock().expect("the woken waiter has not run yet");
            wait_parked(3);
            drop(barged);
        });
        assert_eq!(*order.lock(), "abc");
    });
}

#[test]
fn a_holder_that_relocks_at_once_cannot_starve_a_waiter() {
    on_procs(|| {
        let (mutex, stop) = (Mutex::new(()), AtomicBool::new(false));
        scope(|s| {
            s.spawn(|| {
                while !stop.load(Relaxed) {
                    let _held = mutex.lock();
                    time::sleep(Duration::from_micros(100));
                }
            });
            for _ in 0..10 {
                time::sleep(Duration::from_micros(100));
                drop(mutex.lock());
            }
            stop.store(true, Relaxed);
        });
        assert!(!is_starving(&mutex));
    });
}

#[test]
fn starvation_mode_begins_after_a_millisecond_and_ends_with_the_last_waiter() {
    watchdog(|| {
        synctest::run(|| {
            let (mutex, start) = (RawMutex::new(), time::now());
            mutex.lock();
            scope(|s| {
                s.spawn(|| {
                    mutex.lock();
                    assert!(!is_starving(&mutex));
                    mutex.unlock();
                });
                synctest::wait();
                while !is_starving(&mutex) {
                    time::sleep(Duration::from_micros(100));
                    mutex.unlock();
                    mutex.lock();
                    synctest::wait();
                }
                assert_eq!(time::now() - start, Duration::from_micros(1_100));
                mutex.unlock();
            });
        });
    });
}

/// Makes the first waiter of a held mutex, on one P, lose a race after over a millisecond.
pub fn starve(mutex: &RawMutex, parked: usize) {
    let start = Instant::now();
    while start.elapsed() < Duration::from_millis(2) {
        yield_now();
    }
    mutex.unlock();
    mutex.lock();
    wait_parked(parked);
    assert!(is_starving(mutex));
}

#[test]
fn a_starving_mutex_serves_its_waiters_in_order_before_the_unlocker_can_relock() {
    run_serial(|| {
        let (mutex, order) = (&RawMutex::new(), &Mutex::new(String::new()));
        let visit = move |name| {
            mutex.lock();
            order.lock().push(name);
            yield_now();
            mutex.unlock();
        };
        mutex.lock();
        scope(|s| {
            for (parked, name) in "abc".chars().enumerate() {
                s.spawn(move || visit(name));
                wait_parked(parked + 1);
            }
            starve(mutex, 3);
            mutex.unlock();
            assert_eq!(*order.lock(), "a");
            visit('z');
        });
        assert_eq!(*order.lock(), "abcz");
        assert!(!is_starving(mutex));
    });
}

#[test]
fn a_newcomer_cannot_take_a_mutex_that_is_on_its_way_to_a_starving_waiter() {
    run_serial(|| {
        let mutex = RawMutex::new();
        mutex.lock();
        scope(|s| {
            s.spawn(|| mutex.lock());
            wait_parked(1);
            starve(&mutex, 1);
            // The only P is blocked meanwhile, so the waiter cannot have run.
            let barged = thread::scope(|threads| {
                let newcomer = threads.spawn(|| {
                    mutex.unlock();
                    mutex.try_lock()
                });
                newcomer.join().unwrap()
            });
            assert!(!barged);
        });
    });
}

#[test]
fn starvation_mode_ends_at_the_first_waiter_that_has_not_waited_long() {
    watchdog(|| {
        synctest::run(|| {
            let (mutex, modes) = (RawMutex::new(), Mutex::new(Vec::new()));
            let visit = || {
                mutex.lock();
                modes.lock().push(is_starving(&mutex));
                mutex.unlock();
            };
            mutex.lock();
            scope(|s| {
                s.spawn(visit);
                time::sleep(Duration::from_millis(2));
                mutex.unlock();
                mutex.lock();
                synctest::wait();
                s.spawn(visit);
                s.spawn(visit);
                synctest::wait();
                mutex.unlock();
            });
            assert_eq!(modes.into_inner(), [true, false, false]);
        });
    });
}

#[test]
fn a_panic_unlocks_and_does_not_poison() {
    run(2, || {
        let mutex = Arc::new(Mutex::new(0));
        let failed = go!([mutex] move || {
            let mut guard = mutex.lock();
            *guard = 1;
            panic!("under the lock");
        });
        assert!(failed.join().is_err());
        assert_eq!(*mutex.lock(), 1);
    });
}

#[test]
fn a_guard_can_be_dropped_by_another_thread() {
    run(1, || {
        let slice: &Mutex<[u8]> = &Mutex::new([1, 2]);
        let mut guard = slice.lock();
        thread::scope(|threads| {
            threads.spawn(move || guard.reverse());
            assert_eq!(*slice.lock(), [2, 1]);
        });
    });
}

#[test]
fn unlocking_an_unlocked_raw_mutex_panics_and_leaves_it_usable() {
    watchdog(|| {
        let mutex = RawMutex::new();
        for _ in 0..2 {
            assert_panics("sync: unlock of unlocked mutex", || mutex.unlock());
            mutex.lock();
            assert!(!mutex.try_lock());
            mutex.unlock();
        }
    });
}
