//! What the scheduler and the locks report. The words here are part of the trace file format.

use crate::record::{Record, Status, WaitReason, YieldCause};
use crate::sched::ProcId;

/// Something that happened. Who did it, and on which P, is read from the calling thread.
///
/// `Spawn` and `Ready` are emitted before the goroutine can run, and `Park` and `Yield` before it
/// can be woken or taken, so the events of one goroutine are always in order.
pub(crate) enum Event<'a> {
    Spawn {
        goroutine: &'a Record,
    },
    Run {
        goroutine: &'a Record,
    },
    Park {
        goroutine: &'a Record,
        reason: WaitReason,
    },
    Ready {
        goroutine: &'a Record,
        queue: Queue,
    },
    Yield {
        goroutine: &'a Record,
        cause: YieldCause,
    },
    Exit {
        goroutine: &'a Record,
        panicked: bool,
    },
    Steal {
        victim: ProcId,
        count: usize,
    },
    /// The P goes on without its thread.
    Relieve {
        proc: ProcId,
        cause: Stall,
    },
    ThreadSleep,
    ThreadWake {
        proc: ProcId,
    },
    Sync(SyncEvent),
}

impl<'a> Event<'a> {
    /// Whether it ends a wait for a lock. `Ready` is emitted while the status still tells.
    pub(super) fn ends_lock_wait(&self) -> bool {
        use WaitReason::{MutexLock, RwMutexRead, RwMutexWrite};
        let Self::Ready { goroutine, .. } = self else {
            return false;
        };
        matches!(
            goroutine.status(),
            Status::Waiting(MutexLock | RwMutexRead | RwMutexWrite)
        )
    }

    /// The goroutine that it happens to.
    #[inline]
    pub(super) fn goroutine(&self) -> Option<&'a Record> {
        match *self {
            Self::Spawn { goroutine }
            | Self::Run { goroutine }
            | Self::Park { goroutine, .. }
            | Self::Ready { goroutine, .. }
            | Self::Yield { goroutine, .. }
            | Self::Exit { goroutine, .. } => Some(goroutine),
            _ => None,
        }
    }
}

/// Where a goroutine that was woken waits for its turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    RunNext,
    Local,
    Global,
}

impl Queue {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::RunNext => "runnext",
            Self::Local => "local",
            Self::Global => "global",
        }
    }
}

/// Why a thread could not keep its P.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stall {
    Blocked,
    Computing,
}

impl Stall {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Blocked => "blocked",
            Self::Computing => "computing",
        }
    }
}

impl YieldCause {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Voluntary => "voluntary",
            Self::Preempted => "preempted",
            Self::Handoff => "handoff",
        }
    }
}

/// Something that a semaphore or a mutex did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncEvent {
    /// The caller joins a semaphore's queue.
    SemaQueue {
        /// The semaphore.
        addr: usize,
        /// Whether it goes to the front.
        lifo: bool,
    },
    /// The caller gives a unit straight to the first waiter.
    SemaHandoff {
        /// The semaphore.
        addr: usize,
    },
    /// A mutex begins to serve its waiters strictly in order.
    StarvationEnter {
        /// The mutex.
        addr: usize,
    },
    /// A mutex lets newcomers compete again.
    StarvationExit {
        /// The mutex.
        addr: usize,
    },
}

impl SyncEvent {
    pub(super) fn address(self) -> usize {
        let (Self::SemaQueue { addr, .. }
        | Self::SemaHandoff { addr }
        | Self::StarvationEnter { addr }
        | Self::StarvationExit { addr }) = self;
        addr
    }

    pub(super) fn order(self) -> Option<&'static str> {
        match self {
            Self::SemaQueue { lifo, .. } => Some(if lifo { "lifo" } else { "fifo" }),
            _ => None,
        }
    }
}
