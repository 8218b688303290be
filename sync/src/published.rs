//! A shared pointer that is read without writing to any shared cache line. All use of arc-swap is
//! here.
//!
//! A reader notes the pointer in a slot of its thread's instead of counting a reference. A writer
//! turns every such note on the pointer that it replaced into a counted reference. So writers
//! never wait for readers, and a value is dropped by whoever lets go of it last, at that moment.
//! The price is that a write looks at the slots of every thread.
//!
//! Three rules make that safe for goroutines, which change threads:
//!
//! - Every arc-swap call that looks up its thread-local is behind a function that is not inlined.
//! - A [`ReadGuard`] may be held while users' code parks. It is `Send` and refers to its slot as
//!   `&'static`: reading or dropping it looks up no thread-local.
//! - Writers take turns. In the middle of a write, arc-swap may load and release the current value
//!   on a reader's behalf. With no second writer that is never the last reference, so no user's
//!   `Drop` can park there.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};
use gopark_runtime::plumbing::shim::{self, Lock};

/// An `Option<Arc<T>>`.
pub(crate) struct Published<T> {
    /// Never dropped: see [`Published::take`].
    current: ManuallyDrop<ArcSwapOption<T>>,
    write_lock: Lock<()>,
}

/// Keeps what a reader saw alive. It must not be forgotten.
pub(crate) struct ReadGuard<'a, T>(Guard<Option<Arc<T>>>, PhantomData<&'a ()>);

const _: () = {
    const fn may_change_threads<T: Send>() {}
    may_change_threads::<ReadGuard<'_, u8>>();
};

/// Keeps other writers out with an internal lock: run no user's code, `Drop` included, meanwhile.
pub(crate) struct WriteGuard<'a, T> {
    published: &'a Published<T>,
    _lock: shim::Guard<'a, ()>,
}

impl<T> Published<T> {
    pub(crate) fn new(value: Option<Arc<T>>) -> Self {
        Published {
            current: ManuallyDrop::new(ArcSwapOption::new(value)),
            write_lock: Lock::new(()),
        }
    }

    /// Like dropping a read guard, this may drop a value that a writer has just replaced.
    #[inline(never)]
    pub(crate) fn read(&self) -> ReadGuard<'_, T> {
        ReadGuard(self.current.load(), PhantomData)
    }

    pub(crate) fn write(&self) -> WriteGuard<'_, T> {
        WriteGuard {
            published: self,
            _lock: self.write_lock.lock(),
        }
    }

    /// Takes the value out. Unlike a write, or dropping an `ArcSwapOption`, it does not look at
    /// every thread's slots: read guards borrow `self`, so there is none.
    pub(crate) fn take(&mut self) -> Option<Arc<T>> {
        let value = self.read().into_arc()?;
        self.current = ManuallyDrop::new(ArcSwapOption::const_empty());
        // SAFETY: this gives up the reference that the forgotten cell owned. No reader relies on
        // that one any more, and `value` is another.
        unsafe { Arc::decrement_strong_count(Arc::as_ptr(&value)) };
        Some(value)
    }
}

impl<T> Drop for Published<T> {
    fn drop(&mut self) {
        self.take();
    }
}

impl<T> ReadGuard<'_, T> {
    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        self.0.as_deref()
    }

    /// Counts a reference, which frees the slot: a thread has only a few.
    pub(crate) fn into_arc(self) -> Option<Arc<T>> {
        Guard::into_inner(self.0)
    }
}

impl<T> WriteGuard<'_, T> {
    /// Whether the current value is `value` itself, not merely equal to it.
    pub(crate) fn holds(&self, value: &T) -> bool {
        let current = self.published.read();
        current.get().is_some_and(|it| std::ptr::eq(it, value))
    }

    #[inline(never)]
    #[must_use = "the old value must be dropped after the write guard"]
    pub(crate) fn replace(&mut self, value: Option<Arc<T>>) -> Option<Arc<T>> {
        self.published.current.swap(value)
    }
}
