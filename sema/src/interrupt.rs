//! A second way to end a wait.

use std::fmt;

use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::{Site, WaitReason, Wakeup, park, profile};

/// The wait ended because its [`Interrupt`] fired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interrupted;

/// A one-shot event that ends the wait of one goroutine.
///
/// An interruptible waiter keeps its [`Wakeup`] here instead of in its queue node, so that exactly
/// one of the queue and the interrupter gets it. A queue's lock is taken before this one.
pub struct Interrupt {
    pub(crate) slot: Lock<Slot>,
}

pub(crate) struct Slot {
    pub(crate) fired: bool,
    pub(crate) wakeup: Option<Wakeup>,
}

impl Interrupt {
    /// An interrupt that has not fired. Never parks.
    pub const fn new() -> Self {
        Self {
            slot: Lock::new(Slot {
                fired: false,
                wakeup: None,
            }),
        }
    }

    /// Ends the wait, now or as soon as it begins. Never parks.
    pub fn fire(&self) {
        let mut slot = self.slot.lock();
        slot.fired = true;
        // An abandoned waiter keeps its token, by which its queue will recognise it.
        let wakeup = slot.wakeup.take_if(|wakeup| wakeup.claim());
        drop(slot);
        if let Some(wakeup) = wakeup {
            profile::interrupting(|| wakeup.wake());
        }
    }

    /// Waits for this interrupt alone. May park.
    pub fn wait(&self, reason: WaitReason, site: Site) {
        let slot = self.slot.lock();
        if slot.fired {
            return;
        }
        let commit = move |wakeup| {
            let mut slot = slot;
            slot.wakeup = Some(wakeup);
        };
        // SAFETY: the token can be taken only once the guard has dropped, which `commit` does last.
        unsafe { park(reason, site, commit) };
    }
}

impl Default for Interrupt {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Interrupt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Interrupt").finish_non_exhaustive()
    }
}
