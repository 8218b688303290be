//! What a guard consists of.

use std::marker::PhantomData;
use std::ptr::NonNull;

use gopark_runtime::plumbing::locks::GUARD_OFFSET;

/// A `&'a L`, kept at [`GUARD_OFFSET`] from the lock's address. By that, tracking tells a value
/// that has the lock's guard in it from one that only borrows the lock.
pub(crate) struct Locked<'a, L: ?Sized>(NonNull<L>, PhantomData<&'a L>);

// SAFETY: it is a `&L`.
unsafe impl<L: ?Sized + Sync> Send for Locked<'_, L> {}
// SAFETY: as above.
unsafe impl<L: ?Sized + Sync> Sync for Locked<'_, L> {}

impl<'a, L: ?Sized> Locked<'a, L> {
    #[inline(always)]
    pub(crate) fn new(lock: &'a L) -> Self {
        assert!(size_of_val(lock) > GUARD_OFFSET);
        // SAFETY: the offset is within the lock.
        let inside = unsafe { NonNull::from(lock).byte_add(GUARD_OFFSET) };
        Self(inside, PhantomData)
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> &'a L {
        // SAFETY: this is the reference that `new` was given.
        unsafe { self.0.byte_sub(GUARD_OFFSET).as_ref() }
    }
}
