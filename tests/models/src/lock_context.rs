//! Locks that give up: whoever stays gets its turn, and the lock ends up as if it were new.

use std::sync::Arc;
use std::time::Duration;

use gopark_runtime::plumbing::model::{ModelRuntime, check, set_tick, set_up, settle, wind_down};
use gopark_sync::context::{Cancel, Context};
use gopark_sync::{Mutex, RwMutex};

use crate::support::{Plain, Thread, bounds, thread, with};

struct Locks {
    mutex: Mutex<Plain>,
    rw: RwMutex<Plain>,
    ctx: Context,
    cancel: Cancel,
}

type Shared = Arc<Locks>;

fn locks() -> Shared {
    let (ctx, cancel) = Context::background().with_cancel();
    Arc::new(Locks {
        mutex: Mutex::default(),
        rw: RwMutex::default(),
        ctx,
        cancel,
    })
}

fn lock(locks: &Shared) {
    locks.mutex.lock().bump();
}

fn lock_or_leave(locks: &Shared) {
    let _ = locks.mutex.lock_context(&locks.ctx).map(|data| data.bump());
}

fn read(locks: &Shared) {
    locks.rw.read().get();
}

fn read_or_leave(locks: &Shared) {
    let _ = locks.rw.read_context(&locks.ctx).map(|data| data.get());
}

fn write(locks: &Shared) {
    locks.rw.write().bump();
}

fn write_or_leave(locks: &Shared) {
    let _ = locks.rw.write_context(&locks.ctx).map(|data| data.bump());
}

/// Starts a thread for each in turn, once the last has parked.
fn queue<const N: usize>(locks: &Shared, waiters: [fn(&Shared); N]) -> [Thread<()>; N] {
    waiters.map(|waiter| (thread(locks, waiter), settle()).0)
}

/// Cancels and unlocks in either order, and so races the waiter's leaving with the unlock.
fn cancel_and_unlock<Guard>(locks: &Shared, guard: Guard, cancels_first: bool) {
    let guard = cancels_first.then_some(guard);
    locks.cancel.cancel();
    drop(guard);
}

fn finish<const N: usize>(locks: &Shared, waiters: [Thread<()>; N]) {
    waiters.into_iter().for_each(Thread::join);
    let fresh = format!("{:?}", Mutex::new(()));
    let state = fresh.split_once("state").expect("it shows its state").1;
    assert!(format!("{:?}", locks.mutex).ends_with(state));
    assert!(locks.rw.try_write().is_some());
}

#[test]
fn a_waiter_that_leaves_a_mutex_passes_its_wake_up_on() {
    for cancels_first in [false, true] {
        check(bounds(2, 1), move || {
            let locks = locks();
            let guard = locks.mutex.lock();
            let [leaver] = set_up(|| queue(&locks, [lock_or_leave]));
            let stayer = thread(&locks, lock);
            cancel_and_unlock(&locks, guard, cancels_first);
            finish(&locks, [leaver, stayer]);
        });
    }
}

/// The first of the waiters is woken, loses the race, and so starts starvation mode.
fn leave_starving_mutex<const N: usize>(waiters: [fn(&Shared); N]) {
    for cancels_first in [false, true] {
        check(bounds(2, 1), move || {
            let locks = locks();
            set_tick(Duration::from_millis(2));
            let (guard, waiters) = set_up(|| {
                let guard = locks.mutex.lock();
                let waiters = queue(&locks, waiters);
                drop(guard);
                let guard = locks.mutex.lock();
                settle();
                (guard, waiters)
            });
            assert!(format!("{:?}", locks.mutex).contains("starving: true"));
            cancel_and_unlock(&locks, guard, cancels_first);
            lock(&locks);
            finish(&locks, waiters);
        });
    }
}

#[test]
fn the_last_waiter_to_leave_ends_starvation_mode() {
    leave_starving_mutex([lock_or_leave]);
}

#[test]
fn a_starving_waiter_that_leaves_loses_no_handoff() {
    leave_starving_mutex([lock_or_leave, lock]);
}

#[test]
fn a_writer_that_leaves_lets_a_reader_in_beside_the_first() {
    check(bounds(2, 1), || {
        let locks = locks();
        let guard = locks.rw.read();
        let [writer] = set_up(|| queue(&locks, [write_or_leave]));
        let reader = thread(&locks, read);
        locks.cancel.cancel();
        reader.join();
        drop(guard);
        finish(&locks, [writer]);
    });
}

/// A unit too many would let a later reader in beside a writer.
fn assert_no_unit_is_left(locks: &Shared) {
    wind_down();
    let guard = locks.rw.write();
    let [reader] = queue(locks, [read]);
    assert!(format!("{:?}", locks.rw).contains("readers: 1"));
    drop(guard);
    reader.join();
}

/// The waiters queue behind a reader, which unlocks as one of them leaves.
fn leave_behind_reader<const N: usize>(preemptions: usize, waiters: [fn(&Shared); N]) {
    for cancels_first in [false, true] {
        check(bounds(preemptions, 1), move || {
            let locks = locks();
            let guard = locks.rw.read();
            let waiters = set_up(|| queue(&locks, waiters));
            guard.get();
            cancel_and_unlock(&locks, guard, cancels_first);
            finish(&locks, waiters);
            assert_no_unit_is_left(&locks);
        });
    }
}

#[test]
fn a_writer_leaves_as_the_last_reader_does() {
    leave_behind_reader(3, [|locks| (write_or_leave(locks), write(locks)).1]);
    leave_behind_reader(3, [write_or_leave, read]);
}

#[test]
fn the_next_writer_meets_a_reader_that_was_late_for_the_last() {
    leave_behind_reader(3, [|locks| (write_or_leave(locks), write(locks)).1, read]);
}

#[test]
fn a_reader_leaves_a_writer_that_waits_or_leaves_too() {
    leave_behind_reader(3, [write, read_or_leave]);
    leave_behind_reader(2, [write_or_leave, read_or_leave]);
}

#[test]
fn a_reader_leaves_between_two_writers() {
    for cancels_first in [false, true] {
        check(bounds(2, 1), move || {
            let locks = locks();
            let guard = locks.rw.write();
            let waiters = set_up(|| queue(&locks, [read_or_leave]));
            let next = thread(&locks, write);
            guard.bump();
            cancel_and_unlock(&locks, guard, cancels_first);
            next.join();
            finish(&locks, waiters);
        });
    }
}

#[test]
fn a_waiter_is_cancelled_as_its_runtime_is_dropped() {
    for waiter in [lock_or_leave, write_or_leave] {
        check(bounds(1, 1), move || {
            let locks = locks();
            let guards = (locks.mutex.lock(), locks.rw.read());
            let runtime = set_up(|| {
                let runtime = ModelRuntime::new(1);
                runtime.spawn(with(&locks, waiter));
                settle();
                runtime
            });
            let canceller = thread(&locks, |locks| locks.cancel.cancel());
            runtime.shut_down(|| {
                drop(guards);
                finish(&locks, [canceller]);
            });
        });
    }
}
