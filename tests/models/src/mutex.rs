//! `Mutex`: one holder at a time, each sees the last one's writes, and every waiter gets a turn.

use std::sync::Arc;
use std::time::Duration;

use gopark_runtime::plumbing::model::{ModelRuntime, check, set_tick, set_up, settle};
use gopark_sync::Mutex;

use crate::support::{Plain, Tally, bounds, thread, with};

type Shared = Arc<Mutex<Plain>>;

fn take_turn(mutex: &Shared) {
    mutex.lock().bump();
}

/// It also fails if the mutex is left reserved for a waiter.
fn assert_turns(mutex: &Shared, turns: u32) {
    assert_eq!(mutex.try_lock().map(|turns| turns.get()), Some(turns));
}

/// Has every waiter that loses a race count as starved.
fn make_waits_long() {
    set_tick(Duration::from_millis(2));
}

#[test]
fn three_threads_take_turns() {
    check(bounds(2, 1), || {
        let mutex = Shared::default();
        let others = [thread(&mutex, take_turn), thread(&mutex, take_turn)];
        take_turn(&mutex);
        others.into_iter().for_each(|other| other.join());
        assert_turns(&mutex, 3);
    });
}

#[test]
fn starving_waiters_are_handed_the_mutex() {
    check(bounds(2, 1), || {
        let mutex = Shared::default();
        make_waits_long();
        let guard = mutex.lock();
        let waiters = set_up(|| {
            let waiters = [thread(&mutex, take_turn), thread(&mutex, take_turn)];
            settle();
            waiters
        });
        drop(guard);
        take_turn(&mutex);
        take_turn(&mutex);
        waiters.into_iter().for_each(|waiter| waiter.join());
        assert_turns(&mutex, 4);
    });
}

#[test]
fn a_newcomer_cannot_barge_past_a_starving_waiter() {
    check(bounds(3, 2), || {
        let mutex = Shared::default();
        make_waits_long();
        let (guard, waiter) = set_up(|| {
            let guard = mutex.lock();
            let waiter = thread(&mutex, take_turn);
            settle();
            drop(guard);
            let guard = mutex.lock();
            settle();
            (guard, waiter)
        });
        assert_eq!(guard.get(), 0, "the waiter was to lose the first race");
        drop(guard);
        assert_eq!(mutex.lock().get(), 1);
        waiter.join();
        assert_turns(&mutex, 1);
    });
}

#[test]
fn a_goroutine_and_a_thread_take_turns() {
    check(bounds(2, 1), || {
        let (runtime, mutex, done) = (ModelRuntime::new(1), Shared::default(), Tally::default());
        runtime.spawn(with(&(mutex.clone(), done.clone()), |(mutex, done)| {
            take_turn(mutex);
            done.bump();
        }));
        take_turn(&mutex);
        assert_eq!(done.settled(), 1);
    });
}
