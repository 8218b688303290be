//! Goroutines that were parked when their runtime was dropped must not get in anyone's way.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use gopark::context::Context;
use gopark::go;
use gopark::sync::{Cond, Mutex, RawMutex, RawRwMutex, Semaphore, WaitGroup};
use gopark_testkit::{run, run_serial, wait_parked, wait_until, watchdog};

use crate::is_starving;
use crate::mutex::starve;

/// Parks a goroutine in each of `waits`, in order, and drops their runtime.
fn abandon(waits: &'static [fn()]) {
    run_serial(move || {
        for (parked, wait) in waits.iter().enumerate() {
            go!(wait());
            wait_parked(parked + 1);
        }
    });
}

/// Parks a live goroutine in `wait`, and sees that `wake` on a plain thread reaches it.
fn assert_wakes(wait: fn(), wake: fn()) {
    run(2, move || {
        let live = go!(wait());
        wait_parked(1);
        thread::spawn(wake).join().unwrap();
        live.join().unwrap();
    });
}

#[track_caller]
fn assert_pristine(mutex: &RawMutex) {
    assert_eq!(format!("{mutex:?}"), format!("{:?}", RawMutex::new()));
    assert!(mutex.try_lock());
}

#[test]
fn an_unlock_reaches_the_live_waiter_behind_them() {
    static MUTEX: RawMutex = RawMutex::new();
    MUTEX.lock();
    abandon(&[|| MUTEX.lock(), || MUTEX.lock()]);
    assert_wakes(|| MUTEX.lock(), || MUTEX.unlock());
    MUTEX.unlock();
    assert_pristine(&MUTEX);
}

#[test]
fn a_mutex_with_only_abandoned_waiters_goes_on_waking_later_ones() {
    static MUTEX: RawMutex = RawMutex::new();
    MUTEX.lock();
    abandon(&[|| MUTEX.lock(), || MUTEX.lock()]);
    MUTEX.unlock();
    assert_pristine(&MUTEX);
    assert_wakes(|| MUTEX.lock(), || MUTEX.unlock());
}

#[test]
fn a_mutex_leaves_starvation_mode_when_its_starving_waiters_are_abandoned() {
    static MUTEXES: [RawMutex; 2] = [const { RawMutex::new() }; 2];
    for mutex in &MUTEXES {
        run_serial(move || {
            mutex.lock();
            go!(move || mutex.lock());
            go!(move || mutex.lock());
            wait_parked(2);
            starve(mutex, 2);
        });
        assert!(is_starving(mutex));
    }
    assert_wakes(|| MUTEXES[0].lock(), || MUTEXES[0].unlock());
    for mutex in &MUTEXES {
        mutex.unlock();
        assert_pristine(mutex);
    }
}

#[test]
fn abandoned_readers_and_writers_hold_nothing() {
    static LOCK: RawRwMutex = RawRwMutex::new();
    const QUEUE: &[fn()] = &[
        || LOCK.lock(),
        || LOCK.read_lock(),
        || LOCK.lock(),
        || LOCK.read_lock(),
    ];
    LOCK.read_lock();
    abandon(QUEUE);
    assert_wakes(|| LOCK.lock(), || LOCK.read_unlock());
    abandon(QUEUE);
    assert_wakes(|| LOCK.read_lock(), || LOCK.unlock());
    LOCK.read_unlock();
    assert!(LOCK.try_lock());
}

#[test]
fn a_signal_reaches_the_live_waiter_behind_them() {
    static MUTEX: Mutex<()> = Mutex::new(());
    static COND: Cond = Cond::new();
    let wait = || COND.wait(&mut MUTEX.lock());
    abandon(&[
        || COND.wait(&mut MUTEX.lock()),
        || {
            COND.wait_context(&mut MUTEX.lock(), &Context::todo())
                .unwrap()
        },
    ]);
    assert_wakes(wait, || COND.signal());
}

#[test]
fn a_runtime_dropped_as_a_goroutine_enters_its_wait_swallows_no_signal() {
    static MUTEX: Mutex<()> = Mutex::new(());
    static COND: Cond = Cond::new();
    static LOCKED: AtomicBool = AtomicBool::new(false);
    run(2, || {
        go!(|| {
            let mut guard = MUTEX.lock();
            LOCKED.store(true, Relaxed);
            // By then the shutdown has asked this goroutine to stop at its next chance.
            thread::sleep(Duration::from_millis(40));
            COND.wait(&mut guard);
        });
        wait_until(|| LOCKED.load(Relaxed));
    });
    watchdog(|| drop(MUTEX.lock()));
    assert_wakes(|| COND.wait(&mut MUTEX.lock()), || COND.signal());
}

#[test]
fn a_wait_group_wakes_its_live_waiter_and_can_be_reused() {
    static GROUP: WaitGroup = WaitGroup::new();
    for _ in 0..2 {
        GROUP.add(1);
        abandon(&[
            || GROUP.wait(),
            || GROUP.wait_context(&Context::todo()).unwrap(),
        ]);
        assert_wakes(|| GROUP.wait(), || GROUP.done());
    }
}

#[test]
fn a_weighted_semaphore_gives_them_nothing() {
    static SEMAPHORE: Semaphore = Semaphore::new(2);
    fn acquire() {
        SEMAPHORE.acquire(&Context::background(), 2).unwrap();
    }
    assert!(SEMAPHORE.try_acquire(1));
    abandon(&[acquire]);
    assert!(SEMAPHORE.try_acquire(1));
    abandon(&[acquire]);
    assert_wakes(acquire, || SEMAPHORE.release(2));
}

#[test]
fn a_new_mutex_at_the_same_address_does_not_inherit_them() {
    static mut PLACE: RawMutex = RawMutex::new();
    fn mutex() -> &'static RawMutex {
        let place = &raw const PLACE;
        // SAFETY: it is written only below, when nothing that can still run refers to it.
        unsafe { &*place }
    }
    mutex().lock();
    abandon(&[|| mutex().lock(), || mutex().lock()]);
    // SAFETY: as above.
    unsafe { (&raw mut PLACE).write(RawMutex::new()) };
    mutex().lock();
    assert_wakes(|| mutex().lock(), || mutex().unlock());
    watchdog(|| mutex().unlock());
    assert_pristine(mutex());
}
