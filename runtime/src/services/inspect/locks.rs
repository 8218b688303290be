//! What a dump says of a wait for a lock.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use crate::services::current::Id;
use crate::services::locks::{Access, Custody, Held, OwnerState, Releaser, Waiting};

/// The lock that a goroutine waits for. It displays as its type and address.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LockInfo {
    /// The same for all who wait for this lock.
    pub address: usize,
    /// Such as `Mutex<app::Config>`, `RawRwMutex` or `Once`.
    pub type_name: String,
    /// Who holds it, oldest first. There is none while it changes hands, or if it was taken before
    /// locks were tracked or has been moved since. At most 64 readers are known.
    pub holders: Arc<[LockHolder]>,
}

/// Who took a lock, and has not been seen to release it. It displays as a phrase that says so.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LockHolder {
    /// `None` for a plain thread. It may be a goroutine of another runtime.
    pub goroutine: Option<Id>,
    /// The call that took the lock.
    pub site: &'static Location<'static>,
    /// Whether it is a read lock.
    pub is_reader: bool,
    /// Whether it is a writer that keeps new readers out, and itself still waits for earlier ones.
    pub is_pending: bool,
    /// Whether the goroutine or thread has ended, or its runtime was dropped.
    pub has_ended: bool,
    phrase: String,
}

impl LockInfo {
    pub(super) fn of(waiting: &Waiting) -> Self {
        let holder = |held: &Held| LockHolder {
            goroutine: held.holder.id.goroutine(),
            site: held.claim.site,
            is_reader: held.claim.access == Access::Read,
            is_pending: held.is_pending,
            has_ended: has_ended(held),
            phrase: phrase(held).to_string(),
        };
        Self {
            address: waiting.claim.lock,
            type_name: waiting.claim.lock_type.name(),
            holders: waiting.holds.iter().map(holder).collect(),
        }
    }
}

pub(super) fn has_ended(held: &Held) -> bool {
    matches!(held.holder.state, OwnerState::Ended | OwnerState::Abandoned)
}

/// Such as "held by goroutine 7, which took it at src/main.rs:9:5".
pub(super) fn phrase(held: &Held) -> impl fmt::Display {
    fmt::from_fn(move |f| {
        let (holder, site) = (&held.holder.label, held.claim.site);
        if held.is_pending {
            return write!(f, "reserved for {holder}, which waits to write at {site}");
        }
        let verb = match (held.claim.access, held.custody) {
            (Access::Read, Custody::Passed) => "taken for reading",
            (Access::Read, _) => "held for reading",
            (Access::Write, Custody::Passed) => "taken",
            (Access::Write, _) => "held",
        };
        if held.custody == Custody::Passed {
            write!(f, "{verb} by {holder} at {site}, and perhaps handed on")?;
        } else if held.claim.lock_type.releaser == Releaser::Taker {
            write!(f, "being run by {holder}, which called it at {site}")?;
        } else {
            write!(f, "{verb} by {holder}, which took it at {site}")?;
        }
        match held.holder.state {
            OwnerState::Ended if held.custody == Custody::Passed => f.write_str(" before it ended"),
            OwnerState::Ended => f.write_str(" and has ended"),
            OwnerState::Abandoned => f.write_str(" before its runtime was dropped"),
            OwnerState::Active | OwnerState::Parked(..) => Ok(()),
        }
    })
}

impl fmt::Display for LockInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:#x}", self.type_name, self.address)
    }
}

impl fmt::Display for LockHolder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.phrase)
    }
}
