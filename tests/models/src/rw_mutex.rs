//! `RwMutex`: a writer is alone, readers see whole writes, and both sides get their turn.

use std::sync::Arc;

use gopark_runtime::plumbing::model::check;
use gopark_sync::RwMutex;

use crate::support::{Plain, bounds, thread};

type Shared = Arc<RwMutex<Plain>>;

fn read(lock: &Shared) {
    lock.read().get();
}

fn write(lock: &Shared) {
    lock.write().bump();
}

fn try_both(lock: &Shared) {
    lock.try_write().inspect(|value| _ = value.get());
    lock.try_read().inspect(|value| _ = value.get());
}

/// Runs each on a thread of its own, and checks that the lock is left free.
fn race(first: fn(&Shared), others: [fn(&Shared); 2], writes: u32) {
    check(bounds(2, 1), move || {
        let lock = Shared::default();
        let others = others.map(|other| thread(&lock, other));
        first(&lock);
        others.into_iter().for_each(|other| other.join());
        assert_eq!(lock.try_write().map(|value| value.get()), Some(writes));
    });
}

#[test]
fn a_writer_meets_two_readers() {
    race(write, [read, read], 1);
}

#[test]
fn two_writers_meet_a_reader() {
    race(read, [write, write], 2);
}

#[test]
fn attempts_that_fail_leave_nobody_waiting() {
    race(try_both, [write, read], 1);
}
