//! Room for the state that a later floor keeps with a runtime or a goroutine.

use std::any::Any;
use std::sync::OnceLock;

/// At most one value of each type. `E` is `dyn Any`, with `Send + Sync` if threads share it.
pub(crate) struct Extensions<E: ?Sized>(OnceLock<(Box<E>, Box<Self>)>);

/// A type-erased `T`.
pub(crate) trait Erased<T> {
    fn new(value: T) -> Box<Self>;
    fn get(&self) -> Option<&T>;
}

impl<T: Any> Erased<T> for dyn Any {
    fn new(value: T) -> Box<Self> {
        Box::new(value)
    }

    fn get(&self) -> Option<&T> {
        self.downcast_ref()
    }
}

impl<T: Any + Send + Sync> Erased<T> for dyn Any + Send + Sync {
    fn new(value: T) -> Box<Self> {
        Box::new(value)
    }

    fn get(&self) -> Option<&T> {
        self.downcast_ref()
    }
}

impl<E: ?Sized> Default for Extensions<E> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<E: ?Sized> Extensions<E> {
    pub(crate) fn get<T>(&self) -> Option<&T>
    where
        E: Erased<T>,
    {
        let (first, rest) = self.0.get()?;
        E::get(first).or_else(|| rest.get())
    }

    pub(crate) fn get_or_default<T: Default>(&self) -> &T
    where
        E: Erased<T>,
    {
        let (first, rest) = self
            .0
            .get_or_init(|| (E::new(T::default()), Box::default()));
        E::get(first).unwrap_or_else(|| rest.get_or_default())
    }
}
