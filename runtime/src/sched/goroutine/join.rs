//! How a goroutine's end meets whoever waits for it.
//!
//! The joiner fills the slot, then sets `AWAITED` unless the goroutine has ended. Whoever ends the
//! goroutine sets its bit in the same word, so exactly one of the two finds the other's bit and
//! empties the slot.

use std::task::Waker;

use super::{ABANDONED, AWAITED, DETACHED, FINISHED, Goroutine, REFERENCE, Reference, arena};
use crate::ground::shim::Ordering::*;
use crate::sched::Wakeup;

const ENDED: u32 = FINISHED | ABANDONED;

/// Who waits for a goroutine.
pub(crate) enum Joiner {
    Parked(Wakeup),
    Task(Waker),
}

impl Joiner {
    pub(crate) fn wake(self) {
        match self {
            Self::Parked(wakeup) => wakeup.wake_unless_abandoned(),
            Self::Task(waker) => waker.wake(),
        }
    }
}

impl Goroutine {
    /// Whether its handle was dropped before it finished or with its failure in it, so that
    /// nobody can join it.
    #[inline]
    pub(crate) fn is_detached(&self) -> bool {
        self.state.load(Relaxed) & DETACHED != 0
    }

    /// Sets a bit of `ENDED`. Returns the state before, and the joiner if it is ours to wake.
    #[inline]
    pub(super) fn end(&self, bit: u32) -> (u32, Option<Joiner>) {
        let before = self.state.fetch_or(bit, AcqRel);
        // SAFETY: `AWAITED` says that the slot is full, and we are the first to end the goroutine.
        let take = || unsafe { (*self.joiner.get()).assume_init_read() };
        (before, (before & (AWAITED | ENDED) == AWAITED).then(take))
    }

    /// Publishes the result. Returns it if nobody is left to claim it, and else who to wake.
    ///
    /// # Safety
    /// Only for the goroutine itself, once, with the type of its [`JoinRef`].
    #[inline]
    pub(crate) unsafe fn finish<R>(&self, result: R) -> Result<Option<Joiner>, R> {
        if self.is_detached() {
            return Err(result);
        }
        // SAFETY: the payload is the goroutine's until `FINISHED` is set.
        unsafe { self.payload.put(result) };
        match self.end(FINISHED) {
            // SAFETY: the claim went before it could see `FINISHED`.
            (before, _) if before & DETACHED != 0 => Err(unsafe { self.payload.take() }),
            (_, joiner) => Ok(joiner),
        }
    }
}

/// The right to a goroutine's result.
pub(crate) struct JoinRef(Reference);

impl JoinRef {
    #[inline]
    pub(super) fn new(reference: Reference) -> Self {
        Self(reference)
    }

    pub(crate) fn record(&self) -> &Goroutine {
        &self.0
    }

    #[inline]
    pub(crate) fn has_ended(&self) -> bool {
        self.0.state.load(Acquire) & ENDED != 0
    }

    /// Takes back an earlier joiner, unless the goroutine has ended and so taken it.
    #[inline]
    pub(crate) fn take_joiner(&mut self) -> Option<Joiner> {
        let clear = |state| (state & (AWAITED | ENDED) == AWAITED).then_some(state & !AWAITED);
        self.0.state.fetch_update(Acquire, Relaxed, clear).ok()?;
        // SAFETY: the slot was full, and clearing `AWAITED` made it ours again.
        Some(unsafe { (*self.0.joiner.get()).assume_init_read() })
    }

    /// A way to fill the empty joiner slot that does not point into the caller's stack.
    ///
    /// # Safety
    /// There must be no earlier joiner, and the claim must stay unused and alive until the
    /// closure has been called. The closure returns the joiner if the goroutine has ended.
    pub(crate) unsafe fn joiner_setter(&mut self) -> impl FnOnce(Joiner) -> Option<Joiner> + use<> {
        let record = Reference(self.0.0);
        move |joiner| {
            // With `AWAITED` still set, the slot is the ender's.
            if record.state.load(Acquire) & ENDED != 0 {
                return Some(joiner);
            }
            let slot = record.joiner.get();
            // SAFETY: `AWAITED` is clear, so the slot is the claim's.
            unsafe { (*slot).write(joiner) };
            let set = |state| (state & ENDED == 0).then_some(state | AWAITED);
            let refused = record.state.fetch_update(AcqRel, Acquire, set).is_err();
            // SAFETY: `AWAITED` is still clear, and we just filled the slot.
            refused.then(|| unsafe { (*slot).assume_init_read() })
        }
    }

    /// Gives up the claim, and returns the result if there is one yet. There must be no joiner.
    /// If that result `is_lost`, the goroutine counts as detached all the same.
    ///
    /// # Safety
    /// `R` must be the type that the goroutine finishes with.
    #[inline]
    pub(crate) unsafe fn settle<R>(self, is_lost: impl FnOnce(&R) -> bool) -> Option<R> {
        // Until it has finished, the goroutine holds a reference, so ours is not the last.
        let detach = |state| (state & FINISHED == 0).then(|| (state | DETACHED) - REFERENCE);
        self.0.state.fetch_update(AcqRel, Acquire, detach).err()?;
        // SAFETY: `FINISHED` hands the payload to the claim.
        let result = unsafe { self.0.payload.take() };
        if is_lost(&result) {
            self.0.state.fetch_or(DETACHED, Relaxed);
        }
        if let Some(free) = self.0.release() {
            arena::recycle(free);
        }
        Some(result)
    }
}
