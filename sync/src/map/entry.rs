//! One key's place in a map, shared by the read-only and the dirty table.

use std::borrow::Borrow;
use std::sync::Arc;

use crate::published::{Lease, Published};

/// | State | Has a value | In the dirty table, if there is one |
/// | --- | --- | --- |
/// | `Live` | yes | yes |
/// | `Deleted` | no | yes |
/// | `Expunged` | no | no |
///
/// An entry enters and leaves `Expunged` only under its shard's mutex. Anyone may make the other
/// changes: the entry survives the next promotion, so what they store is not lost.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Live,
    Deleted,
    Expunged,
}

pub(super) struct Entry<K, V> {
    /// Kept so that growing or copying a table runs no user's `Hash`.
    pub(super) hash: u64,
    pub(super) key: K,
    value: Published<V, State>,
}

/// What a write does if the key has a value already.
#[derive(Clone, Copy)]
pub(super) enum IfPresent {
    Replace,
    Keep,
}

/// An entry refused a write, which must be made again under the shard's mutex.
pub(super) struct Expunged;

impl<K, V> Entry<K, V> {
    pub(super) fn new(hash: u64, key: K, value: Arc<V>) -> Self {
        Entry {
            hash,
            key,
            value: Published::new(Some(value), State::Live),
        }
    }

    #[inline]
    pub(super) fn is_for<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.hash == hash && self.key.borrow() == key
    }

    #[inline]
    pub(super) fn read(&self) -> Lease<'_, V> {
        self.value.read()
    }

    /// Returns the value that was there before. Runs no user's code.
    pub(super) fn put(&self, new: &Arc<V>, mode: IfPresent) -> Result<Option<Arc<V>>, Expunged> {
        let mut writer = self.value.write();
        match (*writer.state, mode) {
            (State::Expunged, _) => Err(Expunged),
            (State::Live, IfPresent::Keep) => Ok(self.value.read().into_arc()),
            (State::Live, IfPresent::Replace) | (State::Deleted, _) => {
                *writer.state = State::Live;
                Ok(writer.replace(Some(new.clone())))
            }
        }
    }

    /// Deletes the value and returns it. Runs no user's code.
    pub(super) fn take(&self) -> Option<Arc<V>> {
        let mut writer = self.value.write();
        if *writer.state != State::Live {
            return None;
        }
        *writer.state = State::Deleted;
        writer.replace(None)
    }

    /// A faster [`take`](Self::take), for an entry that is about to be dropped.
    pub(super) fn take_unshared(&mut self) -> Option<Arc<V>> {
        self.value.take()
    }

    /// Replaces or deletes the value if it equals `old`.
    pub(super) fn replace_if_equal(&self, old: &V, new: Option<V>) -> bool
    where
        V: PartialEq,
    {
        let mut seen = self.read();
        if seen.get() != Some(old) {
            return false;
        }
        let new = new.map(Arc::new);
        // The comparison is the user's, so it runs outside the writer's turn. The lease keeps the
        // address of what was compared from being reused meanwhile.
        loop {
            let mut writer = self.value.write();
            if seen.get().is_some_and(|seen| writer.holds(seen)) {
                if new.is_none() {
                    *writer.state = State::Deleted;
                }
                let _replaced = writer.replace(new);
                drop(writer);
                return true;
            }
            drop(writer);
            seen = self.read();
            if seen.get() != Some(old) {
                return false;
            }
        }
    }

    /// Expunges the entry unless it is live, and returns whether it is expunged.
    pub(super) fn expunge(&self) -> bool {
        let mut writer = self.value.write();
        if *writer.state == State::Deleted {
            *writer.state = State::Expunged;
        }
        *writer.state == State::Expunged
    }

    /// Makes an expunged entry writable again, once it is back in the dirty table.
    pub(super) fn revive(&self) {
        *self.value.write().state = State::Deleted;
    }
}
