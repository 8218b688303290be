//! What may be sent and shared. The doctests pin what may not.

use std::cell::Cell;

use gopark::context::{AfterFunc, Cancel, CancelGuard, Context};
use gopark::sema::{NotifyList, Ticket};
use gopark::sync::{
    Cond, ErrGroup, Mutex, MutexGuard, Once, OnceValue, Permit, RawMutex, RawRwMutex, RwMutex,
    RwMutexReadGuard, RwMutexWriteGuard, Semaphore, SingleFlight, WaitGroup,
};

const fn sendable<T: Send>() {}
const fn shareable<T: Send + Sync>() {}
const fn handle<T: Clone + Send + Sync>() {}

const _: () = {
    shareable::<(
        RawMutex,
        RawRwMutex,
        Cond,
        Once,
        WaitGroup,
        Semaphore,
        Permit<'_>,
    )>();
    shareable::<(NotifyList, Ticket<'_>, AfterFunc, CancelGuard)>();
    shareable::<(Mutex<Cell<u8>>, RwMutex<u8>)>();
    shareable::<(
        MutexGuard<'_, u8>,
        RwMutexReadGuard<'_, u8>,
        RwMutexWriteGuard<'_, u8>,
    )>();
    sendable::<(MutexGuard<'_, Cell<u8>>, RwMutex<Cell<u8>>)>();
    handle::<(
        Context,
        Cancel,
        ErrGroup<Cell<u8>>,
        SingleFlight<String, Cell<u8>>,
    )>();
};

#[test]
fn the_locks_are_as_small_as_in_go() {
    assert_eq!(size_of::<Mutex<()>>(), 8);
    assert_eq!(size_of::<RwMutex<()>>(), 24);
    assert_eq!(size_of::<Once>(), 12);
    assert_eq!(size_of::<WaitGroup>(), 16);
}

/// What stays whole through a panic can be used in `catch_unwind` with no assertion.
const _: () = {
    const fn survives_panics<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    survives_panics::<(Cond, Once, OnceValue<u8>, Semaphore, WaitGroup)>();
    survives_panics::<(ErrGroup<String>, SingleFlight<String, u8>)>();
};
