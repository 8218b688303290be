//! A concurrent map: hashing, the choice of shard, and the public methods.

mod entry;
mod shard;

use std::borrow::Borrow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use gopark_runtime::plumbing::{checkpoint, random};

use self::entry::IfPresent;
use self::shard::Shard;

/// The same on every machine, so that a seed replays the same order of iteration anywhere.
const SHARDS: usize = 32;

/// A map that goroutines and threads share with no lock of their own: Go's `sync.Map`.
///
/// Loading a key that has been there for a while takes no lock and writes to no shared memory.
/// Every method but [`range`](Self::range) and [`iter`](Self::iter) takes effect atomically.
/// Replacing or deleting a value takes longer the more threads there are, so for keys that are
/// written about as often as they are read, a `Mutex` around a `HashMap` can be faster.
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
/// A value that is replaced or deleted is dropped by the call that did so or, if others are
/// reading it just then, by the last of them. A deleted *key* may be kept until more keys have
/// been added and looked up, or the map is cleared.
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
    all: [Shard<K, V>; SHARDS],
}

impl<K, V> Shards<K, V> {
    #[cold]
    fn new() -> Box<Self> {
        Box::new(Shards {
            seed: random(),
            shared_seed: SharedSeed::from_u64(random()),
            all: std::array::from_fn(|_| Shard::new()),
        })
    }

    #[inline]
    fn locate<Q: Hash + ?Sized>(&self, key: &Q) -> (&Shard<K, V>, u64) {
        let mut hasher = FoldHasher::with_seed(self.seed, &self.shared_seed);
        key.hash(&mut hasher);
        let hash = hasher.finish();
        // The tables use the lowest bits and the top seven.
        (&self.all[(hash >> 48) as usize % SHARDS], hash)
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
        for shard in self.all_shards() {
            let Some(snapshot) = shard.complete_snapshot() else {
                continue;
            };
            for entry in &snapshot.entries {
                if let Some(value) = entry.read().into_arc()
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
        self.all_shards()
            .iter()
            .filter_map(Shard::complete_snapshot)
            .flat_map(|snapshot| Vec::from_iter(snapshot.entries.iter().cloned()))
            .filter_map(|entry| {
                let value = entry.read().get()?.clone();
                Some((entry.key.clone(), value))
            })
    }

    /// Deletes every key. May park.
    #[track_caller]
    pub fn clear(&self) {
        checkpoint();
        Shard::clear_all(self.all_shards());
    }

    fn all_shards(&self) -> &[Shard<K, V>] {
        self.shards.get().map_or(&[], |shards| &shards.all)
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
        let (shard, hash) = self.enter(key)?;
        shard.with_entry(hash, key, |entry| entry.read().get().cloned())
    }

    /// Returns whether the key has a value. May park.
    #[track_caller]
    pub fn contains_key<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let Some((shard, hash)) = self.enter(key) else {
            return false;
        };
        shard.with_entry(hash, key, |entry| Some(entry.read().get().is_some())) == Some(true)
    }

    /// Sets the key's value. May park.
    #[track_caller]
    pub fn store(&self, key: K, value: V) {
        let (shard, hash) = self.enter_to_store(&key);
        shard.put(hash, key, &Arc::new(value), IfPresent::Replace);
    }

    /// Sets the key's value, and returns the one that it had. May park.
    #[track_caller]
    pub fn swap(&self, key: K, value: V) -> Option<V>
    where
        V: Clone,
    {
        let (shard, hash) = self.enter_to_store(&key);
        let old = shard.put(hash, key, &Arc::new(value), IfPresent::Replace);
        old.map(Arc::unwrap_or_clone)
    }

    /// Returns the key's value and `true`, or else stores `value` and returns it and `false`.
    /// May park.
    #[track_caller]
    pub fn load_or_store(&self, key: K, value: V) -> (V, bool)
    where
        V: Clone,
    {
        let (shard, hash) = self.enter_to_store(&key);
        if let Some(present) = shard.load_settled(hash, &key) {
            return (present, true);
        }
        let value = Arc::new(value);
        match shard.put(hash, key, &value, IfPresent::Keep) {
            Some(present) => (Arc::unwrap_or_clone(present), true),
            None => (Arc::unwrap_or_clone(value), false),
        }
    }

    /// Deletes the key. May park.
    #[track_caller]
    pub fn delete<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        if let Some((shard, hash)) = self.enter(key) {
            shard.take(hash, key);
        }
    }

    /// Deletes the key, and returns the value that it had. May park.
    #[track_caller]
    pub fn load_and_delete<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        let (shard, hash) = self.enter(key)?;
        shard.take(hash, key).map(Arc::unwrap_or_clone)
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
        let Some((shard, hash)) = self.enter(key) else {
            return false;
        };
        shard.with_entry(hash, key, |entry| Some(entry.replace_if_equal(old, new))) == Some(true)
    }

    /// Begins a call on one key. `None` if nothing was ever stored.
    #[inline]
    #[track_caller]
    fn enter<Q: Hash + ?Sized>(&self, key: &Q) -> Option<(&Shard<K, V>, u64)> {
        checkpoint();
        Some(self.shards.get()?.locate(key))
    }

    #[inline]
    #[track_caller]
    fn enter_to_store(&self, key: &K) -> (&Shard<K, V>, u64) {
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
