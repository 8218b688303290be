//! Events as plain data, which outlives the goroutines that it speaks of.

use std::fmt;
use std::num::NonZeroU64;

use super::event::{Event, Queue, Stall, SyncEvent};
use crate::record::{Record, Site, WaitReason, YieldCause};
use crate::sched::ProcId;
use crate::sched::machine::Machine;

/// A goroutine's number within its runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Serial(NonZeroU64);

impl Serial {
    #[inline]
    pub fn of(goroutine: &Record) -> Self {
        Self(NonZeroU64::new(goroutine.serial()).expect("goroutines are numbered from one"))
    }

    pub fn get(self) -> u64 {
        self.0.get()
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What happened. See [`Event`].
#[derive(Clone, Copy)]
pub(super) enum Fact {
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

impl Fact {
    /// Its name in trace files, and its message for subscribers.
    pub fn name(self) -> &'static str {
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
            Self::Sync(SyncEvent::SemaHandoff { .. }) => "sema handoff",
            Self::Sync(SyncEvent::StarvationEnter { .. }) => "starvation enter",
            Self::Sync(SyncEvent::StarvationExit { .. }) => "starvation exit",
        }
    }
}

/// A fact, with when and where it happened.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// In nanoseconds, from a start that the entry's keeper chooses.
    pub time: u64,
    /// The goroutine that was running on the thread.
    pub actor: Option<Serial>,
    pub proc: Option<ProcId>,
    pub fact: Fact,
}

// docs/tracing.md states what an event costs in memory.
const _: () = assert!(size_of::<Entry>() <= 48);

impl Entry {
    /// An entry with no time yet. `machine` is the thread's, if it works for the event's runtime.
    #[inline]
    pub fn new(event: &Event<'_>, machine: Option<&Machine>) -> Self {
        let stopped_at =
            |record: &Record| record.wait_site().unwrap_or_else(|| record.spawn_site());
        let mut proc = machine.map(Machine::proc_id);
        let fact = match *event {
            Event::Spawn { goroutine } => Fact::Spawn {
                goroutine: Serial::of(goroutine),
                site: goroutine.spawn_site(),
            },
            Event::Run { goroutine } => Fact::Run {
                goroutine: Serial::of(goroutine),
            },
            Event::Park { goroutine, reason } => Fact::Park {
                goroutine: Serial::of(goroutine),
                reason,
                site: stopped_at(goroutine),
            },
            Event::Ready { goroutine, queue } => Fact::Ready {
                goroutine: Serial::of(goroutine),
                queue,
            },
            Event::Yield { goroutine, cause } => Fact::Yield {
                goroutine: Serial::of(goroutine),
                cause,
                site: stopped_at(goroutine),
            },
            Event::Exit {
                goroutine,
                panicked,
            } => Fact::Exit {
                goroutine: Serial::of(goroutine),
                panicked,
            },
            Event::Steal { victim, count } => Fact::Steal { victim, count },
            Event::Relieve {
                proc: relieved,
                cause,
            } => {
                proc = Some(relieved);
                Fact::Relieve { cause }
            }
            Event::ThreadSleep => Fact::ThreadSleep,
            Event::ThreadWake { proc: given } => {
                proc = Some(given);
                Fact::ThreadWake
            }
            Event::Sync(event) => Fact::Sync(event),
        };
        let actor = machine.and_then(Machine::current).map(Serial::of);
        Self {
            time: 0,
            actor,
            proc,
            fact,
        }
    }
}

/// The calling thread's name, or its id if it has none.
pub(super) fn thread_name() -> String {
    let thread = std::thread::current();
    thread
        .name()
        .map_or_else(|| format!("{:?}", thread.id()), str::to_owned)
}
