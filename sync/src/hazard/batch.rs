//! Unlinked values whose readers are looked for many at a time, since nobody can tell when they go.

use std::mem;
use std::sync::Arc;

use gopark_runtime::plumbing::shim::Lock;

/// The documentation of `Map` states both. A model has to get to a full batch.
const BATCH_LEN: usize = if cfg!(gopark_loom) { 1 } else { 128 };
const MAX_VALUE_SIZE: usize = 256;

/// Whether a map's `T`s wait in a batch. Those that do not are handed over to their readers.
pub(super) const fn is_batched<T>() -> bool {
    !mem::needs_drop::<T>() && size_of::<T>() <= MAX_VALUE_SIZE
}

#[derive(Default)]
pub(super) struct Batch(Lock<Lists>);

#[derive(Default)]
struct Lists {
    /// They may still have readers.
    unlinked: Vec<Garbage>,
    /// One is freed for each that is added. Allocators keep a few blocks at hand for each thread,
    /// and the next store takes that one. A whole batch would overflow into their shared lists.
    unread: Vec<Garbage>,
}

impl Batch {
    /// Adds a value. If that fills the batch, gives up all whose address is not among `hazards`.
    #[inline]
    pub(super) fn add<T>(&self, value: Arc<T>, hazards: impl FnOnce() -> Vec<*mut ()>) {
        assert!(is_batched::<T>());
        let mut lists = self.0.lock();
        lists.unlinked.push(Garbage {
            pointer: Arc::into_raw(value).cast_mut().cast(),
            // SAFETY: called once, on `pointer`.
            release: |pointer| drop(unsafe { Arc::from_raw(pointer.cast::<T>()) }),
        });
        if lists.unlinked.len() >= BATCH_LEN {
            lists.sort_out(hazards());
        }
        lists.unread.pop();
    }
}

impl Lists {
    #[cold]
    fn sort_out(&mut self, mut hazards: Vec<*mut ()>) {
        hazards.sort_unstable();
        let is_unread = |garbage: &mut Garbage| hazards.binary_search(&garbage.pointer).is_err();
        self.unread.clear();
        self.unread.extend(self.unlinked.extract_if(.., is_unread));
    }
}

/// A reference to a value that has no destructor, with its type erased.
struct Garbage {
    pointer: *mut (),
    release: unsafe fn(*mut ()),
}

// SAFETY: dropping it at most frees memory.
unsafe impl Send for Garbage {}

impl Drop for Garbage {
    fn drop(&mut self) {
        // SAFETY: `release` was made for this pointer, which is not used again.
        unsafe { (self.release)(self.pointer) }
    }
}
