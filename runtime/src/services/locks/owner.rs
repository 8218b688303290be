//! A goroutine or a plain thread, as the holder of a lock or a waiter for one.

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use gopark_trace::{Site, WaitReason};

use crate::ground::sys;
use crate::sched::goroutine::marks::Marks;
use crate::sched::goroutine::{Goroutine, GoroutineRef, Status};
use crate::sched::machine;
use crate::services::current::Id;

/// It keeps the record, so it can be asked about after its end.
#[derive(Clone)]
pub(super) enum Owner {
    Goroutine(GoroutineRef, Id),
    Thread(Arc<Thread>),
}

pub(super) struct Thread {
    /// Unlike the kernel's id, it is never used again.
    number: u64,
    id: Option<u32>,
    name: Option<String>,
    has_ended: AtomicBool,
    marks: Marks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum OwnerId {
    Goroutine(Id),
    Thread(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum OwnerState {
    /// Also any thread that has not ended.
    Active,
    Parked(WaitReason, Site),
    Ended,
    /// Its runtime was dropped.
    Abandoned,
}

/// What a report says of an [`Owner`].
#[derive(Clone, Debug)]
pub(crate) struct Party {
    pub(crate) id: OwnerId,
    pub(crate) label: String,
    pub(crate) state: OwnerState,
}

impl OwnerId {
    pub(crate) fn goroutine(self) -> Option<Id> {
        match self {
            Self::Goroutine(id) => Some(id),
            Self::Thread(_) => None,
        }
    }

    pub(crate) fn belongs_to(self, runtime: u64) -> bool {
        self.goroutine().is_some_and(|id| id.runtime == runtime)
    }
}

struct ThisThread(Arc<Thread>);

impl Drop for ThisThread {
    fn drop(&mut self) {
        self.0.has_ended.store(true, Relaxed);
    }
}

/// `None` while the thread's thread-locals are destroyed.
#[inline(never)]
fn this_thread() -> Option<Arc<Thread>> {
    static THREADS: AtomicU64 = AtomicU64::new(0);
    thread_local!(static THIS: ThisThread = ThisThread(Arc::new(Thread {
        number: THREADS.fetch_add(1, Relaxed),
        id: sys::kernel_thread_id(sys::thread_id()),
        name: std::thread::current().name().map(str::to_owned),
        has_ended: AtomicBool::new(false),
        marks: Marks::default(),
    })));
    THIS.try_with(|this| Arc::clone(&this.0)).ok()
}

/// Calls `f` with the caller's marks, which are cheaper to reach than an [`Owner`] is to make.
pub(super) fn with_own_marks(f: impl FnOnce(Option<&Marks>)) {
    machine::with_goroutine(|record| match record {
        Some(record) => f(Some(&record.marks)),
        None => f(this_thread().as_ref().map(|thread| &thread.marks)),
    });
}

impl Owner {
    pub(super) fn current() -> Option<Self> {
        let goroutine = machine::with(|machine| {
            let record = machine?.current()?;
            let id = Id::of(record, &machine?.scheduler);
            Some(Self::Goroutine(GoroutineRef::new(record)?, id))
        });
        goroutine.or_else(|| this_thread().map(Self::Thread))
    }

    pub(super) fn id(&self) -> OwnerId {
        match self {
            Self::Goroutine(_, id) => OwnerId::Goroutine(*id),
            Self::Thread(thread) => OwnerId::Thread(thread.number),
        }
    }

    pub(super) fn record(&self) -> Option<&Goroutine> {
        match self {
            Self::Goroutine(record, _) => Some(record),
            Self::Thread(_) => None,
        }
    }

    pub(super) fn marks(&self) -> &Marks {
        match self {
            Self::Goroutine(record, _) => &record.marks,
            Self::Thread(thread) => &thread.marks,
        }
    }

    pub(super) fn has_marks(&self, marks: Option<&Marks>) -> bool {
        marks.is_some_and(|marks| ptr::eq(self.marks(), marks))
    }

    pub(super) fn state(&self) -> OwnerState {
        match self {
            Self::Goroutine(record, _) if record.was_abandoned() => OwnerState::Abandoned,
            Self::Goroutine(record, _) => match (record.status(), record.wait_site()) {
                (Status::Ended, _) => OwnerState::Ended,
                (Status::Waiting(reason), Some(site)) => OwnerState::Parked(reason, site),
                _ => OwnerState::Active,
            },
            Self::Thread(thread) if thread.has_ended.load(Relaxed) => OwnerState::Ended,
            Self::Thread(_) => OwnerState::Active,
        }
    }

    /// For a report on `runtime`. Names are quoted, so that none can pass for a line of it.
    pub(super) fn party(&self, state: OwnerState, runtime: u64) -> Party {
        let quoted = |name: Option<&str>| name.map(|name| format!(" {name:?}")).unwrap_or_default();
        let label = match self {
            Self::Goroutine(record, id) => {
                let mut label = format!("goroutine {id}{}", quoted(record.name()));
                label.extend(record.function().name().map(|name| format!(" ({name})")));
                label.extend((id.runtime != runtime).then_some(" of another runtime"));
                label
            }
            Self::Thread(thread) => {
                let id = thread.id.map_or(thread.number, u64::from);
                format!("thread {id}{}", quoted(thread.name.as_deref()))
            }
        };
        Party {
            id: self.id(),
            label,
            state,
        }
    }
}
