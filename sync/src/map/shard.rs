//! Go's classic `sync.Map`, for the keys of one shard.
//!
//! A *snapshot* is a table of entries that never changes, and is read with no lock. A key that it
//! lacks goes into the *dirty* table, under the lock, and the snapshot is marked *amended* so
//! that those who miss in it know to look there. The dirty table starts as a copy of the
//! snapshot's live entries. Once look-ups have gone to it as often as it has entries, they have
//! paid for the next copy, and it is *promoted* to be the snapshot.
//!
//! A caller may be using a snapshot that has since been replaced. That is harmless: it was amended
//! before it was promoted away, so a miss still leads to the lock, and each of its entries is
//! either in the new snapshot too or expunged, which refuses writes.
//!
//! No user's code runs under the lock, not even the comparison of keys. So it is an internal lock:
//! nothing here parks, and no goroutine that is parked or abandoned keeps another waiting.
//!
//! Whatever may run a user's `Drop` is dropped by hand before a result is returned: Rust leaks a
//! result if a destructor panics on the way out.

use std::borrow::Borrow;
use std::sync::Arc;

use gopark_runtime::plumbing::shim::{AtomicBool, Guard, Lock, Ordering};

use super::entry::{Entry, Table};
use super::link::{Link, Refused, SnapshotLink, Vacancy};
use crate::hazard::{Reader, Reclaimer, Unlinked};
use crate::user_code::{drop_each, outlined};

/// A promotion has a fixed cost too. Without this floor, a small shard whose keys come and go
/// would be promoted at every look-up.
const MIN_MISSES: usize = if cfg!(gopark_loom) { 1 } else { 32 };

pub(super) struct Snapshot<K, V> {
    pub(super) entries: Table<K, V>,
    /// Set at most once, under the lock.
    amended: AtomicBool,
}

/// The halves are a cache line apart, so that taking the lock does not disturb readers.
#[repr(C, align(64))]
pub(super) struct Shard<K, V> {
    locked: Lock<Locked<K, V>>,
    /// Empty until the first key arrives.
    snapshot: Line<SnapshotLink<Snapshot<K, V>>>,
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

impl<K, V> Locked<K, V> {
    /// The table that has every entry that is not expunged.
    fn complete(&self) -> Option<&Table<K, V>> {
        (self.dirty.as_ref()).or_else(|| Some(&self.snapshot.as_ref()?.entries))
    }
}

/// How an entry was found.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    InSnapshot,
    UnderLock,
}

enum Search<'a, K, V> {
    Found(Arc<Entry<K, V>>),
    /// The key has no entry, and gets none while this is held.
    Absent(Guard<'a, Locked<K, V>>),
}

impl<K, V> Snapshot<K, V> {
    /// `SeqCst` here and in `amend`, like the loads and stores of values: two goroutines that each
    /// store a new key and then load the other's must not both miss.
    #[inline]
    fn is_amended(&self) -> bool {
        self.amended.load(Ordering::SeqCst)
    }

    /// Returns the dirty table to go with this snapshot. Deleted entries are left out, which is
    /// how they are freed at the next promotion.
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
            locked: Lock::new(Locked {
                snapshot: None,
                dirty: None,
                misses: 0,
            }),
            snapshot: Line(SnapshotLink::empty()),
        }
    }

    /// Calls `f` on the key's entry, with no lock held. `None` if it has no entry.
    #[inline(always)]
    pub(super) fn with_entry<Q: Eq + ?Sized, R>(
        &self,
        reclaimer: &Reclaimer,
        hash: u64,
        key: &Q,
        f: impl FnOnce(&Entry<K, V>, &mut Reader<'_>, Found) -> Option<R>,
    ) -> Option<R>
    where
        K: Borrow<Q>,
    {
        self.snapshot.0.read(reclaimer, |snapshot, reader| {
            let snapshot = snapshot?;
            if let Some(entry) = snapshot.entries.find(hash, key, reader) {
                return f(entry, reader, Found::InSnapshot);
            }
            if !snapshot.is_amended() {
                return None;
            }
            match self.search(reclaimer, hash, key, reader) {
                Search::Found(entry) => f(&entry, reader, Found::UnderLock),
                Search::Absent(mut locked) => {
                    self.count_miss(reclaimer, &mut locked);
                    None
                }
            }
        })
    }

    /// Looks for the key under the lock, which it gives up to compare keys.
    #[inline(never)]
    fn search<Q: Eq + ?Sized>(
        &self,
        reclaimer: &Reclaimer,
        hash: u64,
        key: &Q,
        reader: &mut Reader<'_>,
    ) -> Search<'_, K, V>
    where
        K: Borrow<Q>,
    {
        let mut locked = self.locked.lock();
        let Some(entry) = locked.complete().and_then(|it| it.first_candidate(hash)) else {
            return Search::Absent(locked);
        };
        let entry = entry.clone();
        // Writes count too, or a key that is only ever written would need the lock for good.
        self.count_miss(reclaimer, &mut locked);
        drop(locked);
        if entry.has_key(key, reader) {
            return Search::Found(entry);
        }
        self.search_collisions(hash, key, reader, vec![entry])
    }

    /// Goes on with a search that has found `others`: entries of other keys with the same hash, in
    /// order of address. Each round looks at the entries that have come since the last.
    #[cold]
    fn search_collisions<Q: Eq + ?Sized>(
        &self,
        hash: u64,
        key: &Q,
        reader: &mut Reader<'_>,
        mut others: Vec<Arc<Entry<K, V>>>,
    ) -> Search<'_, K, V>
    where
        K: Borrow<Q>,
    {
        loop {
            let locked = self.locked.lock();
            let is_new = |entry: &&Arc<Entry<K, V>>| {
                (others.binary_search_by_key(&Arc::as_ptr(entry), Arc::as_ptr)).is_err()
            };
            let candidates = (locked.complete().into_iter()).flat_map(|it| it.candidates(hash));
            let mut new = Vec::from_iter(candidates.filter(is_new).cloned());
            if new.is_empty() {
                return Search::Absent(locked);
            }
            drop(locked);
            if let Some(index) = new.iter().position(|entry| entry.has_key(key, reader)) {
                return Search::Found(new.swap_remove(index));
            }
            others.append(&mut new);
            others.sort_unstable_by_key(Arc::as_ptr);
        }
    }

    /// Returns the key's value if that takes no lock. `None` does not mean that it has none.
    #[inline]
    pub(super) fn load_settled(&self, reclaimer: &Reclaimer, hash: u64, key: &K) -> Option<V>
    where
        K: Eq,
        V: Clone,
    {
        self.snapshot.0.read(reclaimer, |snapshot, reader| {
            let entry = snapshot?.entries.find(hash, key, reader)?;
            entry.value.cloned(reader)
        })
    }

    /// Has `take` take the value out of the key's link. If it does, the key is deleted.
    pub(super) fn delete<'r, Q: Eq + ?Sized>(
        &self,
        reclaimer: &'r Reclaimer,
        hash: u64,
        key: &Q,
        take: impl FnOnce(&Link<V>, Vacancy, &mut Reader<'_>) -> Option<Unlinked<'r, V>>,
    ) -> Option<Unlinked<'r, V>>
    where
        K: Borrow<Q>,
    {
        let (key, value) = self.with_entry(reclaimer, hash, key, |entry, reader, found| {
            let vacancy = match Entry::<K, V>::KEEPS_DELETED_KEY && found == Found::InSnapshot {
                true => Vacancy::Empty,
                false => Vacancy::Sealed,
            };
            let value = take(&entry.value, vacancy, reader)?;
            // Or short-lived keys would grow the table as fast as their misses pay for it.
            if found == Found::UnderLock
                && let Some(dirty) = &mut self.locked.lock().dirty
            {
                dirty.remove(entry);
            }
            Some((entry.take_key(reclaimer), value))
        })?;
        drop(key);
        Some(value)
    }

    /// Has `write` put `new` in the key's link, with no lock held, and returns its result. If the
    /// key has no entry, makes one with `new` and returns `None`.
    pub(super) fn put<R>(
        &self,
        reclaimer: &Reclaimer,
        hash: u64,
        key: K,
        mut new: Arc<V>,
        write: impl Fn(&Link<V>, Arc<V>, &mut Reader<'_>) -> Result<Option<R>, Refused<V>>,
    ) -> Option<R>
    where
        K: Eq,
    {
        let (spare_key, old) = self.snapshot.0.read(reclaimer, |snapshot, reader| {
            if let Some(entry) = snapshot.and_then(|it| it.entries.find(hash, &key, reader)) {
                match write(&entry.value, new, reader) {
                    Ok(old) => return (Some(key), old),
                    Err(Refused(back)) => new = back,
                }
            }
            // It goes round again only if the entry is expunged just after it was found.
            loop {
                match self.search(reclaimer, hash, &key, reader) {
                    Search::Found(entry) => match write(&entry.value, new, reader) {
                        Ok(old) => return (Some(key), old),
                        Err(Refused(back)) => new = back,
                    },
                    Search::Absent(mut locked) => {
                        self.insert(reclaimer, &mut locked, Entry::new(hash, key, new));
                        return (None, None);
                    }
                }
            }
        });
        drop(spare_key);
        old
    }

    fn insert(&self, reclaimer: &Reclaimer, locked: &mut Locked<K, V>, entry: Entry<K, V>) {
        if locked.snapshot.is_none() {
            self.publish(reclaimer, locked, Table::with_capacity(0), None);
        }
        let snapshot = locked.snapshot.as_ref().expect("one was just published");
        let dirty = locked.dirty.get_or_insert_with(|| snapshot.amend());
        dirty.insert(Arc::new(entry));
    }

    /// Returns a snapshot with every key that the shard has now.
    pub(super) fn complete_snapshot(&self, reclaimer: &Reclaimer) -> Option<Arc<Snapshot<K, V>>> {
        // With the hazard, the old snapshot is freed after the lock is given up.
        self.snapshot.0.read(reclaimer, |snapshot, _| {
            snapshot?;
            let mut locked = self.locked.lock();
            self.promote(reclaimer, &mut locked);
            locked.snapshot.clone()
        })
    }

    /// Calls `f` on the entry's key and value if it has one, with no lock or slot held.
    pub(super) fn visit<R>(
        &self,
        reclaimer: &Reclaimer,
        entry: &Entry<K, V>,
        f: impl FnOnce(&K, &V) -> R,
    ) -> Option<R> {
        outlined(|| {
            let share = |_: Option<&_>, reader: &mut Reader<'_>| entry.share(reader);
            let (key, value) = self.snapshot.0.read(reclaimer, share)?;
            let result = f(key.get(), &value);
            drop((key, value));
            Some(result)
        })
    }

    /// Empties all of `shards` in one step.
    ///
    /// Each gets an empty snapshot that is amended, which sends everyone to its lock, and no
    /// lock is given up before all have one. So nobody finds one shard cleared and then another
    /// not. A caller that is still using an old entry began earlier. It counts as earlier, or as
    /// just after if it finds the entry expunged.
    pub(super) fn clear_all(shards: &[Self], reclaimer: &Reclaimer) {
        let mut cleared = Vec::with_capacity(shards.len());
        let mut locks = Vec::from_iter(shards.iter().map(|shard| shard.locked.lock()));
        let empty = || Table::with_capacity(0);
        for (shard, locked) in shards.iter().zip(&mut locks) {
            if locked.snapshot.is_some() {
                cleared.push(Locked {
                    snapshot: locked.snapshot.take(),
                    dirty: locked.dirty.take(),
                    misses: 0,
                });
                shard.publish(reclaimer, locked, empty(), Some(empty()));
            }
        }
        drop(locks);
        let entries = || (cleared.iter().filter_map(Locked::complete)).flat_map(Table::iter);
        let values = entries().map(|entry| (None, entry.value.seal(reclaimer)));
        let keys = entries().map(|entry| (entry.take_key(reclaimer), None));
        drop_each(values.chain(keys));
    }

    fn count_miss(&self, reclaimer: &Reclaimer, locked: &mut Locked<K, V>) {
        let Some(dirty) = &locked.dirty else {
            return;
        };
        locked.misses += 1;
        if locked.misses >= dirty.len().max(MIN_MISSES) {
            self.promote(reclaimer, locked);
        }
    }

    fn promote(&self, reclaimer: &Reclaimer, locked: &mut Locked<K, V>) {
        if let Some(entries) = locked.dirty.take() {
            self.publish(reclaimer, locked, entries, None);
        }
    }

    fn publish(
        &self,
        reclaimer: &Reclaimer,
        locked: &mut Locked<K, V>,
        entries: Table<K, V>,
        dirty: Option<Table<K, V>>,
    ) {
        let amended = AtomicBool::new(dirty.is_some());
        let snapshot = Arc::new(Snapshot { entries, amended });
        locked.snapshot = Some(snapshot.clone());
        locked.dirty = dirty;
        locked.misses = 0;
        self.snapshot.0.set(snapshot, reclaimer);
    }
}
