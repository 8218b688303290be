//! An `Option<Arc<T>>` that is read without counting a reference.
//!
//! It is sound because a map uses all of its links with the one [`Reclaimer`] that it owns.
//!
//! Every access is `SeqCst`: two goroutines that each store one key and then load the other's must
//! not both miss.

use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;

use gopark_runtime::plumbing::shim::{AtomicPtr, Ordering::SeqCst};

use crate::hazard::{Reader, Reclaimer, Seen, Unlinked, is_full};
use crate::user_code::outlined;

/// A key or a value. It is full, empty, or *sealed*: empty for good.
pub(super) struct Link<T> {
    /// From `Arc::into_raw`, or a [`Vacancy`].
    pointer: AtomicPtr<T>,
    owns: PhantomData<Arc<T>>,
}

/// What a link is when it is not full.
#[derive(Clone, Copy)]
pub(super) enum Vacancy {
    Empty = 0,
    Sealed = 1,
}

impl Vacancy {
    fn pointer<T>(self) -> *mut T {
        ptr::without_provenance_mut(self as usize)
    }
}

/// A sealed link refused this value.
pub(super) struct Refused<T>(pub(super) Arc<T>);

impl<T> Link<T> {
    pub(super) fn new(value: Arc<T>) -> Self {
        Self::from_pointer(Arc::into_raw(value).cast_mut())
    }

    fn from_pointer(pointer: *mut T) -> Self {
        Link {
            pointer: AtomicPtr::new(pointer),
            owns: PhantomData,
        }
    }

    #[inline]
    pub(super) fn read<'a>(&'a self, reader: &'a mut Reader<'_>) -> Option<Seen<'a, T>> {
        // SAFETY: every write that takes something out ends in `retire`.
        unsafe { reader.protect(&self.pointer) }
    }

    #[inline]
    pub(super) fn cloned(&self, reader: &mut Reader<'_>) -> Option<T>
    where
        T: Clone,
    {
        let seen = self.read(reader)?;
        let value = T::clone(&seen);
        drop(seen);
        Some(value)
    }

    pub(super) fn is_full(&self) -> bool {
        is_full(self.pointer.load(SeqCst))
    }

    #[inline]
    pub(super) fn is_sealed(&self) -> bool {
        self.pointer.load(SeqCst) == Vacancy::Sealed.pointer()
    }

    /// Fills the link, and returns what it held.
    pub(super) fn replace<'r>(
        &self,
        new: Arc<T>,
        reclaimer: &'r Reclaimer,
    ) -> Result<Option<Unlinked<'r, T>>, Refused<T>> {
        let is_open = |old| old != Vacancy::Sealed.pointer();
        let old = self.store_if(new, is_open).map_err(Refused)?;
        // SAFETY: the store took it out of the link.
        Ok(unsafe { self.retire(old, reclaimer) })
    }

    /// Fills the link if it is empty, or else returns what it holds.
    pub(super) fn fill(
        &self,
        mut new: Arc<T>,
        reader: &mut Reader<'_>,
    ) -> Result<Option<Arc<T>>, Refused<T>> {
        loop {
            match self.store_if(new, <*mut T>::is_null) {
                Ok(_) => return Ok(None),
                Err(back) if self.is_sealed() => return Err(Refused(back)),
                Err(back) => new = back,
            }
            if let Some(present) = self.read(reader) {
                return Ok(Some(present.into_arc()));
            }
        }
    }

    /// Moves `new` into the link if that holds something equal to `expected`, and returns that.
    pub(super) fn replace_if_equal<'r>(
        &self,
        expected: &T,
        new: &mut Option<Arc<T>>,
        reader: &mut Reader<'_>,
        reclaimer: &'r Reclaimer,
    ) -> Option<Unlinked<'r, T>>
    where
        T: PartialEq,
    {
        let old = self.write_if_equal(expected, reader, |seen| {
            let stored = self.store_if(new.take()?, |old| ptr::eq(old, seen));
            stored.map_err(|back| *new = Some(back)).ok()
        })?;
        // SAFETY: the store took it out of the link.
        unsafe { self.retire(old, reclaimer) }
    }

    /// Takes out what the link holds, if that equals `expected`.
    pub(super) fn take_if_equal<'r>(
        &self,
        expected: &T,
        vacancy: Vacancy,
        reader: &mut Reader<'_>,
        reclaimer: &'r Reclaimer,
    ) -> Option<Unlinked<'r, T>>
    where
        T: PartialEq,
    {
        let vacate = |seen: &T| self.vacate_if(vacancy, |old| ptr::eq(old, seen));
        let old = self.write_if_equal(expected, reader, vacate)?;
        // SAFETY: the store took it out of the link.
        unsafe { self.retire(old, reclaimer) }
    }

    /// Takes out what the link holds. One that is not full stays as it is.
    pub(super) fn take<'r>(
        &self,
        vacancy: Vacancy,
        reclaimer: &'r Reclaimer,
    ) -> Option<Unlinked<'r, T>> {
        // SAFETY: the store took it out of the link.
        unsafe { self.retire(self.vacate_if(vacancy, is_full)?, reclaimer) }
    }

    /// Seals the link, and returns what it held.
    pub(super) fn seal<'r>(&self, reclaimer: &'r Reclaimer) -> Option<Unlinked<'r, T>> {
        let old = self.pointer.swap(Vacancy::Sealed.pointer(), SeqCst);
        // SAFETY: the swap took it out of the link.
        unsafe { self.retire(old, reclaimer) }
    }

    /// Seals the link unless it is full, and returns whether it is sealed.
    pub(super) fn seal_if_empty(&self) -> bool {
        self.vacate_if(Vacancy::Sealed, |old| !is_full(old))
            .is_some()
    }

    /// Tries `write` for as long as the link holds something equal to `expected`. It is given that
    /// thing, whose address the hazard keeps from being reused.
    fn write_if_equal(
        &self,
        expected: &T,
        reader: &mut Reader<'_>,
        mut write: impl FnMut(&T) -> Option<*mut T>,
    ) -> Option<*mut T>
    where
        T: PartialEq,
    {
        let mut attempt = || {
            let seen = self.read(reader).filter(|seen| **seen == *expected)?;
            Some(write(&seen))
        };
        loop {
            if let Some(old) = outlined(&mut attempt)? {
                return Some(old);
            }
        }
    }

    fn store_if(&self, new: Arc<T>, allow: impl Fn(*mut T) -> bool) -> Result<*mut T, Arc<T>> {
        let new = Arc::into_raw(new).cast_mut();
        (self.pointer)
            .fetch_update(SeqCst, SeqCst, |old| allow(old).then_some(new))
            // SAFETY: it was not stored, so the reference is still ours.
            .map_err(|_| unsafe { Arc::from_raw(new) })
    }

    fn vacate_if(&self, vacancy: Vacancy, allow: impl Fn(*mut T) -> bool) -> Option<*mut T> {
        let vacate = |old| allow(old).then_some(vacancy.pointer());
        self.pointer.fetch_update(SeqCst, SeqCst, vacate).ok()
    }

    /// # Safety
    /// The caller must have taken `old` out of this link, with a read-modify-write.
    #[inline]
    unsafe fn retire<'r>(&self, old: *mut T, reclaimer: &'r Reclaimer) -> Option<Unlinked<'r, T>> {
        // SAFETY: the link's reference passes to us.
        is_full(old).then(|| reclaimer.retire(unsafe { Arc::from_raw(old) }, &self.pointer))
    }
}

impl<T> Drop for Link<T> {
    fn drop(&mut self) {
        // Under loom, which does not see how an `Arc` orders its drop, a load could be stale.
        let pointer = self.pointer.swap(ptr::null_mut(), SeqCst);
        if is_full(pointer) {
            // SAFETY: the reference is the link's, and readers borrow the link.
            drop(unsafe { Arc::from_raw(pointer) });
        }
    }
}

/// A shard's snapshot. Every call on a map begins by reading one.
pub(super) struct SnapshotLink<S>(Link<S>);

impl<S> SnapshotLink<S> {
    pub(super) fn empty() -> Self {
        SnapshotLink(Link::from_pointer(Vacancy::Empty.pointer()))
    }

    #[inline(always)]
    pub(super) fn read<R>(
        &self,
        reclaimer: &Reclaimer,
        f: impl FnOnce(Option<&S>, &mut Reader<'_>) -> R,
    ) -> R {
        // SAFETY: only `set` writes to the link, and a map has one type of snapshot.
        unsafe { reclaimer.enter(&self.0.pointer, f) }
    }

    pub(super) fn set(&self, new: Arc<S>, reclaimer: &Reclaimer) {
        let old = self.0.pointer.swap(Arc::into_raw(new).cast_mut(), SeqCst);
        if is_full(old) {
            // SAFETY: the link's reference passes to us.
            reclaimer.retire_snapshot(&unsafe { Arc::from_raw(old) });
        }
    }
}
