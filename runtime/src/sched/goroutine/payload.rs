//! Room in a record for one value of any type: first the closure, then the result.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;

/// A value that does not fit is boxed.
pub(crate) struct Payload(UnsafeCell<MaybeUninit<[usize; 7]>>);

impl Payload {
    const fn fits<V>() -> bool {
        size_of::<V>() <= size_of::<Self>() && align_of::<V>() <= align_of::<Self>()
    }

    /// # Safety
    /// The caller must have the payload to itself.
    #[inline]
    pub(crate) unsafe fn put<V>(&self, value: V) {
        // SAFETY: what is written fits, and nobody else is here.
        unsafe {
            if Self::fits::<V>() {
                self.0.get().cast::<V>().write(value);
            } else {
                self.0.get().cast::<Box<V>>().write(Box::new(value));
            }
        }
    }

    /// # Safety
    /// The caller must have the payload to itself, and it must hold a `V`.
    #[inline]
    pub(crate) unsafe fn take<V>(&self) -> V {
        // SAFETY: this mirrors `put`.
        unsafe {
            if Self::fits::<V>() {
                self.0.get().cast::<V>().read()
            } else {
                *self.0.get().cast::<Box<V>>().read()
            }
        }
    }
}
