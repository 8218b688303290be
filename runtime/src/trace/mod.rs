//! What the scheduler tells of itself.
#![allow(dead_code)]

pub(crate) mod spans;

use std::io;

use crate::record::{Record, WaitReason, YieldCause};
use crate::runtime::Config;
use crate::sched::{ProcId, Shared, machine};
use crate::time::Nanos;

/// Where a runnable goroutine is put.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    RunNext,
    Local,
    Global,
}

/// Why a thread lost its P.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stall {
    Blocked,
    Computing,
}

/// An event of the semaphore table or a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum SyncEvent {
    SemaQueue { addr: usize, lifo: bool },
    SemaHandoff { addr: usize },
    StarvationEnter { addr: usize },
    StarvationExit { addr: usize },
}

/// The record gives the goroutine's number, name, spawn site and wait site.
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

/// A runtime's listeners.
pub(crate) struct Tracer;

impl Tracer {
    pub(crate) fn new(_config: &Config) -> io::Result<Self> {
        Ok(Self)
    }

    /// Called on the thread of a `run` that is about to return or panic.
    pub(crate) fn run_ended(&self, _shared: &Shared) {}

    /// Called on each round of the monitor. Returns when it wants another.
    pub(crate) fn monitor_round(&self, _shared: &Shared, _now: Nanos) -> Nanos {
        Nanos::NEVER
    }

    /// Called before a drop returns, and again if goroutines ran on after that.
    pub(crate) fn shut_down(&self, _shared: &Shared) {}
}

/// Never called under an internal lock, nor with the machine's `Proc` borrowed.
#[inline]
pub(crate) fn emit<'a>(_shared: &Shared, _event: impl FnOnce() -> Event<'a>) {}

/// Tells of an event of the semaphore table or a lock. Never call it under an internal lock.
#[inline]
pub fn sync_event(event: SyncEvent) {
    machine::if_worker(|machine| emit(&machine.shared, || Event::Sync(event)));
}

/// Called at most once for a runtime, by the monitor or a goroutine in `blocking`.
pub(crate) fn warn_of_thread_limit(shared: &Shared) {
    tracing::warn!(
        target: "gopark::monitor",
        max_threads = shared.config.max_threads,
        "the runtime is at max_threads, so goroutines that block now keep their Ps and others wait"
    );
}
