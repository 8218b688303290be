//! Room for one item for each P, which it reaches with no atomic read-modify-write.
//!
//! Every P in the process has its own slot number, and a slot's *owner* is the thread that holds
//! that P. The only other access is a drain, once a second. The two keep apart like this:
//!
//! | Owner | Drain |
//! | --- | --- |
//! | sets `busy` | raises `closers` |
//! | fence | fence |
//! | goes elsewhere if `closers` is raised | skips the slot if it is `busy` |
//!
//! The fences let at least one see the other. Neither ever waits.
//!
//! A lock or an atomic exchange on each slot would be simpler, but loses the pool's lead over Go's.

use std::cell::UnsafeCell;
use std::collections::VecDeque;
use std::sync::OnceLock;

use crossbeam_utils::CachePadded;
use gopark_runtime::plumbing::proc_key;
use gopark_runtime::plumbing::shim::{AtomicBool, AtomicUsize, Ordering, fence};

/// Each later chunk is twice as long as the one before.
const FIRST_CHUNK: usize = 8;
/// Room for half a million slots. Any beyond them use the shared lists.
const CHUNKS: usize = 16;

struct Slot<T> {
    /// Written only by the owner.
    busy: AtomicBool,
    item: UnsafeCell<Option<T>>,
    /// Stands for `item`, so that a model fails if two accesses to that are not ordered.
    #[cfg(gopark_loom)]
    accesses: loom::cell::UnsafeCell<()>,
}

impl<T> Slot<T> {
    #[inline]
    fn item(&self) -> *mut Option<T> {
        #[cfg(gopark_loom)]
        self.accesses.with_mut(|_| ());
        self.item.get()
    }
}

// SAFETY: the item is moved from thread to thread, and never shared.
unsafe impl<T: Send> Sync for Slot<T> {}

type Chunk<T> = Box<[CachePadded<Slot<T>>]>;

pub(super) struct PrivateSlots<T> {
    /// How many [`Closed`] there are.
    closers: AtomicUsize,
    chunks: [OnceLock<Chunk<T>>; CHUNKS],
}

/// Keeps owners from starting to access their slots.
pub(super) struct Closed<'a>(&'a AtomicUsize);

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Release);
    }
}

impl<T> PrivateSlots<T> {
    pub(super) fn new() -> Self {
        PrivateSlots {
            closers: AtomicUsize::new(0),
            chunks: [const { OnceLock::new() }; CHUNKS],
        }
    }

    /// Gives the item back if the caller has no slot, or no room in it.
    #[inline]
    pub(super) fn put(&self, item: T) -> Result<(), T> {
        let Some(slot) = self.begin_access() else {
            return Err(item);
        };
        // SAFETY: the cell is ours until `busy` is cleared.
        let outcome = match unsafe { &mut *slot.item() } {
            Some(_) => Err(item),
            room => {
                *room = Some(item);
                Ok(())
            }
        };
        slot.busy.store(false, Ordering::Release);
        outcome
    }

    #[inline]
    pub(super) fn take(&self) -> Option<T> {
        let slot = self.begin_access()?;
        // SAFETY: the cell is ours until `busy` is cleared.
        let item = unsafe { (*slot.item()).take() };
        slot.busy.store(false, Ordering::Release);
        item
    }

    /// Returns the caller's slot, marked busy. The caller must clear that before it parks.
    #[inline]
    fn begin_access(&self) -> Option<&Slot<T>> {
        let slot = self.slot(proc_key()?)?;
        // The fence orders it, and pairs with the one in `close`.
        slot.busy.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        // Acquires what the last drain did before its `Closed` was dropped.
        if self.closers.load(Ordering::Acquire) > 0 {
            slot.busy.store(false, Ordering::Release);
            return None;
        }
        Some(slot)
    }

    #[inline]
    fn slot(&self, index: usize) -> Option<&Slot<T>> {
        match self.chunks[0].get().and_then(|first| first.get(index)) {
            Some(slot) => Some(slot),
            None => self.find_or_make_slot(index),
        }
    }

    #[inline(never)]
    fn find_or_make_slot(&self, index: usize) -> Option<&Slot<T>> {
        let number = (index / FIRST_CHUNK + 1).ilog2() as usize;
        let len = FIRST_CHUNK << number;
        let empty = |_| {
            CachePadded::new(Slot {
                busy: AtomicBool::new(false),
                item: UnsafeCell::new(None),
                #[cfg(gopark_loom)]
                accesses: Default::default(),
            })
        };
        let chunk = (self.chunks.get(number)?).get_or_init(|| (0..len).map(empty).collect());
        Some(&chunk[index + FIRST_CHUNK - len])
    }

    pub(super) fn close(&self) -> Closed<'_> {
        // The fence orders it, and pairs with the one in `begin_access`.
        self.closers.fetch_add(1, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        Closed(&self.closers)
    }

    /// Moves the items to `into`. Returns whether a slot was skipped for being in use.
    ///
    /// # Safety
    /// Calls must not overlap. The caller must hold a [`Closed`], unless no owner is left.
    pub(super) unsafe fn drain(&self, into: &mut VecDeque<T>) -> bool {
        let mut skipped = false;
        for slot in self.chunks.iter().filter_map(OnceLock::get).flatten() {
            // Acquires the owner's last access.
            if slot.busy.load(Ordering::Acquire) {
                skipped = true;
            } else {
                // SAFETY: the owner is not in the slot, and will find it closed if it tries.
                into.extend(unsafe { (*slot.item()).take() });
            }
        }
        skipped
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::{ptr, thread};

    use super::*;

    #[test]
    fn every_index_has_a_slot_of_its_own() {
        let slots = PrivateSlots::<u8>::new();
        let address = |index| ptr::from_ref(slots.slot(index).unwrap());
        assert_eq!(HashSet::<_>::from_iter((0..1000).map(address)).len(), 1000);
        assert!(slots.slot(FIRST_CHUNK << CHUNKS).is_none());
    }

    #[test]
    fn a_drain_that_races_with_an_owner_neither_copies_nor_loses_an_item() {
        gopark_testkit::run(1, || {
            let (slots, done) = (PrivateSlots::<u64>::new(), AtomicBool::new(false));
            let drain = || {
                let mut items = VecDeque::new();
                let _closed = slots.close();
                // SAFETY: the slots are closed, and one thread at a time calls this.
                unsafe { slots.drain(&mut items) };
                items.into_iter().sum::<u64>()
            };
            let (mut put, mut taken) = (0, 0);
            let drained = thread::scope(|s| {
                let drainer = s.spawn(|| {
                    let sum = (0..20_000).map(|_| drain()).sum::<u64>();
                    done.store(true, Ordering::Relaxed);
                    sum
                });
                for item in (1..).take_while(|_| !done.load(Ordering::Relaxed)) {
                    put += slots.put(item).map_or(0, |()| item);
                    taken += slots.take().unwrap_or(0);
                }
                drainer.join().unwrap()
            });
            assert_eq!(put, taken + drained + drain());
        });
    }
}
