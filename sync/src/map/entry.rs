//! One key's place in a map, and the tables that share it.

use std::borrow::Borrow;
use std::sync::Arc;

use hashbrown::HashTable;

use super::link::{Link, Unlinked};
use super::reclaim::{Guard, Reclaimer, drop_each};

/// | State | Its link is | In the dirty table, if there is one |
/// | --- | --- | --- |
/// | live | full | yes |
/// | deleted | empty | yes |
/// | expunged | sealed | no |
///
/// An entry is expunged and revived only under its shard's mutex. Anyone may make the other
/// changes: the entry survives the next promotion, so what they store is not lost.
pub(super) struct Entry<K, V> {
    /// Kept so that growing or copying a table runs no user's `Hash`.
    hash: u64,
    pub(super) key: K,
    pub(super) value: Link<V>,
}

impl<K, V> Entry<K, V> {
    pub(super) fn new(hash: u64, key: K, value: Arc<V>) -> Self {
        Entry {
            hash,
            key,
            value: Link::new(Some(value)),
        }
    }

    #[inline]
    fn is_for<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.hash == hash && self.key.borrow() == key
    }

    /// If the value equals `old`, moves `new` into its place and returns it.
    pub(super) fn replace_if_equal<'r>(
        &self,
        old: &V,
        new: &mut Option<Arc<V>>,
        guard: &Guard<'_>,
        reclaimer: &'r Reclaimer,
    ) -> Option<Unlinked<'r, V>>
    where
        V: PartialEq,
    {
        loop {
            let seen = self.value.read(guard).filter(|seen| seen.get() == old)?;
            if let Some(replaced) = self.value.replace_seen(&seen, new, reclaimer) {
                return Some(replaced);
            }
        }
    }
}

pub(super) struct Table<K, V>(HashTable<Arc<Entry<K, V>>>);

impl<K, V> Table<K, V> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Table(HashTable::with_capacity(capacity))
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Arc<Entry<K, V>>> {
        self.0.iter()
    }

    #[inline]
    pub(super) fn find<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<&Arc<Entry<K, V>>>
    where
        K: Borrow<Q>,
    {
        self.0.find(hash, |entry| entry.is_for(hash, key))
    }

    /// The table must not have the entry's key.
    pub(super) fn insert(&mut self, entry: Arc<Entry<K, V>>) {
        self.0.insert_unique(entry.hash, entry, |entry| entry.hash);
    }

    pub(super) fn remove<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q) -> Option<Arc<Entry<K, V>>>
    where
        K: Borrow<Q>,
    {
        let found = self.0.find_entry(hash, |entry| entry.is_for(hash, key));
        Some(found.ok()?.remove().0)
    }
}

impl<K, V> Drop for Table<K, V> {
    /// A `HashTable` would leak the entries that come after one whose `Drop` panics.
    fn drop(&mut self) {
        drop_each(std::mem::take(&mut self.0).into_iter());
    }
}
