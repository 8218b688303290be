//! A closure whose type is erased without allocating.
//!
//! That lets `Pool::new` be `const`, for statics, while `Pool<T>` still has no type parameter for
//! a closure that nobody could name in a field or a signature.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;

#[repr(C, align(16))]
struct Storage(MaybeUninit<[u8; 64]>);

pub(super) struct Factory<T> {
    /// Holds an `F`. It is a cell because an `F` may have cells of its own.
    closure: UnsafeCell<Storage>,
    call: unsafe fn(*const Storage) -> T,
    destroy: unsafe fn(*mut Storage),
}

// SAFETY: `new` accepts only closures that are `Sync`, and a shared `Factory` only calls its
// closure through a shared reference. (It is `Send` by its fields, and `new` demands that too.)
unsafe impl<T> Sync for Factory<T> {}

impl<T> Factory<T> {
    pub(super) const fn new<F: Fn() -> T + Send + Sync + 'static>(make: F) -> Self {
        const {
            assert!(
                size_of::<F>() <= size_of::<Storage>() && align_of::<F>() <= align_of::<Storage>(),
                "the closure given to Pool::new captures over 64 bytes or needs an alignment over \
                 16: pass Box::new(closure) instead"
            );
        }
        let mut storage = Storage(MaybeUninit::uninit());
        // SAFETY: the storage is large enough and aligned for an `F`, as just asserted.
        unsafe { (&raw mut storage).cast::<F>().write(make) };
        Factory {
            closure: UnsafeCell::new(storage),
            // SAFETY: called only on this factory's storage, which holds an `F` until its drop.
            call: |storage| unsafe { (*storage.cast::<F>())() },
            // SAFETY: as for `call`, and it is called once.
            destroy: |storage| unsafe { storage.cast::<F>().drop_in_place() },
        }
    }

    pub(super) fn make(&self) -> T {
        // SAFETY: `call` was made for the closure in this storage.
        unsafe { (self.call)(self.closure.get()) }
    }
}

impl<T> Drop for Factory<T> {
    fn drop(&mut self) {
        // SAFETY: `destroy` was made for the closure in this storage, which is not used again.
        unsafe { (self.destroy)(self.closure.get()) }
    }
}
