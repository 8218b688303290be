//! A cache of reusable items.

mod factory;
mod inner;
mod list;
mod private;

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::panic::Location;
use std::sync::{Arc, OnceLock};

use self::factory::Factory;
use self::inner::Inner;
use crate::user_code::drop_each;

/// A cache of items that are costly to make and can be used again: Go's `sync.Pool`.
///
/// Each P keeps items of its own and takes another's only when it has none, so goroutines on
/// different Ps do not contend. As in Go, each P has one item that no other can take. One pool can
/// serve plain threads and several runtimes. An item comes back as it was put: resetting it is up
/// to the caller.
///
/// ```
/// use gopark::sync::Pool;
/// use std::fmt::Write;
///
/// static LINES: Pool<String> = Pool::new(|| String::with_capacity(1024));
///
/// let mut line = LINES.get();
/// line.clear();
/// write!(line, "{} items", 3).unwrap();
/// assert_eq!(line, "3 items");
/// LINES.put(line);
/// ```
///
/// # Ageing
///
/// Go empties pools as it collects garbage. Here a timer ticks once a second while the pool has
/// items. An unused item survives one tick and is dropped at the second, so after one to two
/// seconds. That happens in a goroutine of its own, or on a thread of its own if a plain thread
/// started the timer. The timer does not hide a deadlock. If its runtime is dropped, the items
/// stay until one is next put or taken, which starts it again. Dropping the pool drops its items.
///
/// Items move between threads, so they must be `Send`. They need not be `Sync`.
///
/// ```compile_fail,E0277
/// let pool = gopark::sync::Pool::new(|| std::rc::Rc::new(0));
/// ```
pub struct Pool<T> {
    /// Made by the first `put`. Making it neither parks nor runs a user's code.
    inner: OnceLock<Arc<Inner<T>>>,
    factory: Factory<T>,
}

impl<T: Send + 'static> Pool<T> {
    /// Makes an empty pool, which calls `make` when it has no item to give. Never parks.
    ///
    /// `make` may capture up to 64 bytes. The compiler refuses a larger one: pass it in a `Box`.
    ///
    /// ```compile_fail,E0080
    /// let template = [7u8; 100];
    /// let pool = gopark::sync::Pool::new(move || template.to_vec());
    /// ```
    ///
    /// ```
    /// let template = [7u8; 100];
    /// let pool = gopark::sync::Pool::new(Box::new(move || template.to_vec()));
    /// assert_eq!(pool.get(), template);
    /// ```
    pub const fn new(make: impl Fn() -> T + Send + Sync + 'static) -> Self {
        Pool {
            inner: OnceLock::new(),
            factory: Factory::new(make),
        }
    }

    /// Takes any item out of the pool, or makes one. Never parks, unless making one does.
    #[inline]
    #[track_caller]
    pub fn get(&self) -> T {
        match self.try_get() {
            Some(item) => item,
            None => self.factory.make(),
        }
    }

    /// Takes any item out of the pool, like Go's `Get` with no `New`. Never parks.
    ///
    /// It misses the item that each other P keeps to itself, and may miss one that is being moved.
    #[inline]
    #[track_caller]
    pub fn try_get(&self) -> Option<T> {
        self.inner.get()?.take(Location::caller())
    }

    /// Adds an item to the pool. Never parks.
    #[inline]
    #[track_caller]
    pub fn put(&self, item: T) {
        let inner = self.inner.get_or_init(Inner::new);
        inner.put(item, Location::caller());
    }

    /// Like [`get`](Self::get), but the item goes back when the guard is dropped, as with
    /// `defer pool.Put(item)`. Never parks, unless making an item does.
    ///
    /// ```
    /// let pool = gopark::sync::Pool::new(Vec::new);
    /// pool.guard().push(1);
    /// assert_eq!(pool.get(), [1]);
    /// ```
    #[inline]
    #[track_caller]
    pub fn guard(&self) -> PoolGuard<'_, T> {
        PoolGuard {
            pool: self,
            item: Some(self.get()),
        }
    }
}

impl<T> Drop for Pool<T> {
    fn drop(&mut self) {
        if let Some(inner) = self.inner.get() {
            // SAFETY: only calls that borrow the pool put and take items.
            drop_each(unsafe { inner.drain() });
        }
    }
}

impl<T: Default + Send + 'static> Default for Pool<T> {
    fn default() -> Self {
        Pool::new(T::default)
    }
}

impl<T> fmt::Debug for Pool<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").finish_non_exhaustive()
    }
}

/// An item that goes back to its [`Pool`] when this is dropped. Dropping it never parks.
#[must_use = "the item goes straight back to the pool if the guard is not kept"]
pub struct PoolGuard<'a, T: Send + 'static> {
    pool: &'a Pool<T>,
    /// `None` only while the guard is being consumed.
    item: Option<T>,
}

const HELD: &str = "a guard holds its item until it is consumed";

impl<T: Send + 'static> PoolGuard<'_, T> {
    /// Keeps the item out of the pool, say because it has grown too large. Never parks.
    pub fn into_inner(mut guard: Self) -> T {
        guard.item.take().expect(HELD)
    }
}

impl<T: Send + 'static> Deref for PoolGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.item.as_ref().expect(HELD)
    }
}

impl<T: Send + 'static> DerefMut for PoolGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.item.as_mut().expect(HELD)
    }
}

impl<T: Send + 'static> Drop for PoolGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(item) = self.item.take() {
            self.pool.put(item);
        }
    }
}

impl<T: fmt::Debug + Send + 'static> fmt::Debug for PoolGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
