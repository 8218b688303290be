//! Hazard pointers: how `Map` and `Value` drop what they unlink, though readers count no references.
//!
//! A *link* is an atomic pointer that owns an `Arc`. A call claims a [`Slot`]. Before it follows a
//! link's pointer, it publishes that in the slot as a *hazard*, and checks that the link still
//! holds it. A writer first unlinks and then looks at every slot. Each has a fence between its two
//! steps, so the writer sees the hazard, or the reader sees the change and tries again.
//!
//! A writer that sees a hazard does not wait. It counts a reference for that reader, and marks the
//! hazard `COUNTED`. The reader finds the mark when it clears the hazard, and drops the reference.
//! So whoever lets go last drops the object, and no reader keeps or drops what it did not read.
//!
//! Looking at the slots takes their cache lines from the readers. For a map's small values with no
//! destructor that is done once for a batch, and one that still has a hazard waits for the next.
//!
//! A slot belongs to a call and not to a thread, so users' code may park and migrate meanwhile.
//!
//! The crates that do this job free in batches, inside whichever call comes next.

mod batch;
mod slots;

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr;
use std::sync::Arc;

use gopark_runtime::plumbing::shim::Ordering::{Acquire, Release, SeqCst};
use gopark_runtime::plumbing::shim::{AtomicPtr, AtomicUsize, fence, fence_after_rmw};

use self::batch::{Batch, is_batched};
use self::slots::Slots;

/// A bit of a hazard. The value of an `Arc` is aligned at least as its counts are.
const COUNTED: usize = 1;
/// The hazard of a call that has claimed a slot and reads no snapshot.
const NO_SNAPSHOT: *mut () = ptr::without_provenance_mut(2);

/// Whether a link's pointer is from `Arc::into_raw`. Null and 1 mean that it is empty.
pub(crate) fn is_full<T>(pointer: *mut T) -> bool {
    pointer.addr() > 1
}

/// The slots of all who read some set of links.
pub(crate) struct Reclaimer(Slots<Slot>);

#[derive(Default)]
struct Slot {
    /// The table in which a map's reader looks for its item. Null exactly when the slot is free.
    snapshot: Hazard,
    /// A key or a value.
    item: Hazard,
    /// The address of the link that `item` was read from. Until the reader has checked it, a hazard
    /// may be the address of something long freed, which another link's item has by now.
    link: AtomicUsize,
    /// Of the writers whose first choice is this slot.
    batch: Batch,
}

#[derive(Default)]
struct Hazard(AtomicPtr<()>);

impl Hazard {
    /// Gives the reader a reference if this is a hazard for `object`, and `is_meant` then agrees.
    ///
    /// The hazard may be a later read's by the time that it is marked. That one found the address
    /// while we kept `object` alive, so it is reading `object` too.
    #[inline]
    fn hand_over<T>(&self, object: &Arc<T>, is_meant: impl FnOnce() -> bool) {
        if !ptr::addr_eq(self.0.load(SeqCst), Arc::as_ptr(object)) || !is_meant() {
            return;
        }
        let pointer = Arc::into_raw(object.clone()).cast_mut().cast::<()>();
        let counted = pointer.map_addr(|address| address | COUNTED);
        if (self.0.compare_exchange(pointer, counted, SeqCst, SeqCst)).is_err() {
            // SAFETY: it was not handed over, so the reference is still ours.
            drop(unsafe { Arc::from_raw(pointer.cast::<T>()) });
        }
    }

    /// Puts `next` in the hazard's place, and drops the reference that a writer may have left.
    ///
    /// # Safety
    /// The hazard must be the caller's, and for a `T`.
    #[inline]
    unsafe fn replace<T>(&self, next: *mut ()) {
        let old = self.0.swap(next, SeqCst);
        if old.addr() & COUNTED != 0 {
            // SAFETY: `hand_over` counted it for us.
            drop(unsafe { Arc::from_raw(unmarked::<T>(old)) });
        }
    }
}

fn unmarked<T>(hazard: *mut ()) -> *mut T {
    hazard.map_addr(|address| address & !COUNTED).cast()
}

impl Reclaimer {
    pub(crate) fn new() -> Self {
        Reclaimer(Slots::new())
    }

    /// Takes a free slot, and in the same step publishes its first hazard.
    #[inline]
    fn claim(&self, snapshot: *mut ()) -> &Slot {
        self.0.claim(move |slot| {
            let hazard = &slot.snapshot.0;
            (hazard.compare_exchange(ptr::null_mut(), snapshot, SeqCst, SeqCst)).is_ok()
        })
    }

    /// Calls `f` with the snapshot that `link` holds, and the means to read keys and values.
    ///
    /// # Safety
    /// `link` must be null or own an `Arc<S>`, and whoever takes that out must pass it to
    /// [`retire_snapshot`](Self::retire_snapshot). A reclaimer must be used with only one `S`.
    #[inline(always)]
    pub(crate) unsafe fn enter<S, R>(
        &self,
        link: &AtomicPtr<S>,
        f: impl FnOnce(Option<&S>, &mut Reader<'_>) -> R,
    ) -> R {
        struct Leave<'a, S>(&'a Slot, PhantomData<S>);
        impl<S> Drop for Leave<'_, S> {
            #[inline]
            fn drop(&mut self) {
                // SAFETY: we claimed the slot.
                unsafe { self.0.snapshot.replace::<S>(ptr::null_mut()) };
            }
        }
        let hazard_for = |snapshot: *mut S| match snapshot.is_null() {
            true => NO_SNAPSHOT,
            false => snapshot.cast(),
        };

        let mut published = link.load(SeqCst);
        let slot = self.claim(hazard_for(published));
        let _leave = Leave::<S>(slot, PhantomData);
        loop {
            fence_after_rmw();
            let current = link.load(SeqCst);
            if current == published {
                // SAFETY: whoever unlinks it from now on sees the hazard.
                return f(unsafe { current.as_ref() }, &mut Reader(slot));
            }
            published = current;
            // SAFETY: we claimed the slot.
            unsafe { slot.snapshot.replace::<S>(hazard_for(published)) };
        }
    }

    /// Counts a reference to something that `link` held during the call. Drops nothing.
    ///
    /// # Safety
    /// A full `link` must own an `Arc<T>`, and whoever takes that out must pass it to
    /// [`hand_over`](Self::hand_over).
    #[inline]
    pub(crate) unsafe fn share<T>(&self, link: &AtomicPtr<T>) -> Option<Arc<T>> {
        let slot = self.claim(NO_SNAPSHOT);
        let shared = slot.protect(link).map(|pointer| {
            // SAFETY: it is from `Arc::into_raw`, and our hazard keeps it alive until it is counted.
            unsafe {
                Arc::increment_strong_count(pointer);
                slot.item.replace::<T>(ptr::null_mut());
                Arc::from_raw(pointer)
            }
        });
        // No writer marks `NO_SNAPSHOT`. `Release` pairs with the next claim.
        slot.snapshot.0.store(ptr::null_mut(), Release);
        shared
    }

    /// Makes it safe to drop a snapshot that the caller has just swapped out of its link.
    pub(crate) fn retire_snapshot<S>(&self, snapshot: &Arc<S>) {
        fence_after_rmw();
        (self.0).for_each(|slot| slot.snapshot.hand_over(snapshot, || true));
    }

    /// Makes it safe to drop an item that the caller has just swapped out of `link`.
    #[inline]
    pub(crate) fn hand_over<T>(&self, item: &Arc<T>, link: &AtomicPtr<T>) {
        let link = ptr::from_ref(link).addr();
        fence_after_rmw();
        // `Acquire` pairs with the store in `protect`.
        (self.0).for_each(|slot| (slot.item).hand_over(item, || slot.link.load(Acquire) == link));
    }

    /// Takes the reference that a map's `link` owned until the caller swapped it out just now.
    #[inline]
    pub(crate) fn retire<T>(&self, item: Arc<T>, link: &AtomicPtr<T>) -> Unlinked<'_, T> {
        if !is_batched::<T>() {
            self.hand_over(&item, link);
        }
        Unlinked {
            item: Some(item),
            reclaimer: self,
        }
    }

    #[cold]
    fn item_hazards(&self) -> Vec<*mut ()> {
        fence(SeqCst);
        let mut hazards = Vec::new();
        (self.0).for_each(|slot| hazards.push(slot.item.0.load(SeqCst)));
        hazards
    }
}

impl Slot {
    /// Returns something that `link` held during the call, and leaves a hazard for it. `None` if
    /// the link was empty at some point. The caller must have claimed the slot.
    #[inline]
    fn protect<T>(&self, link: &AtomicPtr<T>) -> Option<*mut T> {
        let mut published = Some(link.load(SeqCst)).filter(|&it| is_full(it))?;
        // `Release`, since a writer that sees this takes the slot's earlier reads to be over.
        self.link.store(ptr::from_ref(link).addr(), Release);
        self.item.0.swap(published.cast(), SeqCst);
        loop {
            fence_after_rmw();
            let current = link.load(SeqCst);
            if current == published {
                return Some(current);
            }
            let next = Some(current).filter(|&it| is_full(it));
            let next_hazard = next.map_or(ptr::null_mut(), <*mut T>::cast);
            match (self.item.0).compare_exchange(published.cast(), next_hazard, SeqCst, SeqCst) {
                Ok(_) => published = next?,
                // To try again we would have to drop a value other than the one that we return.
                Err(counted) => return Some(unmarked(counted)),
            }
        }
    }
}

/// A claimed slot, which protects one key or value at a time.
pub(crate) struct Reader<'a>(&'a Slot);

impl Reader<'_> {
    /// Returns something that `link` held during the call, or `None` if it was empty at some point.
    ///
    /// # Safety
    /// A full `link` must own an `Arc<T>`, and whoever takes that out must pass it to
    /// [`Reclaimer::retire`] of this reader's reclaimer.
    #[inline]
    pub(crate) unsafe fn protect<'a, T>(
        &'a mut self,
        link: &'a AtomicPtr<T>,
    ) -> Option<Seen<'a, T>> {
        Some(Seen(self.0.protect(link)?, &self.0.item))
    }
}

/// What a link held when it was read. Dropping this drops that too, if it has been unlinked since.
pub(crate) struct Seen<'a, T>(*mut T, &'a Hazard);

impl<T> Seen<'_, T> {
    /// Counts a reference, which needs no slot.
    pub(crate) fn into_arc(self) -> Arc<T> {
        // SAFETY: the pointer is from `Arc::into_raw`, and the hazard keeps it alive.
        unsafe {
            Arc::increment_strong_count(self.0);
            Arc::from_raw(self.0)
        }
    }
}

impl<T> Deref for Seen<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the hazard keeps it alive.
        unsafe { &*self.0 }
    }
}

impl<T> Drop for Seen<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if is_batched::<T>() {
            // No writer marks it. `Release` pairs with the load in `item_hazards`.
            self.1.0.store(ptr::null_mut(), Release);
        } else {
            // SAFETY: `protect` published it for a `T`.
            unsafe { self.1.replace::<T>(ptr::null_mut()) };
        }
    }
}

/// What a link held until it was written. Dropping this drops that too, unless it has readers.
pub(crate) struct Unlinked<'a, T> {
    /// `None` only while this is being consumed.
    item: Option<Arc<T>>,
    reclaimer: &'a Reclaimer,
}

impl<T: Clone> Unlinked<'_, T> {
    pub(crate) fn into_value(mut self) -> T {
        if let Some(item) = self.item.take_if(|_| !is_batched::<T>()) {
            match Arc::try_unwrap(item) {
                Ok(value) => return value,
                Err(shared) => self.item = Some(shared),
            }
        }
        let value = T::clone(self.item.as_ref().expect("it was not consumed"));
        drop(self);
        value
    }
}

impl<T> Drop for Unlinked<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(item) = self.item.take_if(|_| is_batched::<T>()) {
            let reclaimer = self.reclaimer;
            (reclaimer.0.local().batch).add(item, || reclaimer.item_hazards());
        }
    }
}
