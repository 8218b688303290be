use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use gopark::context::{Context, Error};
use gopark::sync::{Cond, Locker, Mutex, RawMutex, RawRwMutex, RwMutex};
use gopark::{Chan, scope, synctest, time};
use gopark_testkit::{on_procs, run, run_serial, wait_parked, watchdog};

use crate::{assert_panics, together};

#[test]
fn each_signal_wakes_exactly_the_oldest_waiter() {
    run_serial(|| {
        let (mutex, cond, woken) = (&Mutex::new(()), &Cond::new(), &Chan::new(5));
        cond.signal();
        cond.broadcast();
        scope(|s| {
            for id in 0..5 {
                s.spawn(move || {
                    cond.wait(&mut mutex.lock());
                    woken.send(id);
                });
                wait_parked(id + 1);
            }
            for id in 0..5 {
                cond.signal();
                assert_eq!(woken.recv(), Some(id));
                wait_parked(4 - id);
                assert_eq!(woken.len(), 0);
            }
        });
    });
}

#[test]
fn a_broadcast_wakes_each_waiter_once() {
    const WAITERS: usize = 50;
    on_procs(|| {
        let (waits, cond, arrived) = (Mutex::new([0; WAITERS]), Cond::new(), Chan::new(WAITERS));
        together(WAITERS + 1, |id| {
            for round in 1..=20 {
                if id < WAITERS {
                    let mut waits = waits.lock();
                    waits[id] += 1;
                    arrived.send(());
                    cond.wait(&mut waits);
                } else {
                    (0..WAITERS).for_each(|_| arrived.recv().unwrap());
                    assert_eq!(*waits.lock(), [round; WAITERS]);
                    cond.broadcast();
                }
            }
        });
    });
}

/// The signal is sent with no lock held, as soon as the first waiter has unlocked, while a second
/// waiter arrives.
fn signal_one_waiter_as_another_arrives() {
    let (mutex, cond, locked) = (Mutex::new(false), Cond::new(), Chan::new(0));
    scope(|s| {
        let first = s.spawn(|| {
            let mut guard = mutex.lock();
            locked.send(());
            cond.wait(&mut guard);
        });
        locked.recv();
        drop(mutex.lock());
        s.spawn(|| {
            let mut finished = mutex.lock();
            while !*finished {
                cond.wait(&mut finished);
            }
        });
        cond.signal();
        first.join().unwrap();
        *mutex.lock() = true;
        cond.broadcast();
    });
}

#[test]
fn a_signal_between_unlock_and_park_is_neither_lost_nor_stolen() {
    on_procs(|| (0..500).for_each(|_| signal_one_waiter_as_another_arrives()));
    watchdog(|| synctest::explore(300, signal_one_waiter_as_another_arrives));
}

#[test]
fn a_bounded_queue_between_a_thread_and_goroutines_loses_nothing() {
    on_procs(|| {
        let (queue, filled, drained) = (Mutex::new(VecDeque::new()), Cond::new(), Cond::new());
        let total = Mutex::new(0);
        thread::scope(|threads| {
            threads.spawn(|| {
                for item in 1..=1_000 {
                    let mut queue = queue.lock();
                    while queue.len() == 4 {
                        drained.wait(&mut queue);
                    }
                    queue.push_back(item);
                    filled.signal();
                }
            });
            together(4, |_| {
                for _ in 0..250 {
                    let mut queue = queue.lock();
                    while queue.is_empty() {
                        filled.wait(&mut queue);
                    }
                    *total.lock() += queue.pop_front().unwrap();
                    drained.signal();
                }
            });
        });
        assert_eq!(total.into_inner(), 500_500);
    });
}

/// `try_write` must take and release the lock exclusively, and say whether it could.
fn assert_unlocks_while_waiting(mut held: impl Locker, try_write: impl Fn() -> bool + Sync) {
    let (cond, signalled) = (Cond::new(), AtomicBool::new(false));
    scope(|s| {
        s.spawn(|| {
            signalled.store(try_write(), Relaxed);
            cond.signal();
        });
        cond.wait(&mut held);
    });
    assert!(signalled.into_inner());
    assert!(!try_write());
}

#[test]
fn every_kind_of_locker_is_released_during_the_wait_and_held_after_it() {
    run_serial(|| {
        let (mutex, rw) = (Mutex::new(()), RwMutex::new(()));
        assert_unlocks_while_waiting(mutex.lock(), || mutex.try_lock().is_some());
        assert_unlocks_while_waiting(rw.read(), || rw.try_write().is_some());
        assert_unlocks_while_waiting(rw.write(), || rw.try_write().is_some());

        let (mutex, rw) = (RawMutex::new(), RawRwMutex::new());
        mutex.lock();
        assert_unlocks_while_waiting(&mutex, || {
            mutex.try_lock().then(|| mutex.unlock()).is_some()
        });
        let try_write = || rw.try_lock().then(|| rw.unlock()).is_some();
        rw.read_lock();
        assert_unlocks_while_waiting(rw.read_locker(), try_write);
        rw.read_unlock();
        rw.lock();
        assert_unlocks_while_waiting(&rw, try_write);
        rw.unlock();
    });
}

#[test]
fn a_wait_on_an_unlocked_raw_mutex_panics_and_swallows_no_signal() {
    run(1, || {
        let (mutex, cond) = (RawMutex::new(), Cond::new());
        assert_panics("sync: unlock of unlocked mutex", || cond.wait(&mut &mutex));
        mutex.lock();
        scope(|s| {
            s.spawn(|| cond.wait(&mut &mutex));
            wait_parked(1);
            cond.signal();
        });
    });
}

#[test]
fn a_guard_holds_its_lock_after_a_panic_during_the_wait() {
    fn fail_while_unlocked(locker: &mut impl Locker) {
        locker.while_unlocked(|| panic!("mid-wait"));
    }
    watchdog(|| {
        let mutex = Mutex::new(());
        let mut guard = mutex.lock();
        assert_panics("mid-wait", || fail_while_unlocked(&mut guard));
        assert!(mutex.try_lock().is_none());
        drop(guard);
        assert!(mutex.try_lock().is_some());
    });
}

#[test]
fn wait_context_returns_at_the_deadline_with_the_lock_held() {
    watchdog(|| {
        synctest::run(|| {
            let (mutex, cond, hour) = (Mutex::new(()), Cond::new(), Duration::from_secs(3600));
            let (start, (ctx, _)) = (time::now(), Context::background().with_timeout(hour));
            let mut guard = mutex.lock();
            for _ in 0..2 {
                assert_eq!(
                    cond.wait_context(&mut guard, &ctx),
                    Err(Error::DeadlineExceeded)
                );
                assert_eq!(time::now() - start, hour);
                assert!(mutex.try_lock().is_none());
            }
        });
    });
}

#[test]
fn a_signal_passes_over_a_cancelled_waiter_whether_or_not_it_has_left() {
    for let_it_leave in [false, true] {
        run_serial(move || {
            let (mutex, cond) = (Mutex::new(()), Cond::new());
            let (ctx, cancel) = Context::background().with_cancel();
            scope(|s| {
                let first = s.spawn(|| cond.wait_context(&mut mutex.lock(), &ctx));
                wait_parked(1);
                let second = s.spawn(|| cond.wait_context(&mut mutex.lock(), &Context::todo()));
                wait_parked(2);
                cancel.cancel();
                if let_it_leave {
                    assert_eq!(first.join().unwrap(), Err(Error::Canceled));
                    cond.signal();
                } else {
                    cond.signal();
                    assert_eq!(first.join().unwrap(), Err(Error::Canceled));
                }
                assert_eq!(second.join().unwrap(), Ok(()));
            });
        });
    }
}

fn race_a_signal_with_a_cancellation() {
    let (mutex, cond, locked) = (Mutex::new(()), Cond::new(), Chan::new(0));
    let (ctx, cancel) = Context::background().with_cancel();
    let (never, _keep) = Context::background().with_cancel();
    let wait = |ctx| {
        let mut guard = mutex.lock();
        locked.send(());
        cond.wait_context(&mut guard, ctx)
    };
    scope(|s| {
        let first = s.spawn(|| wait(&ctx));
        locked.recv();
        let second = s.spawn(|| wait(&never));
        locked.recv();
        drop(mutex.lock());
        s.spawn(|| cond.signal());
        s.spawn(|| cancel.cancel());
        if first.join().unwrap().is_ok() {
            cond.signal();
        }
        assert_eq!(second.join().unwrap(), Ok(()));
    });
}

#[test]
fn a_signal_that_races_with_a_cancellation_reaches_one_of_the_waiters() {
    on_procs(|| (0..500).for_each(|_| race_a_signal_with_a_cancellation()));
    watchdog(|| synctest::explore(300, race_a_signal_with_a_cancellation));
}
