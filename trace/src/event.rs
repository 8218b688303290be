//! What the scheduler and the locks report. The words here are part of the trace file format.

use std::fmt;
use std::num::NonZeroU64;
use std::panic::Location;

use crate::WaitReason;

/// The place in a user's source where a goroutine was spawned or waits.
pub type Site = &'static Location<'static>;

/// A goroutine's number within its runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Serial(NonZeroU64);

impl Serial {
    /// # Panics
    /// If `number` is zero.
    #[inline]
    pub fn new(number: u64) -> Self {
        Self(NonZeroU64::new(number).expect("goroutines are numbered from one"))
    }

    pub(crate) fn get(self) -> u64 {
        self.0.get()
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The number of a P within its runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProcId(u16);

impl ProcId {
    /// P0.
    pub const FIRST: Self = Self(0);

    /// The first `count` Ps.
    pub fn all(count: usize) -> impl Iterator<Item = Self> + Clone {
        (0..count as u16).map(Self)
    }

    /// The number itself.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for ProcId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What happened. docs/tracing.md describes each kind and its fields.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs)]
pub enum EventKind {
    Spawn {
        goroutine: Serial,
        site: Site,
    },
    Run {
        goroutine: Serial,
    },
    Park {
        goroutine: Serial,
        reason: WaitReason,
        site: Site,
    },
    Ready {
        goroutine: Serial,
        queue: Queue,
    },
    Yield {
        goroutine: Serial,
        cause: YieldCause,
        site: Site,
    },
    Exit {
        goroutine: Serial,
        panicked: bool,
    },
    Steal {
        victim: ProcId,
        count: usize,
    },
    Relieve {
        cause: Stall,
    },
    ThreadSleep,
    ThreadWake,
    Sync(SyncEvent),
}

impl EventKind {
    /// Its name in trace files, and its message for subscribers.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Spawn { .. } => "spawn",
            Self::Run { .. } => "run",
            Self::Park { .. } => "park",
            Self::Ready { .. } => "ready",
            Self::Yield { .. } => "yield",
            Self::Exit { .. } => "exit",
            Self::Steal { .. } => "steal",
            Self::Relieve { .. } => "relieve",
            Self::ThreadSleep => "thread sleep",
            Self::ThreadWake => "thread wake",
            Self::Sync(SyncEvent::SemaQueue { .. }) => "sema queue",
            Self::Sync(SyncEvent::SemaRelease { .. }) => "sema release",
            Self::Sync(SyncEvent::SemaHandoff { .. }) => "sema handoff",
            Self::Sync(SyncEvent::StarvationEnter { .. }) => "starvation enter",
            Self::Sync(SyncEvent::StarvationExit { .. }) => "starvation exit",
        }
    }
}

/// Something that happened, with when and where.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    /// In nanoseconds, from a start that whoever keeps the event chooses.
    pub(crate) time: u64,
    /// The goroutine that was running on the thread.
    pub(crate) actor: Option<Serial>,
    pub(crate) proc: Option<ProcId>,
    /// What it was.
    pub kind: EventKind,
    /// The wait that a `Ready` ends, in two fields to save a word.
    wait_reason: Option<WaitReason>,
    wait_site: Option<Site>,
}

// docs/tracing.md states what an event costs in memory.
const _: () = assert!(size_of::<Event>() <= 56);

impl Event {
    /// An event with no time yet. `actor` is the goroutine that was running on the thread.
    #[inline]
    pub fn new(kind: EventKind, actor: Option<Serial>, proc: Option<ProcId>) -> Self {
        Self {
            time: 0,
            actor,
            proc,
            kind,
            wait_reason: None,
            wait_site: None,
        }
    }

    /// Tells a `Ready` which wait it ends, as a trace may begin after the `Park`.
    #[inline]
    pub fn set_wait(&mut self, reason: Option<WaitReason>, site: Option<Site>) {
        (self.wait_reason, self.wait_site) = (reason, site);
    }

    #[inline]
    pub(crate) fn at(&self, time: u64) -> Self {
        Self { time, ..*self }
    }

    pub(crate) fn wait(&self) -> Option<(WaitReason, Site)> {
        self.wait_reason.zip(self.wait_site)
    }

    pub(crate) fn ends_lock_wait(&self) -> bool {
        use WaitReason::{MutexLock, RwMutexRead, RwMutexWrite};
        matches!(
            self.wait_reason,
            Some(MutexLock | RwMutexRead | RwMutexWrite)
        )
    }
}

/// Where a goroutine that was woken waits for its turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// The `runnext` slot of the waker's P.
    RunNext,
    /// The tail of that P's queue.
    Local,
    /// The queue that all Ps share.
    Global,
}

impl Queue {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::RunNext => "runnext",
            Self::Local => "local",
            Self::Global => "global",
        }
    }
}

/// Why a thread could not keep its P.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stall {
    /// It sleeps in the kernel.
    Blocked,
    /// It has outstayed its time slice.
    Computing,
}

impl Stall {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Blocked => "blocked",
            Self::Computing => "computing",
        }
    }
}

/// Why a goroutine that could run on gave up its thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum YieldCause {
    /// It called `yield_now`.
    Voluntary,
    /// Its slice or its P was taken.
    Preempted,
    /// It makes way for the waiter that it handed a semaphore to.
    Handoff,
}

impl YieldCause {
    pub(crate) fn as_str(self) -> &'static str {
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
    /// The caller releases a semaphore that has waiters. If it is a lock's, the caller held that.
    SemaRelease {
        /// The semaphore.
        addr: usize,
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
    pub(crate) fn address(self) -> usize {
        let (Self::SemaQueue { addr, .. }
        | Self::SemaRelease { addr }
        | Self::SemaHandoff { addr }
        | Self::StarvationEnter { addr }
        | Self::StarvationExit { addr }) = self;
        addr
    }

    pub(crate) fn order(self) -> Option<&'static str> {
        match self {
            Self::SemaQueue { lifo, .. } => Some(if lifo { "lifo" } else { "fifo" }),
            _ => None,
        }
    }
}

/// The calling thread's name, or its id if it has none.
pub(crate) fn thread_name() -> String {
    let thread = std::thread::current();
    thread
        .name()
        .map_or_else(|| format!("{:?}", thread.id()), str::to_owned)
}
