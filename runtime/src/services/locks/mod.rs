//! Who holds each lock, and who waits for it.
//!
//! A lock has no room for its holder, so that is kept in tables beside it: [`holds`] and [`waits`].
//! A lock may be shared with plain threads and between runtimes, so they serve the whole process,
//! for as long as any runtime tracks locks. That counts as a request to every checkpoint, and the
//! locks call here only from their checkpoint's cold side.
//!
//! A hold is recorded after the lock is taken and removed before it is released, so a record is
//! never of a lock that is free. But it names who *took* the lock. A guard may have been given
//! away since, and anyone may unlock a raw lock. [`Custody`] and [`sites`] are the evidence on that.

mod holds;
mod owner;
mod sites;
mod snapshot;
mod waits;

use std::any::type_name;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use gopark_trace::Site;

use crate::ground::config::Config;
use crate::ground::shim::IS_MODEL;
use crate::sched::goroutine::marks::ON_TRANSFER;
use crate::sched::preempt::StandingRequest;
use owner::Owner;

pub(crate) use owner::{OwnerId, OwnerState};
pub(crate) use sites::History;
pub(crate) use snapshot::{Custody, Held, Waiting, snapshot};
pub(crate) use waits::{any_waits, closing_waits, longest_wait};

/// What other crates need of this.
pub mod plumbing {
    pub use super::{Access, Attempt, Claim, GUARD_OFFSET, LockType, release};
}

/// A guard consists of its lock's address plus this, which no reference to the lock does.
pub const GUARD_OFFSET: usize = 1;

/// In the low half, how many runtimes track locks. In the high half, how often that has fallen to
/// zero. Unlocks go unseen from then on, so the holds of an earlier period are void.
static TRACKING: AtomicU64 = AtomicU64::new(0);

/// The number of this period of tracking, if locks are tracked.
fn period() -> Option<u32> {
    let state = TRACKING.load(Acquire);
    (state as u32 != 0).then_some((state >> 32) as u32)
}

/// Keeps locks tracked until it is dropped.
pub(crate) struct Tracking {
    /// Raised before the count and lowered after it, so whoever records a hold sees its release.
    _request: StandingRequest,
}

impl Tracking {
    pub(crate) fn start(config: &Config) -> Option<Self> {
        (config.tracks_locks() && !IS_MODEL).then(|| {
            ON_TRANSFER.get_or_init(|| holds::note_transfer);
            holds::prepare();
            let _request = StandingRequest::new();
            TRACKING.fetch_add(1, AcqRel);
            Self { _request }
        })
    }
}

impl Drop for Tracking {
    fn drop(&mut self) {
        let leave = |state: u64| Some(state.wrapping_add(u64::from(state as u32 == 1) << 32) - 1);
        let _ = TRACKING.fetch_update(AcqRel, Acquire, leave);
    }
}

/// Who may release a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Releaser {
    Taker,
    /// Whoever has its guard.
    Guard,
    Anyone,
}

/// What is the same for all locks of one type.
#[derive(Debug)]
pub struct LockType {
    name: &'static str,
    pub(crate) releaser: Releaser,
    data: Option<fn() -> &'static str>,
    data_needs_drop: bool,
}

impl LockType {
    /// A lock that owns a `T`, and that a guard releases.
    pub const fn guarding<T: ?Sized>(name: &'static str) -> Self {
        Self {
            name,
            releaser: Releaser::Guard,
            data: Some(type_name::<T>),
            data_needs_drop: std::mem::needs_drop::<T>(),
        }
    }

    /// A lock that anyone may unlock.
    pub const fn raw(name: &'static str) -> Self {
        Self {
            name,
            releaser: Releaser::Anyone,
            data: None,
            data_needs_drop: false,
        }
    }

    /// A lock that is held for the length of one call.
    pub const fn scoped(name: &'static str) -> Self {
        Self {
            releaser: Releaser::Taker,
            ..Self::raw(name)
        }
    }

    /// Such as `Mutex<app::Config>`.
    pub(crate) fn name(&self) -> String {
        match self.data {
            Some(data) => format!("{}<{}>", self.name, data()),
            None => self.name.to_owned(),
        }
    }
}

/// How a lock is held or wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Shared with other readers.
    Read,
    /// Exclusive.
    Write,
}

/// What came of a step that does not wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// The caller has the lock, and nobody else does.
    Alone,
    /// The caller has the lock, beside other readers.
    Shared,
    /// The caller does not have the lock.
    Failed,
}

/// One call that takes a lock.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    /// The lock's address.
    pub lock: usize,
    /// Its type.
    pub lock_type: &'static LockType,
    /// How it is wanted.
    pub access: Access,
    /// The user's call.
    pub site: Site,
    /// Whether its wait can end without the lock.
    pub may_give_up: bool,
}

/// Where a step stands among the others on the same lock.
type Order = u64;

impl Claim {
    /// Makes an `attempt` and records its success. It runs under an internal lock.
    pub fn try_take(&self, attempt: impl FnOnce() -> Attempt) -> bool {
        match period().and_then(|_| Owner::current()) {
            Some(owner) => holds::attempt(self, owner, attempt).is_ok(),
            None => attempt() != Attempt::Failed,
        }
    }

    /// As [`Claim::try_take`], and if that fails, calls `wait`, which has the lock unless it fails.
    pub fn take<E>(
        &self,
        attempt: impl FnOnce() -> Attempt,
        wait: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(owner) = period().and_then(|_| Owner::current()) else {
            return match attempt() {
                Attempt::Failed => wait(),
                Attempt::Alone | Attempt::Shared => Ok(()),
            };
        };
        if let Err((owner, order)) = holds::attempt(self, owner, attempt) {
            let waiting = waits::begin(self, owner.clone(), order);
            wait()?;
            drop(waiting);
            let outcome = match self.access {
                Access::Read => Attempt::Shared,
                Access::Write => Attempt::Alone,
            };
            let _ = holds::attempt(self, owner, || outcome);
        }
        Ok(())
    }

    /// For a writer that is waiting: runs the step after which new readers wait for it. That runs
    /// under an internal lock.
    pub fn hold_back_readers<T>(&self, announce: impl FnOnce() -> T) -> T {
        match period().and_then(|_| Owner::current()) {
            Some(owner) => holds::announce(self, owner, announce),
            None => announce(),
        }
    }

    /// For such a writer that gives up, before it lets the readers in.
    pub fn stop_holding_back_readers(&self) {
        if period().is_some() {
            holds::withdraw(self.lock);
        }
    }
}

/// For a caller that is about to release the lock at this address. Never parks.
#[cold]
pub fn release(lock: usize, access: Access) {
    if period().is_some() {
        holds::release(lock, access);
    }
}
