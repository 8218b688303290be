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
//! No guard is held while waiting for it.
//!
//! Whatever may run a user's `Drop` is dropped by hand before a result is returned: Rust leaks a
//! result if a destructor panics on the way out.

use std::borrow::Borrow;
use std::sync::Arc;

use gopark_runtime::plumbing::shim::{AtomicBool, Ordering};

use super::entry::{Entry, Table};
use super::link::{Link, Refused, Unlinked};
use super::reclaim::{Guard, Reclaimer};
use crate::Mutex;

/// A promotion has a fixed cost too. Without this floor, a small shard whose keys come and go
/// would be promoted at every look-up.
const MIN_MISSES: usize = 32;

pub(super) struct Snapshot<K, V> {
    pub(super) entries: Table<K, V>,
    /// Set at most once, under the mutex.
    amended: AtomicBool,
}

/// The halves are a cache line apart, so that locking the mutex does not disturb readers.
#[repr(C, align(64))]
pub(super) struct Shard<K, V> {
    locked: Mutex<Locked<K, V>>,
    /// Empty until the first key arrives.
    snapshot: Line<Link<Snapshot<K, V>>>,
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
type Replaced<'r, K, V> = Option<Unlinked<'r, Snapshot<K, V>>>;

/// A snapshot can be large, so it does not wait for a batch of garbage to fill.
fn discard<K, V>(replaced: Replaced<'_, K, V>, reclaimer: &Reclaimer) {
    if let Some(snapshot) = replaced {
        drop(snapshot);
        reclaimer.flush();
    }
}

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
    match snapshot.entries.find(hash, key) {
        Some(entry) => Probe::Found(entry),
        None if snapshot.is_amended() => Probe::MaybeDirty,
        None => Probe::Absent,
    }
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
        for entry in self.entries.iter() {
            if !entry.value.seal_if_empty() {
                dirty.insert(entry.clone());
            }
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
            snapshot: Line(Link::new(None)),
        }
    }

    /// Calls `f` on the key's entry, with no lock held. `None` if it has no entry.
    #[inline(always)]
    #[track_caller]
    pub(super) fn with_entry<Q: Eq + ?Sized, R>(
        &self,
        reclaimer: &Reclaimer,
        hash: u64,
        key: &Q,
        f: impl FnOnce(&Entry<K, V>, &Guard<'_>) -> Option<R>,
    ) -> Option<R>
    where
        K: Borrow<Q>,
    {
        let result;
        {
            let guard = reclaimer.enter();
            match probe(self.snapshot.0.get(&guard), hash, key) {
                Probe::Found(entry) => {
                    result = f(entry, &guard);
                    drop(guard);
                    return result;
                }
                Probe::Absent => return None,
                Probe::MaybeDirty => {}
            }
        }
        let entry = self.find_locked(reclaimer, hash, key)?;
        result = f(&entry, &reclaimer.enter());
        drop(entry);
        result
    }

    #[cold]
    #[track_caller]
    fn find_locked<Q: Eq + ?Sized>(
        &self,
        reclaimer: &Reclaimer,
        hash: u64,
        key: &Q,
    ) -> Option<Arc<Entry<K, V>>>
    where
        K: Borrow<Q>,
    {
        let mut locked = self.locked.lock();
        // With a dirty table, the snapshot has nothing more to offer but expunged entries.
        let table = match &locked.dirty {
            Some(dirty) => dirty,
            None => &locked.snapshot.as_ref()?.entries,
        };
        let entry = table.find(hash, key).cloned();
        let replaced = self.count_miss(reclaimer, &mut locked);
        drop(locked);
        discard(replaced, reclaimer);
        entry
    }

    /// Returns the key's value if that takes no lock. `None` does not mean that it has none.
    #[inline]
    pub(super) fn load_settled(&self, reclaimer: &Reclaimer, hash: u64, key: &K) -> Option<V>
    where
        K: Eq,
        V: Clone,
    {
        let guard = reclaimer.enter();
        let entry = self.snapshot.0.get(&guard)?.entries.find(hash, key)?;
        let value = entry.value.get(&guard).cloned();
        drop(guard);
        value
    }

    /// Deletes the key's value and returns it.
    #[track_caller]
    pub(super) fn take<'r, Q: Eq + ?Sized>(
        &self,
        reclaimer: &'r Reclaimer,
        hash: u64,
        key: &Q,
    ) -> Option<Unlinked<'r, V>>
    where
        K: Borrow<Q>,
    {
        let guard = reclaimer.enter();
        match probe(self.snapshot.0.get(&guard), hash, key) {
            Probe::Found(entry) => {
                let value = entry.value.take(reclaimer);
                drop(guard);
                return value;
            }
            Probe::Absent => return None,
            Probe::MaybeDirty => drop(guard),
        }
        let mut locked = self.locked.lock();
        if let Probe::Found(entry) = probe(locked.snapshot.as_deref(), hash, key) {
            return entry.value.take(reclaimer);
        }
        // No snapshot has this entry, so its key can be freed now.
        let mut entry = locked.dirty.as_mut()?.remove(hash, key);
        let value = entry.as_mut().and_then(|entry| match Arc::get_mut(entry) {
            Some(entry) => entry.value.take_unshared(),
            None => entry.value.take_and_seal(reclaimer),
        });
        let replaced = self.count_miss(reclaimer, &mut locked);
        drop(locked);
        discard(replaced, reclaimer);
        drop(entry);
        value
    }

    /// Has `write` put `new` in the key's link, with no lock held, and returns its result. If the
    /// key has no entry, makes one with `new` and returns `None`.
    #[track_caller]
    pub(super) fn put<R>(
        &self,
        reclaimer: &Reclaimer,
        hash: u64,
        key: K,
        mut new: Arc<V>,
        write: impl Fn(&Link<V>, Arc<V>, &Guard<'_>) -> Result<Option<R>, Refused<V>>,
    ) -> Option<R>
    where
        K: Eq,
    {
        let guard = reclaimer.enter();
        if let Probe::Found(entry) = probe(self.snapshot.0.get(&guard), hash, &key) {
            match write(&entry.value, new, &guard) {
                Ok(old) => {
                    drop(guard);
                    drop(key);
                    return old;
                }
                Err(Refused(back)) => new = back,
            }
        }
        drop(guard);

        // It goes round again only if the entry is expunged just after the mutex is unlocked.
        loop {
            let mut locked = self.locked.lock();
            let Some(entry) = self.find_writable(reclaimer, &mut locked, hash, &key) else {
                let dirty = locked.dirty.as_mut().expect("the search amended it");
                dirty.insert(Arc::new(Entry::new(hash, key, new)));
                return None;
            };
            // Without this, a key that is only ever written would need the mutex for good.
            let replaced = self.count_miss(reclaimer, &mut locked);
            drop(locked);
            let outcome = write(&entry.value, new, &reclaimer.enter());
            discard(replaced, reclaimer);
            drop(entry);
            match outcome {
                Ok(old) => {
                    drop(key);
                    return old;
                }
                Err(Refused(back)) => new = back,
            }
        }
    }

    /// Returns the key's entry, revived if it was expunged. If it has none, there is a dirty table.
    fn find_writable(
        &self,
        reclaimer: &Reclaimer,
        locked: &mut Locked<K, V>,
        hash: u64,
        key: &K,
    ) -> Option<Arc<Entry<K, V>>>
    where
        K: Eq,
    {
        if locked.snapshot.is_none() {
            self.publish(reclaimer, locked, Table::with_capacity(0), None);
        }
        let snapshot = locked.snapshot.as_ref().expect("one was just published");
        let Some(entry) = snapshot.entries.find(hash, key) else {
            let dirty = locked.dirty.get_or_insert_with(|| snapshot.amend());
            return dirty.find(hash, key).cloned();
        };
        if entry.value.unseal() {
            let dirty = locked.dirty.as_mut().expect("only amending expunges");
            dirty.insert(entry.clone());
        }
        Some(entry.clone())
    }

    /// Returns a snapshot with every key that the shard has now.
    #[track_caller]
    pub(super) fn complete_snapshot(&self, reclaimer: &Reclaimer) -> Option<Arc<Snapshot<K, V>>> {
        let snapshot = self.snapshot.0.share(reclaimer)?;
        if !snapshot.is_amended() {
            return Some(snapshot);
        }
        drop(snapshot);
        let mut locked = self.locked.lock();
        let replaced = self.promote(reclaimer, &mut locked);
        let complete = locked.snapshot.clone();
        drop(locked);
        discard(replaced, reclaimer);
        complete
    }

    /// Empties all of `shards` in one step.
    ///
    /// Each gets an empty snapshot that is amended, which sends everyone to its mutex, and no
    /// mutex is unlocked before all have one. So nobody finds one shard cleared and then another
    /// not. A caller that is still using an old entry began earlier, and counts as earlier.
    #[track_caller]
    pub(super) fn clear_all(shards: &[Self], reclaimer: &Reclaimer) {
        let mut cleared = Vec::with_capacity(shards.len());
        let mut locks = Vec::with_capacity(shards.len());
        for shard in shards {
            locks.push(shard.locked.lock());
        }
        let empty = || Table::with_capacity(0);
        for (shard, locked) in shards.iter().zip(&mut locks) {
            if locked.snapshot.is_some() {
                let dirty = locked.dirty.take();
                let replaced = shard.publish(reclaimer, locked, empty(), Some(empty()));
                cleared.push((dirty, replaced));
            }
        }
        drop(locks);
        drop(cleared);
        reclaimer.flush();
    }

    #[must_use]
    fn count_miss<'r>(
        &self,
        reclaimer: &'r Reclaimer,
        locked: &mut Locked<K, V>,
    ) -> Replaced<'r, K, V> {
        let dirty_len = locked.dirty.as_ref()?.len();
        locked.misses += 1;
        if locked.misses < dirty_len.max(MIN_MISSES) {
            return None;
        }
        self.promote(reclaimer, locked)
    }

    #[must_use]
    fn promote<'r>(
        &self,
        reclaimer: &'r Reclaimer,
        locked: &mut Locked<K, V>,
    ) -> Replaced<'r, K, V> {
        let entries = locked.dirty.take()?;
        self.publish(reclaimer, locked, entries, None)
    }

    fn publish<'r>(
        &self,
        reclaimer: &'r Reclaimer,
        locked: &mut Locked<K, V>,
        entries: Table<K, V>,
        dirty: Option<Table<K, V>>,
    ) -> Replaced<'r, K, V> {
        let amended = AtomicBool::new(dirty.is_some());
        let snapshot = Arc::new(Snapshot { entries, amended });
        locked.snapshot = Some(snapshot.clone());
        locked.dirty = dirty;
        locked.misses = 0;
        (self.snapshot.0.replace(snapshot, reclaimer))
            .unwrap_or_else(|_| unreachable!("a snapshot's link is never sealed"))
    }
}
