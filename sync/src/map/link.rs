//! An `Option<Arc<T>>` that is read without counting a reference.
//!
//! It is sound because a map uses all of its links with the one [`Reclaimer`] that it owns, and
//! puts nothing in them but its keys and values.
//!
//! Every access is `SeqCst`: two goroutines that each store one key and then load the other's must
//! not both miss.

use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use super::reclaim::{Guard, Reclaimer};

/// Full, empty, or *sealed*: empty and refusing to be filled.
pub(super) struct Link<T> {
    /// Null, `SEALED`, or from `Arc::into_raw`.
    pointer: AtomicPtr<T>,
    owns: PhantomData<Arc<T>>,
}

/// No `Arc` has its value here, since its counts come first.
const SEALED: usize = 1;

fn is_full<T>(pointer: *mut T) -> bool {
    pointer.addr() > SEALED
}

/// A sealed link refused this value.
pub(super) struct Refused<T>(pub(super) Arc<T>);

/// What a link held when it was read.
pub(super) struct Seen<'a, T>(*mut T, PhantomData<&'a T>);

/// What a link held until it was written. Readers may have it still, so dropping this only retires
/// it. That may drop other garbage: do it with no mutex or guard held.
pub(super) struct Unlinked<'a, T> {
    /// `None` only while this is being consumed.
    value: Option<Arc<T>>,
    /// `None` if no reader can have it.
    reclaimer: Option<&'a Reclaimer>,
}

impl<T> Link<T> {
    pub(super) fn new(value: Option<Arc<T>>) -> Self {
        Link {
            pointer: AtomicPtr::new(value.map_or(ptr::null(), Arc::into_raw).cast_mut()),
            owns: PhantomData,
        }
    }

    #[inline]
    pub(super) fn read<'a>(&'a self, guard: &'a Guard<'_>) -> Option<Seen<'a, T>> {
        let pointer = guard.protect(&self.pointer);
        is_full(pointer).then_some(Seen(pointer, PhantomData))
    }

    #[inline]
    pub(super) fn get<'a>(&'a self, guard: &'a Guard<'_>) -> Option<&'a T> {
        self.read(guard).map(|seen| seen.get())
    }

    /// Counts a reference to the value, so that no guard is held while it is used.
    pub(super) fn share(&self, reclaimer: &Reclaimer) -> Option<Arc<T>> {
        let guard = reclaimer.enter();
        let value = self.read(&guard).map(|seen| seen.to_arc());
        drop(guard);
        value
    }

    pub(super) fn is_full(&self) -> bool {
        is_full(self.pointer.load(SeqCst))
    }

    /// Fills the link, and returns what it held.
    pub(super) fn replace<'r>(
        &self,
        new: Arc<T>,
        reclaimer: &'r Reclaimer,
    ) -> Result<Option<Unlinked<'r, T>>, Refused<T>> {
        let old = (self.store_if(new, |old| old.addr() != SEALED)).map_err(Refused)?;
        // SAFETY: the store took it out of the link.
        Ok(unsafe { Unlinked::new(old, Some(reclaimer)) })
    }

    /// Fills the link if it is empty, or else returns what it holds.
    pub(super) fn fill(
        &self,
        mut new: Arc<T>,
        guard: &Guard<'_>,
    ) -> Result<Option<Arc<T>>, Refused<T>> {
        loop {
            match self.store_if(new, <*mut T>::is_null) {
                Ok(_) => return Ok(None),
                Err(back) if self.is_sealed() => return Err(Refused(back)),
                Err(back) => new = back,
            }
            if let Some(present) = self.read(guard) {
                return Ok(Some(present.to_arc()));
            }
        }
    }

    /// Moves `new` into the link if that still holds `seen` itself, and returns that.
    pub(super) fn replace_seen<'r>(
        &self,
        seen: &Seen<'_, T>,
        new: &mut Option<Arc<T>>,
        reclaimer: &'r Reclaimer,
    ) -> Option<Unlinked<'r, T>> {
        // The reader's guard keeps the address from being reused.
        let unchanged = |old| old == seen.0;
        let old = match new.take().map(|new| self.store_if(new, unchanged)) {
            None => self.empty_if(unchanged)?,
            Some(Ok(old)) => old,
            Some(Err(back)) => {
                *new = Some(back);
                return None;
            }
        };
        // SAFETY: the store took it out of the link.
        unsafe { Unlinked::new(old, Some(reclaimer)) }
    }

    /// Empties the link if it is full.
    pub(super) fn take<'r>(&self, reclaimer: &'r Reclaimer) -> Option<Unlinked<'r, T>> {
        // SAFETY: the store took it out of the link.
        unsafe { Unlinked::new(self.empty_if(is_full)?, Some(reclaimer)) }
    }

    pub(super) fn take_and_seal<'r>(&self, reclaimer: &'r Reclaimer) -> Option<Unlinked<'r, T>> {
        let old = (self.pointer).swap(ptr::without_provenance_mut(SEALED), SeqCst);
        // SAFETY: the swap took it out of the link.
        unsafe { Unlinked::new(old, Some(reclaimer)) }
    }

    /// Empties a link that has no reader, so that the value need not wait to be dropped.
    pub(super) fn take_unshared<'r>(&mut self) -> Option<Unlinked<'r, T>> {
        let old = std::mem::take(self.pointer.get_mut());
        // SAFETY: it is out of the link, and readers borrow the link.
        unsafe { Unlinked::new(old, None) }
    }

    /// Seals the link unless it is full, and returns whether it is sealed.
    pub(super) fn seal_if_empty(&self) -> bool {
        let seal = |old: *mut T| old.is_null().then_some(ptr::without_provenance_mut(SEALED));
        let (Ok(old) | Err(old)) = self.pointer.try_update(SeqCst, SeqCst, seal);
        !is_full(old)
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.pointer.load(SeqCst).addr() == SEALED
    }

    /// Makes a sealed link merely empty, and returns whether it was sealed.
    pub(super) fn unseal(&self) -> bool {
        self.empty_if(|old| old.addr() == SEALED).is_some()
    }

    fn store_if(&self, new: Arc<T>, allow: impl Fn(*mut T) -> bool) -> Result<*mut T, Arc<T>> {
        let new = Arc::into_raw(new).cast_mut();
        (self.pointer)
            .try_update(SeqCst, SeqCst, |old| allow(old).then_some(new))
            // SAFETY: it was not stored, so the reference is still ours.
            .map_err(|_| unsafe { Arc::from_raw(new) })
    }

    fn empty_if(&self, allow: impl Fn(*mut T) -> bool) -> Option<*mut T> {
        let empty = |old| allow(old).then_some(ptr::null_mut());
        self.pointer.try_update(SeqCst, SeqCst, empty).ok()
    }
}

impl<T> Drop for Link<T> {
    fn drop(&mut self) {
        self.take_unshared();
    }
}

impl<'a, T> Seen<'a, T> {
    #[inline]
    pub(super) fn get(&self) -> &'a T {
        // SAFETY: the reference that the link counted lasts while the link and the guard both do.
        unsafe { &*self.0 }
    }

    /// Counts a reference, which needs no guard.
    pub(super) fn to_arc(&self) -> Arc<T> {
        // SAFETY: the pointer is from `Arc::into_raw`, and alive as in `get`.
        unsafe {
            Arc::increment_strong_count(self.0);
            Arc::from_raw(self.0)
        }
    }
}

const HELD: &str = "the value is there until it is consumed";

impl<'a, T> Unlinked<'a, T> {
    /// # Safety
    /// The caller must have taken `pointer` out of a link. If that may have readers, it must pass
    /// the reclaimer of their guards.
    unsafe fn new(pointer: *mut T, reclaimer: Option<&'a Reclaimer>) -> Option<Self> {
        is_full(pointer).then(|| Unlinked {
            // SAFETY: the link's reference passes to us.
            value: Some(unsafe { Arc::from_raw(pointer) }),
            reclaimer,
        })
    }

    pub(super) fn into_value(mut self) -> T
    where
        T: Clone,
    {
        let value = match self.reclaimer {
            Some(_) => T::clone(self.value.as_ref().expect(HELD)),
            None => Arc::unwrap_or_clone(self.value.take().expect(HELD)),
        };
        drop(self);
        value
    }
}

impl<T> Drop for Unlinked<'_, T> {
    fn drop(&mut self) {
        if let Some(reclaimer) = self.reclaimer {
            // SAFETY: `T` is made of the keys and values of the map that owns the reclaimer.
            unsafe { reclaimer.retire(self.value.take().expect(HELD)) };
        }
    }
}
