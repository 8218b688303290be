//! Looking at a parked goroutine from outside, at no cost to parking.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;

use gopark_trace::WaitReason;

use super::{Goroutine, Status};
use crate::ground::shim::Ordering::*;
use crate::ground::sys::words;

/// Tells one wait of a goroutine from its next, which may look the same in every other way.
///
/// It is kept in the unused top bits of the wait site, which each switch overwrites.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ParkStamp(usize);

impl ParkStamp {
    const SHIFT: u32 = usize::BITS - 16;
    /// Narrower addresses have no bits to spare, and no wait is ever stamped.
    const MASK: usize = if usize::BITS == 64 {
        usize::MAX << Self::SHIFT
    } else {
        0
    };

    fn of<T>(site: *mut T) -> Option<Self> {
        Some(Self(site.addr() & Self::MASK)).filter(|stamp| stamp.0 != 0)
    }

    pub(super) fn strip<T>(site: *mut T) -> *mut T {
        site.map_addr(|address| address & !Self::MASK)
    }
}

impl Goroutine {
    /// Stamps the wait that the goroutine is in, if any.
    pub(crate) fn stamp(&self) -> Option<(WaitReason, ParkStamp)> {
        static STAMPS: AtomicUsize = AtomicUsize::new(0);
        self.unclaimed_wait()?;
        let count = STAMPS.fetch_add(1, Relaxed) % usize::from(u16::MAX) + 1;
        let fresh = (count << ParkStamp::SHIFT) & ParkStamp::MASK;
        let site = self.wait_site.fetch_update(SeqCst, SeqCst, |site| {
            (ParkStamp::of(site).is_none()).then(|| site.map_addr(|address| address | fresh))
        });
        let stamp = match site {
            Ok(_) => Some(ParkStamp(fresh)),
            Err(stamped) => ParkStamp::of(stamped),
        };
        self.unclaimed_wait().zip(stamp)
    }

    /// Whether it has been in one wait since the stamp, and nobody has begun to wake it.
    pub(crate) fn is_still_parked(&self, stamp: ParkStamp) -> bool {
        // In this order: a later wait stores its site before its status.
        self.unclaimed_wait().is_some() && ParkStamp::of(self.wait_site.load(SeqCst)) == Some(stamp)
    }

    fn unclaimed_wait(&self) -> Option<WaitReason> {
        let status = self.status.load(SeqCst);
        match Status::decode(status) {
            Status::Waiting(reason) if status & Status::CLAIMED == 0 => Some(reason),
            _ => None,
        }
    }
}

/// The wait of a goroutine that cannot run for as long as this is borrowed.
pub(crate) struct Park<'a> {
    pub(super) goroutine: &'a Goroutine,
    pub(crate) reason: WaitReason,
    /// The address of the closure that it gave to `park`. Running that left its bytes in place.
    pub(super) commit: usize,
    pub(crate) live_stack: Range<usize>,
}

impl Park<'_> {
    fn word_at(&self, address: usize) -> Option<usize> {
        let end = address.checked_add(size_of::<usize>())?;
        if address < self.live_stack.start || end > self.live_stack.end {
            return None;
        }
        // SAFETY: it is in the stack, which stays mapped.
        let word = unsafe { words::find(address..end, 0..=usize::MAX) }.next();
        word.map(|word| word.value)
    }

    /// What the closure that it parked with begins with.
    pub(crate) fn first_word_of_commit(&self) -> Option<usize> {
        self.word_at(self.commit)
    }

    /// Whether its own [`Wakeup`](crate::sched::Wakeup) is at this address in its stack.
    pub(crate) fn has_token_at(&self, address: usize) -> bool {
        self.word_at(address) == Some(self.goroutine.address())
    }
}
