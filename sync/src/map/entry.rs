//! One key's place in a map, and the tables that share it.

use std::borrow::Borrow;
use std::mem::{self, ManuallyDrop};
use std::ptr;
use std::sync::Arc;

use hashbrown::HashTable;

use super::link::Link;
use crate::hazard::{Reader, Reclaimer, Seen, Unlinked};
use crate::user_code::{drop_each, outlined};

/// | State | Its value's link is | In the dirty table, if there is one |
/// | --- | --- | --- |
/// | live | full | yes |
/// | deleted | empty | yes |
/// | expunged | sealed | perhaps |
///
/// Anyone may fill a deleted entry: it survives the next promotion, so what they store is not lost.
/// An expunged one is passed over by every look-up, and its key gets a new entry if it comes back.
///
/// Only an expunged entry leaves the map, and whoever expunged it takes out all that has a
/// destructor. So dropping an old table, which falls to its last reader, runs no user's code.
pub(super) struct Entry<K, V> {
    /// Kept so that growing or copying a table runs no user's `Hash`.
    hash: u64,
    key: Key<K>,
    pub(super) value: Link<V>,
}

/// [`Key::IS_INLINE`] says which field it is. A tag would make every entry larger.
union Key<K> {
    inline: ManuallyDrop<K>,
    linked: ManuallyDrop<Link<K>>,
}

enum KeyRef<'a, K> {
    /// It has no destructor, and stays as long as the entry.
    Inline(&'a K),
    /// It goes when it is deleted, so the entry is expunged at once.
    Linked(&'a Link<K>),
}

impl<K> Key<K> {
    const IS_INLINE: bool = !mem::needs_drop::<K>();

    fn new(key: K) -> Self {
        if Self::IS_INLINE {
            let inline = ManuallyDrop::new(key);
            Key { inline }
        } else {
            let linked = ManuallyDrop::new(Link::new(Arc::new(key)));
            Key { linked }
        }
    }

    #[inline]
    fn get(&self) -> KeyRef<'_, K> {
        // SAFETY: that is the field that `new` wrote.
        unsafe {
            match Self::IS_INLINE {
                true => KeyRef::Inline(&self.inline),
                false => KeyRef::Linked(&self.linked),
            }
        }
    }
}

impl<K> Drop for Key<K> {
    fn drop(&mut self) {
        if !Self::IS_INLINE {
            // SAFETY: that is the field that `new` wrote, and it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.linked) };
        }
    }
}

impl<K, V> Entry<K, V> {
    pub(super) const KEEPS_DELETED_KEY: bool = Key::<K>::IS_INLINE;

    pub(super) fn new(hash: u64, key: K, value: Arc<V>) -> Self {
        Entry {
            hash,
            key: Key::new(key),
            value: Link::new(value),
        }
    }

    #[inline]
    fn may_be_for(&self, hash: u64) -> bool {
        self.hash == hash && !self.value.is_sealed()
    }

    #[inline]
    pub(super) fn has_key<Q: Eq + ?Sized>(&self, key: &Q, reader: &mut Reader<'_>) -> bool
    where
        K: Borrow<Q>,
    {
        let is_equal = |own: &K| outlined(|| own.borrow() == key);
        match self.key.get() {
            KeyRef::Inline(own) => is_equal(own),
            KeyRef::Linked(own) => own.read(reader).is_some_and(|own| is_equal(&own)),
        }
    }

    /// Counts references to the key and value, so that no slot is held while they are used.
    pub(super) fn share(&self, reader: &mut Reader<'_>) -> Option<(SharedKey<'_, K>, Arc<V>)> {
        let key = match self.key.get() {
            KeyRef::Inline(key) => SharedKey::Inline(key),
            KeyRef::Linked(key) => SharedKey::Counted(key.read(reader)?.into_arc()),
        };
        Some((key, self.value.read(reader).map(Seen::into_arc)?))
    }

    /// Takes out a key that has a destructor. The entry must be expunged if it has one.
    pub(super) fn take_key<'r>(&self, reclaimer: &'r Reclaimer) -> Option<Unlinked<'r, K>> {
        match self.key.get() {
            KeyRef::Inline(_) => None,
            KeyRef::Linked(key) => key.seal(reclaimer),
        }
    }
}

pub(super) enum SharedKey<'a, K> {
    Inline(&'a K),
    Counted(Arc<K>),
}

impl<K> SharedKey<'_, K> {
    pub(super) fn get(&self) -> &K {
        match self {
            SharedKey::Inline(key) => key,
            SharedKey::Counted(key) => key,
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
    pub(super) fn find<Q: Eq + ?Sized>(
        &self,
        hash: u64,
        key: &Q,
        reader: &mut Reader<'_>,
    ) -> Option<&Entry<K, V>>
    where
        K: Borrow<Q>,
    {
        let is_it = |entry: &Arc<Entry<K, V>>| entry.may_be_for(hash) && entry.has_key(key, reader);
        self.0.find(hash, is_it).map(Arc::as_ref)
    }

    /// The entries whose keys `find` would compare.
    pub(super) fn candidates(&self, hash: u64) -> impl Iterator<Item = &Arc<Entry<K, V>>> {
        (self.0.iter_hash(hash)).filter(move |entry| entry.may_be_for(hash))
    }

    /// A quicker `candidates(hash).next()`.
    #[inline]
    pub(super) fn first_candidate(&self, hash: u64) -> Option<&Arc<Entry<K, V>>> {
        self.0.find(hash, |entry| entry.may_be_for(hash))
    }

    /// The table must not have the entry's key.
    pub(super) fn insert(&mut self, entry: Arc<Entry<K, V>>) {
        self.0.insert_unique(entry.hash, entry, |entry| entry.hash);
    }

    pub(super) fn remove(&mut self, entry: &Entry<K, V>) {
        if let Ok(found) = self.0.find_entry(entry.hash, |it| ptr::eq(&**it, entry)) {
            found.remove();
        }
    }
}

impl<K, V> Drop for Table<K, V> {
    /// A `HashTable` would leak the entries that come after one whose `Drop` panics.
    fn drop(&mut self) {
        if mem::needs_drop::<(K, V)>() {
            drop_each(mem::take(&mut self.0));
        }
    }
}
