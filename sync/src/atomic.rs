//! Go's `sync/atomic`: [`Value`], and the standard library's atomics beside it.
//!
//! Go's atomic operations are all [`Ordering::SeqCst`]. Go's `Add` returns the new value, where
//! `fetch_add` returns the old one.

use std::marker::PhantomData;
pub use std::sync::atomic::{
    AtomicBool, AtomicI8, AtomicI16, AtomicI32, AtomicI64, AtomicIsize, AtomicPtr, AtomicU8,
    AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering, compiler_fence, fence,
};
use std::sync::{Arc, LazyLock};
use std::{fmt, ptr};

use gopark_runtime::plumbing::{shim, switch_point};

use crate::hazard::Reclaimer;
use crate::user_code::on_this_thread;

/// All values share it, so that each is only a pointer.
static RECLAIMER: LazyLock<Reclaimer> = LazyLock::new(Reclaimer::new);

/// An `Arc<T>` that is read and replaced atomically: Go's `atomic.Value` and `atomic.Pointer`.
///
/// Readers take no lock, and writers never wait for them. A replaced value is dropped with the
/// last `Arc` to it. A write takes longer the more cores there are.
///
/// There is always a value: for Go's nil, use a `Value<Option<T>>`.
///
/// ```
/// use gopark::sync::atomic::Value;
/// use std::sync::Arc;
///
/// let hosts = Value::new(Arc::new(vec!["alpha"]));
/// let before = hosts.load();
/// hosts.store(Arc::new(vec!["alpha", "beta"]));
/// assert_eq!((before.len(), hosts.load().len()), (1, 2));
/// ```
///
/// It is shared only if its value can be:
///
/// ```compile_fail,E0277
/// fn share(_: impl Sync) {}
/// share(gopark::sync::atomic::Value::from(std::cell::Cell::new(0)));
/// ```
pub struct Value<T> {
    /// From `Arc::into_raw`. Null only while the value is being dropped.
    link: shim::AtomicPtr<T>,
    owns: PhantomData<Arc<T>>,
}

const NEVER_EMPTY: &str = "a Value is never empty";

impl<T> Value<T> {
    /// Makes a `Value` that holds `value`. Never parks.
    pub fn new(value: Arc<T>) -> Self {
        Value {
            link: shim::AtomicPtr::new(Arc::into_raw(value).cast_mut()),
            owns: PhantomData,
        }
    }

    /// Returns the current value. Never parks, and drops no `T`.
    #[track_caller]
    pub fn load(&self) -> Arc<T> {
        switch_point();
        self.current()
    }

    /// Replaces the value. Never parks, unless dropping the old one does.
    #[track_caller]
    pub fn store(&self, new: Arc<T>) {
        drop(self.swap(new));
    }

    /// Replaces the value, and returns the old one. Never parks.
    #[track_caller]
    pub fn swap(&self, new: Arc<T>) -> Arc<T> {
        switch_point();
        let old = (self.link).swap(Arc::into_raw(new).cast_mut(), Ordering::SeqCst);
        // SAFETY: the swap took it out of the link.
        unsafe { self.retire(old) }
    }

    /// Replaces the value if it is still `old`, and returns whether it did. Never parks, unless
    /// dropping a refused `new` does.
    ///
    /// As with pointers in Go, this compares identity ([`Arc::ptr_eq`]), not contents.
    ///
    /// ```
    /// use gopark::sync::atomic::Value;
    /// use std::sync::Arc;
    ///
    /// let count = Value::from(1);
    /// let seen = count.load();
    /// assert!(!count.compare_and_swap(&Arc::new(1), Arc::new(2)));
    /// assert!(count.compare_and_swap(&seen, Arc::new(*seen + 1)));
    /// ```
    #[track_caller]
    pub fn compare_and_swap(&self, old: &Arc<T>, new: Arc<T>) -> bool {
        switch_point();
        let (old, new) = (Arc::as_ptr(old).cast_mut(), Arc::into_raw(new).cast_mut());
        let outcome = (self.link).compare_exchange(old, new, Ordering::SeqCst, Ordering::SeqCst);
        drop(match outcome {
            // SAFETY: the exchange took it out of the link.
            Ok(old) => unsafe { self.retire(old) },
            // SAFETY: it was not stored, so the reference is still ours.
            Err(_) => unsafe { Arc::from_raw(new) },
        });
        outcome.is_ok()
    }

    /// Returns the value. Never parks.
    pub fn into_inner(mut self) -> Arc<T> {
        self.take().expect(NEVER_EMPTY)
    }

    fn current(&self) -> Arc<T> {
        // SAFETY: every write that may have readers ends in `retire`.
        unsafe { RECLAIMER.share(&self.link) }.expect(NEVER_EMPTY)
    }

    /// # Safety
    /// The caller must have taken `old` out of the link, with a read-modify-write.
    unsafe fn retire(&self, old: *mut T) -> Arc<T> {
        // SAFETY: the link's reference passes to us.
        let old = unsafe { Arc::from_raw(old) };
        RECLAIMER.hand_over(&old, &self.link);
        old
    }

    fn take(&mut self) -> Option<Arc<T>> {
        let old = self.link.swap(ptr::null_mut(), Ordering::SeqCst);
        // SAFETY: the link's reference passes to us, and readers borrow the link.
        (!old.is_null()).then(|| unsafe { Arc::from_raw(old) })
    }
}

impl<T> Drop for Value<T> {
    fn drop(&mut self) {
        self.take();
    }
}

impl<T> From<T> for Value<T> {
    fn from(value: T) -> Self {
        Value::new(Arc::new(value))
    }
}

impl<T: Default> Default for Value<T> {
    fn default() -> Self {
        Value::from(T::default())
    }
}

impl<T: fmt::Debug> fmt::Debug for Value<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // It drops the value if that is replaced meanwhile, and `println!` must keep its thread.
        on_this_thread(|| f.debug_tuple("Value").field(&self.current()).finish())
    }
}
