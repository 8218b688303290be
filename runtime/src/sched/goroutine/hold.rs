//! Holding a goroutine's stack still for a moment: to inspect it, to take its guard away, or to
//! [`trim`] it.
//!
//! The record has a byte of flags, which nobody else changes while a thread has raised [`HELD`]. A
//! thread that is about to resume the goroutine only loads that byte. If it finds any flag, it takes
//! the hold itself, and puts right what earlier holders have left. The hold alone stops nothing. The
//! goroutine stays off its stack only if the holder then finds it in one of these states:
//!
//! | It is | Why it will not resume unawares |
//! | --- | --- |
//! | Parked | The holder raises `HELD`, fences and reads the status. A waker changes the status before it queues the goroutine, and the thread that dequeues it fences and reads the flags. So at least one of the two sees the other. |
//! | Queued and [`WATCHED`] | The flag was there before it was queued, so its resumer takes the hold, and marks it as running before it lets go. |
//!
//! A holder needs no reference: a goroutine that cannot resume cannot end, and the flags of a free
//! record stay as they are for its next goroutine.

use std::io;
use std::ops::Range;

use super::{Goroutine, Runnable, Status, trim};
use crate::ground::shim::{self, Ordering::*};
use crate::ground::stack::{StackSize, mappings};
use crate::sched::guards;

/// Some thread has the hold.
const HELD: u8 = 1;
/// That thread runs code on the stack, which may take long.
const INSPECTED: u8 = 1 << 1;
/// The stack must be given a guard before anything runs on it.
const UNGUARDED: u8 = 1 << 2;
/// Its guard can be taken while it is queued too. So it is for as long as guards are scarce.
const WATCHED: u8 = 1 << 3;
/// It was queued and not watched when its guard was wanted. Only who dequeues it can change that.
const GUARD_WANTED: u8 = 1 << 4;
/// It has not run since a pass of [`trim`] found it parked, or its record free.
const IDLE: u8 = 1 << 5;
/// Nothing has run on the stack since it was trimmed.
const TRIMMED: u8 = 1 << 6;

/// What a pass of [`trim`] makes of a record.
pub(super) enum Age<'a> {
    /// It is running or queued.
    Active,
    /// It may be old by the next pass.
    Young,
    /// It has been parked since the last pass.
    Old(Hold<'a>),
    /// There is nothing to do until it runs, and its resumer will tell of that.
    Settled,
}

pub(super) struct Hold<'a> {
    goroutine: &'a Goroutine,
    /// What is left in the record afterwards.
    flags: u8,
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.goroutine.hold.store(self.flags, Release);
    }
}

impl Hold<'_> {
    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    fn set(&mut self, flag: u8, is_set: bool) {
        self.flags = (self.flags & !flag) | if is_set { flag } else { 0 };
    }

    /// # Safety
    /// The goroutine must have started, and be unable to resume.
    unsafe fn default_stack_size(&self) -> StackSize {
        // SAFETY: it has not ended, so its runtime is alive.
        unsafe { (*self.goroutine.runtime.load(Relaxed)).config.stack_size }
    }

    /// # Safety
    /// The goroutine must have started, and be unable to resume.
    unsafe fn guard_page(&self) -> Range<usize> {
        // SAFETY: by the caller's promise.
        unsafe {
            let size = self.goroutine.stack_size(self.default_stack_size());
            self.goroutine.guard_page(size).expect("it has a stack")
        }
    }

    /// Marks the stack as trimmed, and returns it from above its guard up to its stack pointer.
    /// `None` if the goroutine parked on some other stack.
    ///
    /// # Safety
    /// The goroutine must be parked.
    pub(super) unsafe fn begin_trim(&mut self) -> Option<Range<usize>> {
        self.set(TRIMMED, true);
        // SAFETY: it is parked, and held.
        unsafe {
            let live = self.goroutine.saved_stack(self.default_stack_size())?;
            Some(self.guard_page().end..live.start)
        }
    }

    /// Lets go of a stack that something runs on, or has run on.
    pub(super) fn release_used(mut self) {
        let (goroutine, was_idle) = (self.goroutine, self.has(IDLE));
        self.set(IDLE | TRIMMED, false);
        drop(self);
        if was_idle {
            trim::note_change(goroutine);
        }
    }

    /// Makes the stack fit to run on.
    ///
    /// # Safety
    /// The goroutine must be unable to resume.
    pub(super) unsafe fn restore_guard(&mut self) -> io::Result<()> {
        if self.has(UNGUARDED) {
            // SAFETY: it lost a guard that `arm` had made, and its stack stays meanwhile.
            guards::with_room(|| unsafe { mappings::arm(self.guard_page().start) })?;
            self.set(UNGUARDED, false);
        }
        Ok(())
    }
}

impl Goroutine {
    /// Fails with the flags of the thread that has the hold.
    fn try_hold(&self, purpose: u8) -> Result<Hold<'_>, u8> {
        let raise = |flags| (flags & HELD == 0).then_some(flags | HELD | purpose);
        let flags = self.hold.fetch_update(SeqCst, Relaxed, raise)?;
        shim::fence_after_rmw();
        Ok(Hold {
            goroutine: self,
            flags,
        })
    }

    /// Holds the goroutine if it is parked. Not if another thread is inspecting it.
    pub(super) fn hold_for_inspection(&self) -> Option<Hold<'_>> {
        loop {
            match self.try_hold(INSPECTED) {
                Ok(hold) => return matches!(self.status(), Status::Waiting(_)).then_some(hold),
                Err(flags) if flags & INSPECTED != 0 => return None,
                Err(_) => shim::thread::yield_now(),
            }
        }
    }

    pub(super) fn is_inspected(&self) -> bool {
        self.hold.load(Relaxed) & INSPECTED != 0
    }

    /// For a caller that has passed a `SeqCst` fence since the goroutine was last parked. No
    /// inspection is under way or can begin afterwards.
    pub(super) fn await_inspector(&self) {
        while self.hold.load(Acquire) & INSPECTED != 0 {
            shim::thread::yield_now();
        }
    }

    /// For a pass of [`trim`]. It never waits.
    pub(super) fn age(&self) -> Age<'_> {
        let flags = self.hold.load(Relaxed);
        if flags & TRIMMED != 0 {
            return Age::Settled;
        }
        let is_parked = || matches!(self.status(), Status::Waiting(_));
        match self.status() {
            Status::Waiting(_) if flags & IDLE != 0 => match self.try_hold(0) {
                Ok(hold) if hold.has(IDLE) && is_parked() => Age::Old(hold),
                _ => Age::Young,
            },
            Status::Waiting(_) | Status::Ended => {
                // Not a hold, which a fork could leave for good in a record that is used again.
                let raise = |flags| (flags & HELD == 0).then_some(flags | IDLE);
                let is_raised = self.hold.fetch_update(SeqCst, Relaxed, raise).is_ok();
                shim::fence_after_rmw();
                if is_raised && self.status() == Status::Ended {
                    Age::Settled
                } else {
                    Age::Young
                }
            }
            _ => Age::Active,
        }
    }

    /// Takes away the guard that `mprotect` made for its stack, if it has one and is not running.
    /// Returns whether it did. It never waits.
    pub(crate) fn disarm(&self) -> bool {
        let is_off_its_stack =
            |status| matches!(status, Status::Waiting(_) | Status::Woken | Status::Yielded);
        if !is_off_its_stack(self.status()) || self.hold.load(Relaxed) & UNGUARDED != 0 {
            return false;
        }
        let Ok(mut hold) = self.try_hold(0) else {
            return false;
        };
        let status = self.status();
        let stays = matches!(status, Status::Waiting(_)) || hold.has(WATCHED);
        if !stays || !is_off_its_stack(status) {
            hold.set(GUARD_WANTED, true);
            return false;
        }
        // SAFETY: it stays off its stack for now, and whoever comes next will find the flag.
        let is_disarmed = unsafe { mappings::disarm(hold.guard_page()) };
        hold.set(UNGUARDED, is_disarmed || hold.has(UNGUARDED));
        is_disarmed
    }
}

impl Runnable {
    /// Whether [`Runnable::prepare`] has to come before [`Runnable::resume`]. The caller must have
    /// passed a `SeqCst` fence since it took `self` from a queue.
    #[inline(always)]
    pub(crate) fn needs_preparing(&self) -> bool {
        self.hold.load(Acquire) != 0
    }

    /// Lets its guard be taken once it has been queued again. It never waits, and so may do nothing.
    pub(crate) fn watch(&self) {
        if let Ok(mut hold) = self.try_hold(0) {
            hold.set(WATCHED, true);
        }
    }

    /// Waits for whoever holds the goroutine, and sees that its stack has a guard. After an error
    /// it must be queued again.
    #[cold]
    pub(crate) fn prepare(&self) -> io::Result<()> {
        let mut hold = loop {
            match self.try_hold(0) {
                Ok(hold) => break hold,
                Err(_) => shim::thread::yield_now(),
            }
        };
        // SAFETY: `self` is the `Runnable`.
        unsafe { hold.restore_guard() }?;
        if !self.is_new() {
            self.set_status(Status::Running);
        }
        hold.set(GUARD_WANTED, false);
        hold.set(WATCHED, mappings::is_scarce());
        hold.release_used();
        Ok(())
    }
}
