//! A concurrent map: hashing, the choice of shard, and the public methods.

mod entry;
mod link;
mod reclaim;
mod shard;

use std::borrow::Borrow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use gopark_runtime::plumbing::{checkpoint, random};

use self::link::{Link, Unlinked};
use self::reclaim::Reclaimer;
use self::shard::{Shard, Snapshot};

/// The same on every machine, so that a seed replays the same order of iteration anywhere.
const SHARDS: usize = 32;

/// A map that goroutines and threads share with no lock of their own: Go's `sync.Map`.
///
/// Loading a key that has been there for a while takes no lock and writes to no shared memory.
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
/// Their `Hash`, `Eq`, `Clone` and `Drop` may park or panic. All but a key's `Eq` and `Borrow`
/// may also use the map.
///
/// A goroutine that parks in `Eq` or `Clone` keeps its thread meanwhile, as under
/// `lock_os_thread`, and that thread counts towards the runtime's `max_threads`.
///
/// # When they are dropped
///
/// Each is dropped once, with the map at the latest. Readers take no lock, so a value that is
/// replaced or deleted may not be dropped at once. Each thread that writes to the map collects up
/// to 256 such values, or 1,024 if they have no destructor. They are dropped together, by some
/// call on the map, once the reads that were under way have ended: a read that is parked in `Eq`
/// or `Clone` holds all of them up. If a `Drop` panics, so does that call, after dropping the rest.
///
/// So **close a connection or a file when you delete it**, as in Go, rather than leave that to
/// its `Drop`. A deleted *key* may be kept until more keys have been added and looked up, or the
/// map is cleared.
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
            reclaimer: Reclaimer::for_values::<V>(),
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
        let Some(shards) = self.shards.get() else {
            return;
        };
        let reclaimer = &shards.reclaimer;
        for shard in &shards.all {
            let Some(snapshot) = shard.complete_snapshot(reclaimer) else {
                continue;
            };
            for entry in snapshot.entries.iter() {
                if let Some(value) = entry.value.share(reclaimer)
                    && !visit(&entry.key, &value)
                {
                    return;
                }
            }
        }
    }

    /// Iterates over clones of the keys and values, with the guarantees of
    /// [`range`](Self::range). Advancing the iterator may park.
    pub fn iter(&self) -> impl Iterator<Item = (K, V)>
    where
        K: Clone,
        V: Clone,
    {
        self.snapshots().flat_map(|(snapshot, reclaimer)| {
            let entries = Vec::from_iter(snapshot.entries.iter().cloned());
            entries.into_iter().filter_map(|entry| {
                let value = entry.value.share(reclaimer)?;
                let pair = (entry.key.clone(), V::clone(&value));
                drop((value, entry));
                Some(pair)
            })
        })
    }

    /// Deletes every key. May park.
    #[track_caller]
    pub fn clear(&self) {
        checkpoint();
        if let Some(shards) = self.shards.get() {
            Shard::clear_all(&shards.all, &shards.reclaimer);
        }
    }

    /// Takes each shard's complete snapshot only when it is reached. That may park.
    fn snapshots(&self) -> impl Iterator<Item = (Arc<Snapshot<K, V>>, &Reclaimer)> {
        self.shards.get().into_iter().flat_map(|shards| {
            let reclaimer = &shards.reclaimer;
            (shards.all.iter())
                .filter_map(move |shard| Some((shard.complete_snapshot(reclaimer)?, reclaimer)))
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
        shard.with_entry(reclaimer, hash, key, |entry, guard| {
            entry.value.get(guard).cloned()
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
        shard.with_entry(reclaimer, hash, key, |entry, _| Some(entry.value.is_full())) == Some(true)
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
        if let Some((shard, reclaimer, hash)) = self.enter(key) {
            shard.take(reclaimer, hash, key);
        }
    }

    /// Deletes the key, and returns the value that it had. May park.
    #[track_caller]
    pub fn load_and_delete<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        let (shard, reclaimer, hash) = self.enter(key)?;
        shard.take(reclaimer, hash, key).map(Unlinked::into_value)
    }

    /// Sets the key's value to `new` if it has one that equals `old`, and returns whether it did.
    /// May park.
    #[track_caller]
    pub fn compare_and_swap<Q: Hash + Eq + ?Sized>(&self, key: &Q, old: &V, new: V) -> bool
    where
        K: Borrow<Q>,
        V: PartialEq,
    {
        self.replace_if_equal(key, old, Some(new))
    }

    /// Deletes the key if it has a value that equals `old`, and returns whether it did. May park.
    #[track_caller]
    pub fn compare_and_delete<Q: Hash + Eq + ?Sized>(&self, key: &Q, old: &V) -> bool
    where
        K: Borrow<Q>,
        V: PartialEq,
    {
        self.replace_if_equal(key, old, None)
    }

    #[track_caller]
    fn replace_if_equal<Q: Hash + Eq + ?Sized>(&self, key: &Q, old: &V, new: Option<V>) -> bool
    where
        K: Borrow<Q>,
        V: PartialEq,
    {
        let Some((shard, reclaimer, hash)) = self.enter(key) else {
            return false;
        };
        let mut new = new.map(Arc::new);
        let replaced = shard.with_entry(reclaimer, hash, key, |entry, guard| {
            entry.replace_if_equal(old, &mut new, guard, reclaimer)
        });
        replaced.is_some()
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
        for (key, value) in pairs {
            self.store(key, value);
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

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Map<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut entries = f.debug_map();
        self.range(|key, value| {
            entries.entry(key, value);
            true
        });
        entries.finish()
    }
}
