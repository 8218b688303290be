//! What dumps need to know of a goroutine's past, in two bytes of its record.
//!
//! The scheduler decides nothing by these, so they are no part of any protocol or model.

use std::any::type_name;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU64};

#[derive(Clone, Copy)]
#[repr(u16)]
pub(crate) enum Mark {
    /// It is in a thread's own queue.
    AwaitsThread = 1,
    /// It belongs to a scope, and may borrow from another goroutine's stack.
    Borrows = 1 << 1,
    /// It has spawned one that does.
    Lends = 1 << 2,
    /// Its result has a destructor, as one with a guard in it would.
    ReturnsOwner = 1 << 3,
    /// Since it last held no lock, it has sent something or spawned a goroutine.
    Signalled = 1 << 4,
    /// In that time it has given away a value that may own a guard, or lent its variables.
    MovedOwner = 1 << 5,
    /// In that time it has given away a value whose type names a guard.
    MovedGuard = 1 << 6,
}

/// One tracked lock that it holds. The count takes the remaining bits, and sticks at its limit.
const LOCK: u16 = 1 << 7;
const ALL_LOCKS: u16 = !(LOCK - 1);
const SINCE_LOCKING: u16 =
    Mark::Signalled as u16 | Mark::MovedOwner as u16 | Mark::MovedGuard as u16;

#[derive(Default)]
pub(crate) struct Marks(AtomicU16);

impl Marks {
    #[inline]
    pub(super) fn reset(&self, borrows: bool, returns_owner: bool) {
        let bit = |mark: Mark, is_set| u16::from(is_set) * mark as u16;
        let marks = bit(Mark::Borrows, borrows) | bit(Mark::ReturnsOwner, returns_owner);
        self.0.store(marks, Relaxed);
    }

    pub(crate) fn has(&self, mark: Mark) -> bool {
        self.0.load(Relaxed) & mark as u16 != 0
    }

    pub(crate) fn set(&self, mark: Mark) {
        if !self.has(mark) {
            self.0.fetch_or(mark as u16, Relaxed);
        }
    }

    pub(super) fn clear(&self, mark: Mark) {
        self.0.fetch_and(!(mark as u16), Relaxed);
    }

    pub(crate) fn holds_locks(&self) -> bool {
        self.0.load(Relaxed) >= LOCK
    }

    pub(crate) fn add_lock(&self) {
        let _ = self.0.fetch_update(Relaxed, Relaxed, |marks| match marks {
            ..LOCK => Some((marks & !SINCE_LOCKING) + LOCK),
            _ => marks.checked_add(LOCK),
        });
    }

    pub(crate) fn remove_lock(&self) {
        let remove = |marks| (LOCK..ALL_LOCKS).contains(&marks).then(|| marks - LOCK);
        let _ = self.0.fetch_update(Relaxed, Relaxed, remove);
    }
}

/// How many scoped goroutines a runtime has spawned since its first dump. Each is counted once a
/// walk over the records can find it.
#[derive(Default)]
pub(crate) struct ScopedSpawns(pub(crate) AtomicU64);

/// A value that the caller is about to give to another goroutine.
pub(crate) struct Transfer {
    pub(crate) bytes: Range<usize>,
    pub(crate) needs_drop: bool,
    /// It is the closure of a scoped goroutine.
    pub(crate) borrows: bool,
    pub(crate) type_name: fn() -> &'static str,
}

/// Set by the first runtime that tracks locks.
pub(crate) static ON_TRANSFER: OnceLock<fn(&Transfer)> = OnceLock::new();

/// For a send that has found [`any_requested`](crate::sched::any_requested).
pub(crate) fn note_transfer<T>(value: &T) {
    note_transfer_of(value, false);
}

#[cold]
pub(super) fn note_transfer_of<T>(value: &T, borrows: bool) {
    if let Some(on_transfer) = ON_TRANSFER.get() {
        let start = std::ptr::from_ref(value).expose_provenance();
        on_transfer(&Transfer {
            bytes: start..start + size_of::<T>(),
            needs_drop: std::mem::needs_drop::<T>(),
            borrows,
            type_name: type_name::<T>,
        });
    }
}
