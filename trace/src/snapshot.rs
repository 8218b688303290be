//! What was recorded: the plain data between the recorder and the file writers.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::iter;
use std::sync::Arc;

use crate::{Event, Function, Serial, Site, WaitReason};

/// What a goroutine is known by, apart from its number.
#[derive(Clone, Debug)]
pub struct Identity {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) function: Function,
    pub(crate) spawn_site: Site,
}

/// The goroutine that an event is about: a borrowed [`Identity`].
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    /// The name that it was spawned with.
    pub name: Option<&'a str>,
    /// What it was spawned to run.
    pub function: Function,
    /// The call that spawned it.
    pub spawn_site: Site,
}

impl From<Subject<'_>> for Identity {
    fn from(subject: Subject<'_>) -> Self {
        Self {
            name: subject.name.map(Arc::from),
            function: subject.function,
            spawn_site: subject.spawn_site,
        }
    }
}

/// A goroutine that exists.
#[derive(Clone, Debug)]
pub struct GoroutineInfo {
    /// Its number.
    pub id: Serial,
    /// What else it is known by.
    pub identity: Identity,
    /// What it is doing.
    pub activity: Activity,
}

/// What a goroutine is doing.
#[derive(Clone, Copy, Debug)]
pub enum Activity {
    /// It waits for its turn.
    Runnable,
    /// It is on a thread.
    Running,
    /// It is parked, in this call.
    Waiting(WaitReason, Site),
}

/// Goroutines that wait for locks which will never be free.
#[derive(Clone, Debug)]
pub struct DeadlockInfo {
    /// Who waits for what, in lines of text.
    pub description: String,
    /// Those that are stuck.
    pub goroutines: Vec<Serial>,
}

/// One thread's events, in order of time.
pub(crate) struct ThreadLog {
    pub name: String,
    pub events: Vec<Event>,
}

/// Every event in a stretch of a recording. Times are nanoseconds, and events' count from `start`.
pub(crate) struct Snapshot {
    pub program: String,
    pub virtual_clock: bool,
    pub procs: usize,
    /// How long after the recording began the stretch does.
    pub start: u64,
    pub duration: u64,
    /// How long after the recording began it was copied.
    pub taken_at: u64,
    /// How much earlier it would begin if memory had not run out.
    pub lost: u64,
    /// How many events came after `duration` because memory ran out.
    pub dropped: u64,
    pub threads: Vec<ThreadLog>,
    /// The goroutines that existed at some moment of the stretch. Those that have no events in it
    /// did the same throughout.
    pub live: Vec<GoroutineInfo>,
    /// Of the other goroutines that have events, and perhaps more.
    pub identities: HashMap<Serial, Identity>,
    /// As of the snapshot, unless the runtime cannot tell.
    pub deadlocks: Option<Vec<DeadlockInfo>>,
}

impl Snapshot {
    pub fn events(&self) -> u64 {
        self.threads
            .iter()
            .map(|thread| thread.events.len() as u64)
            .sum()
    }

    /// All events in order of time, each with the index of its thread.
    pub fn in_order(&self) -> impl Iterator<Item = (usize, &Event)> {
        let event = |thread: usize, index: usize| {
            let event = self.threads[thread].events.get(index)?;
            Some(Reverse((event.time, thread, index)))
        };
        let threads = 0..self.threads.len();
        let mut heads: BinaryHeap<_> = threads.filter_map(|thread| event(thread, 0)).collect();
        iter::from_fn(move || {
            let Reverse((_, thread, index)) = heads.pop()?;
            heads.extend(event(thread, index + 1));
            Some((thread, &self.threads[thread].events[index]))
        })
    }
}
