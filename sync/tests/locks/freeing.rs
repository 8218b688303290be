//! Whoever returns from a wait may free the object while its waker is still running.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU32;

use gopark::sync::{Cond, RawMutex, RawRwMutex, WaitGroup};
use gopark::{scope, sema, yield_now};
use gopark_testkit::{on_procs, run_serial, wait_parked};

use crate::mutex::starve;

/// Reads as an unlocked mutex with waiters, so that even a late look at it leads to a write.
const POISON: u8 = 0x08;

struct Slot<T>(UnsafeCell<MaybeUninit<T>>);

// SAFETY: the tests share the object as `&T`, and overwrite it only when it counts as freed.
unsafe impl<T: Sync> Sync for Slot<T> {}

/// Runs `wake` beside `wait`, poisons the object the moment `wait` returns, and checks the poison
/// once `wake` has returned too.
fn free_after<T: Sync>(object: T, wait: impl FnOnce(&T) + Send, wake: impl FnOnce(&T) + Send) {
    let slot = &Slot(UnsafeCell::new(MaybeUninit::new(object)));
    // SAFETY: that neither side uses the object once it is poisoned is what is being tested.
    let object = || unsafe { (*slot.0.get()).assume_init_ref() };
    scope(|s| {
        s.spawn(|| {
            wait(object());
            // SAFETY: the slot is ours again, and any bytes are valid for `MaybeUninit`.
            unsafe { slot.0.get().write_bytes(POISON, 1) };
        });
        wake(object());
    });
    // SAFETY: both sides have ended, and every byte was written above.
    let bytes = unsafe { std::slice::from_raw_parts(slot.0.get().cast::<u8>(), size_of::<T>()) };
    assert!(bytes.iter().all(|&byte| byte == POISON), "{bytes:?}");
}

/// `prepare` leaves the object so that `wait` must wait for `wake`. The waker's delay varies, so
/// that the waiter is met before, in and after its park.
fn repeat<T: Default + Sync + 'static>(prepare: fn(&T), wait: fn(&T), wake: fn(&T)) {
    on_procs(move || {
        for round in 0..1_500 {
            let object = T::default();
            prepare(&object);
            free_after(object, wait, |object| {
                if round % 3 == 0 {
                    yield_now();
                }
                (0..round % 200).for_each(|_| std::hint::spin_loop());
                wake(object);
            });
        }
    });
}

#[test]
fn a_wait_group_is_not_touched_after_its_wait_returns() {
    repeat(|group| group.add(1), WaitGroup::wait, WaitGroup::done);
}

#[test]
fn a_mutex_is_not_touched_after_the_next_lock_returns() {
    repeat(RawMutex::lock, RawMutex::lock, RawMutex::unlock);
}

#[test]
fn a_starving_mutex_is_not_touched_after_its_handoff() {
    run_serial(|| {
        let mutex = RawMutex::new();
        mutex.lock();
        free_after(mutex, RawMutex::lock, |mutex| {
            wait_parked(1);
            starve(mutex, 1);
            mutex.unlock();
        });
    });
}

#[test]
fn a_reader_writer_lock_is_not_touched_after_either_side_gets_in() {
    repeat(RawRwMutex::lock, RawRwMutex::read_lock, RawRwMutex::unlock);
    repeat(RawRwMutex::lock, RawRwMutex::lock, RawRwMutex::unlock);
    repeat(
        RawRwMutex::read_lock,
        RawRwMutex::lock,
        RawRwMutex::read_unlock,
    );
}

#[test]
fn a_semaphore_is_not_touched_after_its_acquire_returns() {
    repeat::<AtomicU32>(|_| (), sema::acquire, |word| sema::release(word, false));
    repeat::<AtomicU32>(|_| (), sema::acquire, |word| sema::release(word, true));
}

#[test]
fn a_cond_is_not_touched_after_its_wait_returns() {
    repeat::<(RawMutex, Cond)>(
        |(mutex, _)| mutex.lock(),
        |(mutex, cond)| cond.wait(&mut &*mutex),
        |(mutex, cond)| {
            mutex.lock();
            mutex.unlock();
            cond.broadcast();
        },
    );
}
