//! A concurrent map: hashing, the choice of shard, and the public methods.

mod entry;
mod link;
mod shard;

use std::borrow::Borrow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use gopark_runtime::plumbing::{checkpoint, random, switch_point};

use self::link::Link;
use self::shard::{Shard, Snapshot};
use crate::hazard::{Reclaimer, Unlinked};
use crate::user_code::{Outlined, on_this_thread, outlined};

/// The same on every machine, so that a seed replays the same order of iteration anywhere.
/// A model takes few steps, on a small stack.
const SHARDS: usize = if cfg!(gopark_loom) { 2 } else { 32 };

/// A map that goroutines and threads share with no lock of their own: Go's `sync.Map`.
///
/// Loading a key that has been there for a while takes no lock and counts no reference.
/// Every method but [`range`](Self::range) and [`iter`](Self::iter) takes effect atomically.
/// Values are returned as clones, so put a large or mutable one in an `Arc`.
///
/// ```
/// use gopark::sync::Map;
///
/// let ports = Map::new();
/// ports.store("http".to_owned(), 80);
/// assert_eq!(ports.load("http"), Some(80));
/// assert_eq!(ports.load_or_store("http".to_owned(), 8080), (80, true));
/// assert!(ports.compare_and_swap("http", &80, 8080));
/// assert_eq!(ports.load_and_delete("http"), Some(8080));
/// ```
///
/// # Keys and values
///
/// Their `Hash`, `Eq`, `Clone` and `Drop` may park, panic or use the map. None of them runs under
/// a lock, so a goroutine that is parked in one keeps no other call waiting.
///
/// # When they are dropped
///
/// A value that is replaced or deleted is dropped by the call that removes it, and so is a deleted
/// key. If other calls are reading it just then, the last of them drops it instead, as with an
/// `Arc`. A `Drop` that panics makes that call panic; [`clear`](Self::clear) first drops the rest.
///
/// ```
/// use std::sync::Arc;
///
/// let (map, session) = (gopark::sync::Map::new(), Arc::new("ada"));
/// map.store(7, session.clone());
/// map.delete(&7);
/// assert_eq!(Arc::strong_count(&session), 1);
/// ```
///
/// A read keeps alive, and may drop, only the key or value that it is comparing, cloning or
/// visiting. If a value's `Drop` takes a lock that you hold while you `load` that very value, store
/// it in an `Arc`: the clone that `load` returns then keeps it alive.
///
/// Where there is no destructor, memory may be freed later. Values of up to 256 bytes go in batches
/// of 128, with about one batch for each core. A deleted key stays until more keys have been added
/// and looked up, or the map is cleared. Removing any other key or value means looking for its
/// readers, which takes longer with more cores, or once many calls have been parked in the map.
///
/// # Hashing and sharing
///
/// Keys are hashed with foldhash under a random seed for each map. That defeats prepared
/// collisions, but not an attacker who can study one map's timing or order at length.
///
/// The map is shared only if its keys and values can be:
///
/// ```compile_fail,E0277
/// fn share(_: impl Sync) {}
/// share(gopark::sync::Map::<u8, std::cell::Cell<u8>>::new());
/// ```
///
/// ```compile_fail,E0277
/// fn send(_: impl Send) {}
/// send(gopark::sync::Map::<std::rc::Rc<u8>, u8>::new());
/// ```
pub struct Map<K, V> {
    /// Made by the first store. Making it neither parks nor runs a user's code.
    shards: OnceLock<Box<Shards<K, V>>>,
}

struct Shards<K, V> {
    seed: u64,
    shared_seed: SharedSeed,
    reclaimer: Reclaimer,
    all: [Shard<K, V>; SHARDS],
}

/// A key's shard, the map's reclaimer, and the key's hash.
type Place<'a, K, V> = (&'a Shard<K, V>, &'a Reclaimer, u64);

impl<K, V> Shards<K, V> {
    #[cold]
    fn new() -> Box<Self> {
        Box::new(Shards {
            seed: random(),
            shared_seed: SharedSeed::from_u64(random()),
            reclaimer: Reclaimer::new(),
            all: std::array::from_fn(|_| Shard::new()),
        })
    }

    #[inline]
    fn locate<Q: Hash + ?Sized>(&self, key: &Q) -> Place<'_, K, V> {
        let mut hasher = FoldHasher::with_seed(self.seed, &self.shared_seed);
        key.hash(&mut hasher);
        let hash = hasher.finish();
        // The tables use the lowest bits and the top seven.
        (
            &self.all[(hash >> 48) as usize % SHARDS],
            &self.reclaimer,
            hash,
        )
    }
}

impl<K, V> Map<K, V> {
    /// Makes an empty map, which allocates nothing yet. Never parks.
    pub const fn new() -> Self {
        Map {
            shards: OnceLock::new(),
        }
    }

    /// Calls `visit` on each key and value, in no fixed order, until it returns `false`. May park.
    ///
    /// No lock is held meanwhile: `visit` may park, and may use the map. No key is visited twice,
    /// and one that is present throughout is visited once. A key that is stored or deleted during
    /// the call may be seen in any state that it had during the call.
    ///
    /// ```
    /// let stock: gopark::sync::Map<_, _> = [("nuts", 0), ("bolts", 7)].into_iter().collect();
    /// stock.range(|item, &count| {
    ///     if count == 0 {
    ///         stock.delete(item);
    ///     }
    ///     true
    /// });
    /// assert_eq!(stock.iter().collect::<Vec<_>>(), [("bolts", 7)]);
    /// ```
    #[track_caller]
    pub fn range(&self, mut visit: impl FnMut(&K, &V) -> bool) {
        checkpoint();
        for (shard, reclaimer, snapshot) in self.snapshots() {
            for entry in snapshot.entries.iter() {
                if shard.visit(reclaimer, entry, &mut visit) == Some(false) {
                    return;
                }
            }
            checkpoint();
        }
    }

    /// Iterates over clones of the keys and values, with the guarantees of
    /// [`range`](Self::range).
    ///
    /// Advancing the iterator never parks, unless a key's or value's own code does. The goroutine
    /// then keeps its thread meanwhile, as under `lock_os_thread`.
    ///
    /// If the body of a loop parks, the rule on thread-locals applies to the whole loop. That
    /// includes a closure for `try_for_each`, or for a search such as `any` after an adapter.
    pub fn iter(&self) -> impl Iterator<Item = (K, V)>
    where
        K: Clone,
        V: Clone,
    {
        Outlined(self.snapshots().flat_map(|(shard, reclaimer, snapshot)| {
            switch_point();
            let entries = Vec::from_iter(snapshot.entries.iter().cloned());
            entries.into_iter().filter_map(|entry| {
                shard.visit(reclaimer, &entry, |key, value| (key.clone(), value.clone()))
            })
        }))
    }

    /// Deletes every key. May park.
    #[track_caller]
    pub fn clear(&self) {
        checkpoint();
        if let Some(shards) = self.shards.get() {
            Shard::clear_all(&shards.all, &shards.reclaimer);
        }
    }

    /// Takes each shard's complete snapshot only when it is reached.
    fn snapshots(&self) -> impl Iterator<Item = (&Shard<K, V>, &Reclaimer, Arc<Snapshot<K, V>>)> {
        self.shards.get().into_iter().flat_map(|shards| {
            let reclaimer = &shards.reclaimer;
            (shards.all.iter())
                .filter_map(move |it| Some((it, reclaimer, it.complete_snapshot(reclaimer)?)))
        })
    }
}

impl<K: Hash + Eq, V> Map<K, V> {
    /// Returns the key's value. May park.
    #[inline]
    #[track_caller]
    pub fn load<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        let (shard, reclaimer, hash) = self.enter(key)?;
        shard.with_entry(reclaimer, hash, key, |entry, reader, _| {
            entry.value.cloned(reader)
        })
    }

    /// Returns whether the key has a value. May park.
    #[track_caller]
    pub fn contains_key<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let Some((shard, reclaimer, hash)) = self.enter(key) else {
            return false;
        };
        shard.with_entry(reclaimer, hash, key, |entry, _, _| {
            Some(entry.value.is_full())
        }) == Some(true)
    }

    /// Sets the key's value. May park.
    #[track_caller]
    pub fn store(&self, key: K, value: V) {
        self.replace(key, value);
    }

    /// Sets the key's value, and returns the one that it had. May park.
    #[track_caller]
    pub fn swap(&self, key: K, value: V) -> Option<V>
    where
        V: Clone,
    {
        self.replace(key, value).map(Unlinked::into_value)
    }

    /// Returns the key's value and `true`, or else stores `value` and returns it and `false`.
    /// May park.
    #[track_caller]
    pub fn load_or_store(&self, key: K, value: V) -> (V, bool)
    where
        V: Clone,
    {
        let (shard, reclaimer, hash) = self.enter_to_store(&key);
        if let Some(present) = shard.load_settled(reclaimer, hash, &key) {
            drop((key, value));
            return (present, true);
        }
        let value = Arc::new(value);
        let present = shard.put(reclaimer, hash, key, value.clone(), Link::fill);
        let loaded = present.is_some();
        let actual = present.unwrap_or_else(|| value.clone());
        drop(value);
        let copy = V::clone(&actual);
        drop(actual);
        (copy, loaded)
    }

    /// Deletes the key. May park.
    #[track_caller]
    pub fn delete<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.take(key);
    }

    /// Deletes the key, and returns the value that it had. May park.
    #[track_caller]
    pub fn load_and_delete<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        self.take(key).map(Unlinked::into_value)
    }

    /// Sets the key's value to `new` if it has one that equals `old`, and returns whether it did.
    /// May park.
    #[track_caller]
    pub fn compare_and_swap<Q: Hash + Eq + ?Sized>(&self, key: &Q, old: &V, new: V) -> bool
    where
        K: Borrow<Q>,
        V: PartialEq,
    {
        let Some((shard, reclaimer, hash)) = self.enter(key) else {
            return false;
        };
        let mut new = Some(Arc::new(new));
        let replaced = shard.with_entry(reclaimer, hash, key, |entry, reader, _| {
            (entry.value).replace_if_equal(old, &mut new, reader, reclaimer)
        });
        replaced.is_some()
    }

    /// Deletes the key if it has a value that equals `old`, and returns whether it did. May park.
    #[track_caller]
    pub fn compare_and_delete<Q: Hash + Eq + ?Sized>(&self, key: &Q, old: &V) -> bool
    where
        K: Borrow<Q>,
        V: PartialEq,
    {
        let Some((shard, reclaimer, hash)) = self.enter(key) else {
            return false;
        };
        let deleted = shard.delete(reclaimer, hash, key, |link, vacancy, reader| {
            link.take_if_equal(old, vacancy, reader, reclaimer)
        });
        deleted.is_some()
    }

    #[track_caller]
    fn take<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Unlinked<'_, V>>
    where
        K: Borrow<Q>,
    {
        let (shard, reclaimer, hash) = self.enter(key)?;
        shard.delete(reclaimer, hash, key, |link, vacancy, _| {
            link.take(vacancy, reclaimer)
        })
    }

    #[track_caller]
    fn replace(&self, key: K, value: V) -> Option<Unlinked<'_, V>> {
        let (shard, reclaimer, hash) = self.enter_to_store(&key);
        shard.put(reclaimer, hash, key, Arc::new(value), |link, new, _| {
            link.replace(new, reclaimer)
        })
    }

    /// Begins a call on one key. `None` if nothing was ever stored.
    #[inline]
    #[track_caller]
    fn enter<Q: Hash + ?Sized>(&self, key: &Q) -> Option<Place<'_, K, V>> {
        checkpoint();
        Some(self.shards.get()?.locate(key))
    }

    #[inline]
    #[track_caller]
    fn enter_to_store(&self, key: &K) -> Place<'_, K, V> {
        checkpoint();
        self.shards.get_or_init(Shards::new).locate(key)
    }
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Map::new()
    }
}

impl<K: Hash + Eq, V> Extend<(K, V)> for Map<K, V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, pairs: I) {
        let mut pairs = pairs.into_iter();
        while let Some((key, value)) = outlined(|| pairs.next()) {
            outlined(|| self.store(key, value));
        }
    }
}

impl<K: Hash + Eq, V> FromIterator<(K, V)> for Map<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let mut map = Map::new();
        map.extend(pairs);
        map
    }
}

/// Never parks, unless a key's or value's own code does. The goroutine then keeps its thread
/// meanwhile, as `println!` needs.
impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Map<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut entries = f.debug_map();
        // Whoever checks their `Debug` for parks cannot know that we may run their `Drop` too.
        on_this_thread(|| {
            for (shard, reclaimer, snapshot) in self.snapshots() {
                for entry in snapshot.entries.iter() {
                    shard.visit(reclaimer, entry, |key, value| _ = entries.entry(key, value));
                }
            }
        });
        entries.finish()
    }
}
