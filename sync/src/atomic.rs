//! Go's `sync/atomic`: [`Value`], and the standard library's atomics beside it.
//!
//! Go's atomic operations are all [`Ordering::SeqCst`]. Go's `Add` returns the new value, where
//! `fetch_add` returns the old one.

use std::fmt;
use std::sync::Arc;
pub use std::sync::atomic::{
    AtomicBool, AtomicI8, AtomicI16, AtomicI32, AtomicI64, AtomicIsize, AtomicPtr, AtomicU8,
    AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering, compiler_fence, fence,
};

use gopark_runtime::plumbing::switch_point;

use crate::published::Published;

/// An `Arc<T>` that is read and replaced atomically: Go's `atomic.Value` and `atomic.Pointer`.
///
/// Readers take no lock, and writers never wait for them. A replaced value is dropped with the
/// last `Arc` to it. A write takes longer the more threads there are.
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
pub struct Value<T>(Published<T>);

const NEVER_EMPTY: &str = "a Value is never empty";

impl<T> Value<T> {
    /// Makes a `Value` that holds `value`. Never parks.
    pub fn new(value: Arc<T>) -> Self {
        Value(Published::new(Some(value)))
    }

    /// Returns the current value. Never parks, unless dropping a replaced `T` does.
    #[track_caller]
    pub fn load(&self) -> Arc<T> {
        switch_point();
        self.0.read().into_arc().expect(NEVER_EMPTY)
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
        self.0.write().replace(Some(new)).expect(NEVER_EMPTY)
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
        let mut writer = self.0.write();
        let unchanged = writer.holds(old);
        let _spare = if unchanged {
            writer.replace(Some(new))
        } else {
            Some(new)
        };
        drop(writer);
        unchanged
    }

    /// Returns the value. Never parks.
    pub fn into_inner(mut self) -> Arc<T> {
        self.0.take().expect(NEVER_EMPTY)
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
        f.debug_tuple("Value").field(&self.load()).finish()
    }
}
