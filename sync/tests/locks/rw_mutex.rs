use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use gopark::sync::{Mutex, RawRwMutex, RwMutex, WaitGroup};
use gopark::{scope, synctest, yield_now};
use gopark_testkit::{on_procs, run_serial, runtime, wait_parked, watchdog};

use crate::{assert_panics, together};

/// Its value counts readers as 1 and writers as 1,000 while they are inside.
type Occupancy = RwMutex<AtomicI32>;

fn hammer(lock: &Occupancy, id: usize, rounds: usize) {
    let stay = |inside: &AtomicI32, weight, room, round| {
        assert!(inside.fetch_add(weight, Relaxed) < room);
        if round % 16 == 0 {
            yield_now();
        }
        inside.fetch_sub(weight, Relaxed);
    };
    for round in id..id + rounds {
        match round % 7 {
            0 => stay(&lock.write(), 1_000, 1, round),
            1 => stay(
                &lock.try_write().unwrap_or_else(|| lock.write()),
                1_000,
                1,
                round,
            ),
            2 => stay(
                &lock.try_read().unwrap_or_else(|| lock.read()),
                1,
                1_000,
                round,
            ),
            _ => stay(&lock.read(), 1, 1_000, round),
        }
    }
}

#[test]
fn a_writer_is_alone_inside() {
    on_procs(|| {
        let lock = Occupancy::default();
        together(12, |id| hammer(&lock, id, 2_000));
        assert!(lock.try_write().is_some());
    });
}

#[test]
fn a_writer_is_alone_in_every_explored_schedule() {
    watchdog(|| {
        synctest::explore(200, || {
            let lock = Occupancy::default();
            together(3, |id| hammer(&lock, id * 7, 4));
            assert!(lock.try_write().is_some());
        });
    });
}

#[test]
fn plain_threads_and_two_runtimes_share_one_lock() {
    static LOCK: Occupancy = RwMutex::new(AtomicI32::new(0));
    watchdog(|| {
        thread::scope(|threads| {
            for id in 0..2 {
                threads.spawn(move || hammer(&LOCK, id, 1_000));
                threads.spawn(|| runtime(2).run(|| together(4, |id| hammer(&LOCK, id, 1_000))));
            }
        });
    });
    assert!(LOCK.try_write().is_some());
}

#[test]
fn readers_are_inside_together() {
    on_procs(|| {
        let (lock, all_inside) = (RwMutex::new(()), WaitGroup::new());
        all_inside.add(10);
        together(10, |_| {
            let _reading = lock.read();
            all_inside.done();
            all_inside.wait();
        });
    });
}

#[test]
fn a_waiting_writer_goes_before_a_later_reader() {
    run_serial(|| {
        let lock = RwMutex::new("before");
        scope(|s| {
            let first = lock.read();
            s.spawn(|| *lock.write() = "written");
            wait_parked(1);
            assert!(lock.try_read().is_none());
            let second = s.spawn(|| *lock.read());
            wait_parked(2);
            drop(first);
            assert_eq!(second.join().unwrap(), "written");
        });
    });
}

#[test]
fn readers_held_back_by_a_writer_go_before_the_next_writer() {
    run_serial(|| {
        let (lock, order) = (&RwMutex::new(()), &Mutex::new(String::new()));
        scope(|s| {
            let first = lock.write();
            for (parked, role) in "wrr".chars().enumerate() {
                s.spawn(move || {
                    let _writing = (role == 'w').then(|| lock.write());
                    let _reading = (role == 'r').then(|| lock.read());
                    order.lock().push(role);
                });
                wait_parked(parked + 1);
            }
            drop(first);
        });
        assert_eq!(*order.lock(), "rrw");
    });
}

#[test]
fn the_try_forms_fail_only_when_they_would_wait() {
    let mut lock = RwMutex::from(0);
    let writing = lock.try_write().unwrap();
    assert!(lock.try_read().is_none() && lock.try_write().is_none());
    drop(writing);
    let reading = [lock.try_read().unwrap(), lock.try_read().unwrap()];
    assert!(lock.try_write().is_none());
    drop(reading);
    *lock.try_write().unwrap() += 1;
    *lock.get_mut() += 1;
    assert_eq!(lock.into_inner(), 2);
}

#[test]
fn unlocking_the_wrong_side_of_a_raw_lock_panics_and_leaves_it_usable() {
    const READ: &str = "sync: RUnlock of unlocked RWMutex";
    const WRITE: &str = "sync: Unlock of unlocked RWMutex";
    run_serial(|| {
        let lock = RawRwMutex::new();
        for _ in 0..2 {
            assert_panics(READ, || lock.read_unlock());
            assert_panics(WRITE, || lock.unlock());
            lock.read_lock();
            assert_panics(WRITE, || lock.unlock());
            scope(|s| {
                s.spawn(|| lock.lock());
                wait_parked(1);
                assert_panics(WRITE, || lock.unlock());
                lock.read_unlock();
            });
            assert_panics(READ, || lock.read_unlock());
            lock.unlock();
        }
        assert!(lock.try_lock());
    });
}
