//! Go's classic `sync.Map`, for the keys of one shard.
//!
//! A *snapshot* is a table of entries that never changes, and is read with no lock. A key that it
//! lacks goes into the *dirty* table, under the mutex, and the snapshot is marked *amended* so
//! that those who miss in it know to look there. The dirty table starts as a copy of the
//! snapshot's live entries. Once look-ups have gone to it as often as it has entries, they have
//! paid for the next copy, and it is *promoted* to be the snapshot.
//!
//! A caller may be using a snapshot that has since been replaced. That is harmless: it was amended
//! before it was promoted away, so a miss still leads to the mutex, and each of its entries is
//! either in the new snapshot too or expunged, which refuses writes.
//!
//! The only user's code that runs under the mutex is the comparison of keys, before anything is
//! changed. Keys and values are dropped after it is unlocked, so their `Drop` may use the map.

use std::borrow::Borrow;
use std::sync::Arc;

use gopark_runtime::plumbing::shim::{AtomicBool, Ordering};
use hashbrown::HashTable;

use super::entry::{Entry, Expunged, IfPresent};
use crate::Mutex;
use crate::published::Published;

/// A promotion has a fixed cost too. Without this floor, a small shard whose keys come and go
/// would be promoted at every look-up.
const MIN_MISSES: usize = 32;

type Table<K, V> = HashTable<Arc<Entry<K, V>>>;

pub(super) struct Snapshot<K, V> {
    pub(super) entries: Table<K, V>,
    /// Set at most once, under the mutex.
    amended: AtomicBool,
}

/// The halves are a cache line apart, so that locking the mutex does not disturb readers.
#[repr(C, align(64))]
pub(super) struct Shard<K, V> {
    locked: Mutex<Locked<K, V>>,
    /// `None` until the first key arrives.
    snapshot: Line<Published<Snapshot<K, V>>>,
}

#[repr(align(64))]
struct Line<T>(T);

struct Locked<K, V> {
    /// The same as `Shard::snapshot`.
    snapshot: Option<Arc<Snapshot<K, V>>>,
    /// `Some` exactly when the snapshot is amended.
    dirty: Option<Table<K, V>>,
    misses: usize,
}

/// A snapshot that has been replaced, to be dropped once the mutex is unlocked.
type Retired<K, V> = Option<Arc<Snapshot<K, V>>>;

/// What a snapshot alone can tell about a key.
enum Probe<'a, K, V> {
    Found(&'a Arc<Entry<K, V>>),
    Absent,
    MaybeDirty,
}

#[inline]
fn probe<'a, K: Borrow<Q>, V, Q: Eq + ?Sized>(
    snapshot: Option<&'a Snapshot<K, V>>,
    hash: u64,
    key: &Q,
) -> Probe<'a, K, V> {
    let Some(snapshot) = snapshot else {
        return Probe::Absent;
    };
    match snapshot.entries.find(hash, |entry| entry.is_for(hash, key)) {
        Some(entry) => Probe::Found(entry),
        None if snapshot.is_amended() => Probe::MaybeDirty,
        None => Probe::Absent,
    }
}

fn insert<K, V>(table: &mut Table<K, V>, entry: Arc<Entry<K, V>>) {
    table.insert_unique(entry.hash, entry, |entry| entry.hash);
}

impl<K, V> Snapshot<K, V> {
    /// `SeqCst` here and in `amend`, like the loads and stores of values: two goroutines that each
    /// store a new key and then load the other's must not both miss.
    #[inline]
    fn is_amended(&self) -> bool {
        self.amended.load(Ordering::SeqCst)
    }

    /// Returns the dirty table to go with this snapshot. Deleted entries are left out, which is
    /// how their keys are freed at the next promotion.
    fn amend(&self) -> Table<K, V> {
        let mut dirty = Table::with_capacity(self.entries.len() + 1);
        for entry in self.entries.iter().filter(|entry| !entry.expunge()) {
            insert(&mut dirty, entry.clone());
        }
        self.amended.store(true, Ordering::SeqCst);
        dirty
    }
}

impl<K, V> Shard<K, V> {
    pub(super) fn new() -> Self {
        Shard {
            locked: Mutex::new(Locked {
                snapshot: None,
                dirty: None,
                misses: 0,
            }),
            snapshot: Line(Published::new(None, ())),
        }
    }

    /// Calls `f` on the key's entry, with no lock held. `None` if it has no entry.
    #[inline(always)]
    #[track_caller]
    pub(super) fn with_entry<Q: Eq + ?Sized, R>(
        &self,
        hash: u64,
        key: &Q,
        f: impl FnOnce(&Entry<K, V>) -> Option<R>,
    ) -> Option<R>
    where
        K: Borrow<Q>,
    {
        let snapshot = self.snapshot.0.read();
        match probe(snapshot.get(), hash, key) {
            Probe::Found(entry) => f(entry),
            Probe::Absent => None,
            Probe::MaybeDirty => {
                drop(snapshot);
                f(&*self.find_locked(hash, key)?)
            }
        }
    }

    #[cold]
    #[track_caller]
    fn find_locked<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<Arc<Entry<K, V>>>
    where
        K: Borrow<Q>,
    {
        let mut locked = self.locked.lock();
        // With a dirty table, the snapshot has nothing more to offer but expunged entries.
        let table = match &locked.dirty {
            Some(dirty) => dirty,
            None => &locked.snapshot.as_ref()?.entries,
        };
        let entry = table.find(hash, |entry| entry.is_for(hash, key)).cloned();
        let _retired = self.count_miss(&mut locked);
        drop(locked);
        entry
    }

    /// Returns the key's value if that takes no lock. `None` does not mean that it has none.
    #[inline]
    pub(super) fn load_settled(&self, hash: u64, key: &K) -> Option<V>
    where
        K: Eq,
        V: Clone,
    {
        match probe(self.snapshot.0.read().get(), hash, key) {
            Probe::Found(entry) => entry.read().get().cloned(),
            Probe::Absent | Probe::MaybeDirty => None,
        }
    }

    /// Deletes the key's value and returns it.
    #[track_caller]
    pub(super) fn take<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<Arc<V>>
    where
        K: Borrow<Q>,
    {
        match probe(self.snapshot.0.read().get(), hash, key) {
            Probe::Found(entry) => return entry.take(),
            Probe::Absent => return None,
            Probe::MaybeDirty => {}
        }
        let mut locked = self.locked.lock();
        if let Probe::Found(entry) = probe(locked.snapshot.as_deref(), hash, key) {
            return entry.take();
        }
        // No snapshot has this entry, so its key can be freed now.
        let dirty = locked.dirty.as_mut()?;
        let found = dirty.find_entry(hash, |entry| entry.is_for(hash, key));
        let mut entry = found.ok().map(|found| found.remove().0);
        let value = entry.as_mut().and_then(|entry| match Arc::get_mut(entry) {
            Some(entry) => entry.take_unshared(),
            None => entry.take(),
        });
        let _retired = self.count_miss(&mut locked);
        drop(locked);
        value
    }

    /// Gives the key a value, and returns the one that it had.
    #[track_caller]
    pub(super) fn put(&self, hash: u64, key: K, new: &Arc<V>, mode: IfPresent) -> Option<Arc<V>>
    where
        K: Eq,
    {
        if let Probe::Found(entry) = probe(self.snapshot.0.read().get(), hash, &key)
            && let Ok(old) = entry.put(new, mode)
        {
            return old;
        }

        let mut guard = self.locked.lock();
        if guard.snapshot.is_none() {
            self.publish(&mut guard, Table::new(), None);
        }
        let locked = &mut *guard;
        let snapshot = locked.snapshot.as_ref().expect("one was just published");
        let is_wanted = |entry: &Arc<Entry<K, V>>| entry.is_for(hash, &key);

        if let Some(entry) = snapshot.entries.find(hash, is_wanted) {
            loop {
                match entry.put(new, mode) {
                    Ok(old) => return old,
                    Err(Expunged) => {
                        let dirty = locked.dirty.as_mut().expect("only amending expunges");
                        insert(dirty, entry.clone());
                        entry.revive();
                    }
                }
            }
        }
        let dirty = locked.dirty.get_or_insert_with(|| snapshot.amend());
        let Some(entry) = dirty.find(hash, is_wanted) else {
            insert(dirty, Arc::new(Entry::new(hash, key, new.clone())));
            return None;
        };
        let Ok(old) = entry.put(new, mode) else {
            unreachable!("the dirty table holds no expunged entry");
        };
        // Without this, a key that is only ever written would need the mutex for good.
        let _retired = self.count_miss(locked);
        drop(guard);
        old
    }

    /// Returns a snapshot with every key that the shard has now.
    #[track_caller]
    pub(super) fn complete_snapshot(&self) -> Option<Arc<Snapshot<K, V>>> {
        let snapshot = self.snapshot.0.read().into_arc()?;
        if !snapshot.is_amended() {
            return Some(snapshot);
        }
        let mut locked = self.locked.lock();
        let _retired = self.promote(&mut locked);
        let complete = locked.snapshot.clone();
        drop(locked);
        complete
    }

    /// Empties all of `shards` in one step.
    ///
    /// Each gets an empty snapshot that is amended, which sends everyone to its mutex, and no
    /// mutex is unlocked before all have one. So nobody finds one shard cleared and then another
    /// not. A caller that is still using an old snapshot began earlier, and counts as earlier.
    #[track_caller]
    pub(super) fn clear_all(shards: &[Self]) {
        let mut cleared = Vec::with_capacity(shards.len());
        let mut guards = Vec::with_capacity(shards.len());
        for shard in shards {
            guards.push(shard.locked.lock());
        }
        for (shard, locked) in shards.iter().zip(&mut guards) {
            if locked.snapshot.is_some() {
                let dirty = locked.dirty.take();
                let retired = shard.publish(locked, Table::new(), Some(Table::new()));
                cleared.push((dirty, retired));
            }
        }
        drop(guards);
    }

    #[must_use]
    fn count_miss(&self, locked: &mut Locked<K, V>) -> Retired<K, V> {
        let dirty_len = locked.dirty.as_ref()?.len();
        locked.misses += 1;
        if locked.misses < dirty_len.max(MIN_MISSES) {
            return None;
        }
        self.promote(locked)
    }

    #[must_use]
    fn promote(&self, locked: &mut Locked<K, V>) -> Retired<K, V> {
        let entries = locked.dirty.take()?;
        self.publish(locked, entries, None)
    }

    fn publish(
        &self,
        locked: &mut Locked<K, V>,
        entries: Table<K, V>,
        dirty: Option<Table<K, V>>,
    ) -> Retired<K, V> {
        let amended = AtomicBool::new(dirty.is_some());
        locked.snapshot = Some(Arc::new(Snapshot { entries, amended }));
        locked.dirty = dirty;
        locked.misses = 0;
        self.snapshot.0.write().replace(locked.snapshot.clone())
    }
}
