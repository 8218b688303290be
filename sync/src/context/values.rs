//! The values of a context: an immutable list that children share and extend.

use std::any::Any;
use std::sync::Arc;

#[derive(Clone, Default)]
pub(super) struct Values(Option<Arc<Entry>>);

struct Entry {
    value: Box<dyn Any + Send + Sync>,
    earlier: Values,
}

impl Values {
    pub(super) const NONE: Self = Self(None);

    pub(super) fn with(&self, value: impl Any + Send + Sync) -> Self {
        let (value, earlier) = (Box::new(value), self.clone());
        Self(Some(Arc::new(Entry { value, earlier })))
    }

    /// The same values behind a reference count of their own.
    pub(super) fn fork(&self) -> Self {
        struct Spacer;
        self.0.as_ref().map_or(Self::NONE, |_| self.with(Spacer))
    }

    pub(super) fn find<T: Any>(&self) -> Option<&T> {
        std::iter::successors(self.0.as_deref(), |entry| entry.earlier.0.as_deref())
            .find_map(|entry| entry.value.downcast_ref())
    }
}

/// A loop, since the list can be too long to drop by recursion.
impl Drop for Values {
    #[inline]
    fn drop(&mut self) {
        while let Some(Entry { value, mut earlier }) = self.0.take().and_then(Arc::into_inner) {
            // Should the value's destructor panic, `earlier` still owns the rest.
            drop(value);
            self.0 = earlier.0.take();
        }
    }
}
