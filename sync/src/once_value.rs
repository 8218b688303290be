//! A value that is computed on first use.

use std::any::Any;
use std::fmt;
use std::panic;
use std::sync::OnceLock;

use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::{catch_panic, checkpoint};

use crate::Once;

/// A value that is computed once, by the first caller that needs it: Go's `sync.OnceValue`.
///
/// It is also `OnceFunc`, with `()` for `T`, and `OnceValues`, with a tuple or a `Result`. Unlike
/// with [`std::sync::LazyLock`], callers that arrive meanwhile park instead of blocking their
/// threads.
///
/// ```
/// use gopark::sync::OnceValue;
///
/// static SQUARES: OnceValue<Vec<u32>> = OnceValue::new(|| (0..10).map(|n| n * n).collect());
/// assert_eq!(SQUARES.get()[7], 49);
/// ```
///
/// It is shared only if its value can be:
///
/// ```compile_fail,E0277
/// fn share(_: impl Sync) {}
/// share(gopark::sync::OnceValue::<_, _>::new(|| std::cell::Cell::new(0)));
/// ```
pub struct OnceValue<T, F = fn() -> T> {
    once: Once,
    compute: Lock<Option<F>>,
    /// Set inside `once`, so nobody ever waits on this cell.
    outcome: OnceLock<Result<T, Failure>>,
}

/// As much of a panic as can be raised again: a payload cannot be cloned unless its type is known.
enum Failure {
    Literal(&'static str),
    Formatted(String),
}

impl<T, F: FnOnce() -> T> OnceValue<T, F> {
    /// Makes a value that `compute` will produce. Never parks.
    pub const fn new(compute: F) -> Self {
        OnceValue {
            once: Once::new(),
            compute: Lock::new(Some(compute)),
            outcome: OnceLock::new(),
        }
    }

    /// Returns the value, computing it if this is the first call. May park.
    ///
    /// Calling it from the function itself deadlocks.
    ///
    /// # Panics
    ///
    /// If the function panics, so does this call and every later one, with the same message. A
    /// payload that is not a string reaches only the first caller. Also if the function was parked
    /// when its runtime was dropped.
    #[inline]
    #[track_caller]
    pub fn get(&self) -> &T {
        checkpoint();
        match self.try_get() {
            Some(value) => value,
            None => self.get_slow(),
        }
    }

    #[cold]
    #[track_caller]
    fn get_slow(&self) -> &T {
        let mut own_panic = None;
        self.once.call_once(|| {
            let compute = self.compute.lock().take();
            let outcome = match compute {
                Some(compute) => catch_panic(compute)
                    .map_err(|caught| Failure::of(&*own_panic.insert(caught).payload)),
                None => Err(Failure::Literal(
                    "the function of this OnceValue never ended: its runtime was dropped",
                )),
            };
            self.outcome.get_or_init(|| outcome);
        });
        if let Some(caught) = own_panic {
            panic::resume_unwind(caught.payload);
        }
        match self.outcome.get().expect("`once` has set the outcome") {
            Ok(value) => value,
            Err(Failure::Literal(message)) => panic::panic_any(*message),
            Err(Failure::Formatted(message)) => panic::panic_any(message.clone()),
        }
    }
}

impl<T, F> OnceValue<T, F> {
    /// Returns the value if it has been computed. Never parks.
    #[inline]
    pub fn try_get(&self) -> Option<&T> {
        self.outcome.get()?.as_ref().ok()
    }
}

impl Failure {
    fn of(payload: &(dyn Any + Send)) -> Failure {
        if let Some(message) = payload.downcast_ref::<String>() {
            return Failure::Formatted(message.clone());
        }
        Failure::Literal(payload.downcast_ref().copied().unwrap_or(
            "the function of this OnceValue panicked in an earlier call, and is never run again",
        ))
    }
}

impl<T: Default> Default for OnceValue<T> {
    fn default() -> Self {
        OnceValue::new(T::default)
    }
}

impl<T: fmt::Debug, F> fmt::Debug for OnceValue<T, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut tuple = f.debug_tuple("OnceValue");
        match self.outcome.get() {
            Some(Ok(value)) => tuple.field(value),
            Some(Err(_)) => tuple.field(&format_args!("<panicked>")),
            None => tuple.field(&format_args!("<not computed>")),
        };
        tuple.finish()
    }
}
