//! Variables that each goroutine has its own copy of.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::{fmt, ptr};

use crate::ground::panic::{Payload, discard};
use crate::sched::goroutine::{Extras, Goroutine};
use crate::sched::machine;

/// Declares variables as [`thread_local!`] does, with a copy for each goroutine.
///
/// Each is a [`LocalKey`](crate::goroutine::LocalKey). A copy is made at its first use and follows
/// its goroutine from thread to thread. Copies are dropped in reverse order when the goroutine
/// ends, before `join` returns, and their destructors may park. A plain thread gets a copy too.
///
/// ```
/// use std::cell::Cell;
///
/// gopark::goroutine_local!(static DEPTH: Cell<u32> = Cell::new(0));
///
/// # gopark::synctest::run(|| {
/// DEPTH.set(7);
/// assert_eq!(gopark::go!(|| DEPTH.get()).join().unwrap(), 0);
/// assert_eq!(DEPTH.with(Cell::get), 7);
/// # });
/// ```
#[macro_export]
macro_rules! goroutine_local {
    ($($(#[$attribute:meta])* $visibility:vis static $name:ident: $type:ty = $init:expr);* $(;)?) => {$(
        $(#[$attribute])*
        $visibility static $name: $crate::goroutine::LocalKey<$type> =
            $crate::plumbing::local_key(|| $init);
    )*};
}

/// A variable that [`goroutine_local!`](crate::goroutine_local) declared.
///
/// No method parks, unless the initialiser, a closure or a destructor that it calls does.
pub struct LocalKey<T: 'static> {
    init: fn() -> T,
}

/// For `goroutine_local!`.
pub const fn local_key<T>(init: fn() -> T) -> LocalKey<T> {
    LocalKey { init }
}

/// The error of [`LocalKey::try_with`]: the variable is being dropped, or has been.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccessError;

impl fmt::Display for AccessError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a goroutine-local was used during or after its destruction: use `try_with` in destructors")
    }
}

impl std::error::Error for AccessError {}

/// One goroutine's copies by the address of their key, the oldest first. A destroyed one is `None`.
#[derive(Default)]
struct Locals(Vec<(usize, Option<Rc<dyn Any>>)>);

/// A goroutine's extension, which another thread may drop.
#[derive(Default)]
struct GoroutineLocals(RefCell<Locals>);

impl Drop for GoroutineLocals {
    /// Only a destructor that ran after the goroutine's last clean-up can have left a value, and
    /// that need not be `Send`.
    fn drop(&mut self) {
        self.0.get_mut().0.drain(..).for_each(std::mem::forget);
    }
}

impl Locals {
    fn find(&self, key: usize) -> Option<Result<Rc<dyn Any>, AccessError>> {
        let (_, value) = self.0.iter().find(|(known, _)| *known == key)?;
        Some(value.clone().ok_or(AccessError))
    }
}

#[inline(never)]
fn with_locals<R>(f: impl FnOnce(&mut Locals) -> R) -> Result<R, AccessError> {
    thread_local!(static OF_THREAD: RefCell<Locals> = RefCell::default());
    machine::with_goroutine(|record| match record {
        Some(record) => {
            let GoroutineLocals(locals) = record.extras_or_default().extensions.get_or_default();
            Ok(f(&mut locals.borrow_mut()))
        }
        None => OF_THREAD
            .try_with(|locals| f(&mut locals.borrow_mut()))
            .or(Err(AccessError)),
    })
}

/// Drops the calling goroutine's copies. Returns the first panic of a destructor.
#[inline]
pub(super) fn destroy(record: &Goroutine) -> Option<Payload> {
    destroy_all(record.extras()?)
}

#[inline(never)]
fn destroy_all(extras: &Extras) -> Option<Payload> {
    let GoroutineLocals(locals) = extras.extensions.get()?;
    let take_newest = || {
        locals
            .borrow_mut()
            .0
            .iter_mut()
            .rev()
            .find_map(|(_, value)| value.take())
    };
    let mut first = None;
    while let Some(value) = take_newest() {
        match catch_unwind(AssertUnwindSafe(|| drop(value))) {
            Err(payload) if first.is_none() => first = Some(payload),
            Err(payload) => discard(payload),
            Ok(()) => {}
        }
    }
    first
}

impl<T: 'static> LocalKey<T> {
    /// Calls `f` with the caller's copy.
    ///
    /// # Panics
    /// If the copy is being dropped, or has been.
    #[track_caller]
    pub fn with<R>(&'static self, f: impl FnOnce(&T) -> R) -> R {
        match self.try_with(f) {
            Ok(result) => result,
            Err(error) => panic!("{error}"),
        }
    }

    /// Calls `f` with the caller's copy.
    ///
    /// # Errors
    /// If the copy is being dropped, or has been.
    pub fn try_with<R>(&'static self, f: impl FnOnce(&T) -> R) -> Result<R, AccessError> {
        let key = ptr::from_ref(self).addr();
        let value = match with_locals(|locals| locals.find(key))? {
            Some(known) => known?,
            None => {
                let fresh: Rc<dyn Any> = Rc::new((self.init)());
                // The initialiser may have used the variable itself.
                with_locals(|locals| {
                    locals.find(key).unwrap_or_else(|| {
                        locals.0.push((key, Some(Rc::clone(&fresh))));
                        Ok(Rc::clone(&fresh))
                    })
                })??
            }
        };
        Ok(f(value.downcast_ref().expect("a key has one type")))
    }
}

impl<T: 'static> LocalKey<Cell<T>> {
    /// A copy of the value.
    #[track_caller]
    pub fn get(&'static self) -> T
    where
        T: Copy,
    {
        self.with(Cell::get)
    }

    /// Sets the value.
    #[track_caller]
    pub fn set(&'static self, value: T) {
        self.with(|cell| cell.set(value));
    }

    /// Sets the value, and returns the old one.
    #[track_caller]
    pub fn replace(&'static self, value: T) -> T {
        self.with(|cell| cell.replace(value))
    }

    /// Takes the value, and leaves the default.
    #[track_caller]
    pub fn take(&'static self) -> T
    where
        T: Default,
    {
        self.with(Cell::take)
    }
}

impl<T: 'static> LocalKey<RefCell<T>> {
    /// Calls `f` with the value borrowed.
    #[track_caller]
    pub fn with_borrow<R>(&'static self, f: impl FnOnce(&T) -> R) -> R {
        self.with(|cell| f(&cell.borrow()))
    }

    /// Calls `f` with the value borrowed mutably.
    #[track_caller]
    pub fn with_borrow_mut<R>(&'static self, f: impl FnOnce(&mut T) -> R) -> R {
        self.with(|cell| f(&mut cell.borrow_mut()))
    }

    /// Sets the value.
    #[track_caller]
    pub fn set(&'static self, value: T) {
        self.replace(value);
    }

    /// Sets the value, and returns the old one.
    #[track_caller]
    pub fn replace(&'static self, value: T) -> T {
        self.with(|cell| cell.replace(value))
    }

    /// Takes the value, and leaves the default.
    #[track_caller]
    pub fn take(&'static self) -> T
    where
        T: Default,
    {
        self.with(RefCell::take)
    }
}

impl<T: 'static> fmt::Debug for LocalKey<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalKey").finish_non_exhaustive()
    }
}
