//! What was recorded: the plain data between the recorder and the file writers.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::iter;
use std::sync::Arc;

use crate::{Event, Serial, Site, WaitReason};

/// What a trace says about a goroutine, apart from its events.
#[derive(Clone, Debug)]
pub struct GoroutineInfo {
    /// Its number.
    pub id: Serial,
    /// The name that it was spawned with.
    pub name: Option<Arc<str>>,
    /// The call that spawned it.
    pub spawn_site: Option<Site>,
    /// Where it was parked when recording began.
    pub waiting: Option<(WaitReason, Site)>,
}

impl GoroutineInfo {
    pub(crate) fn unknown(id: Serial) -> Self {
        Self {
            id,
            name: None,
            spawn_site: None,
            waiting: None,
        }
    }
}

/// One thread's events, in order of time.
pub(crate) struct ThreadLog {
    pub name: String,
    pub events: Vec<Event>,
}

/// Every event from the start of a recording up to `duration`.
pub(crate) struct Snapshot {
    pub program: String,
    pub virtual_clock: bool,
    pub procs: usize,
    /// In nanoseconds.
    pub duration: u64,
    /// How many events came after `duration` because memory ran out.
    pub dropped: u64,
    pub threads: Vec<ThreadLog>,
    pub already_live: Vec<GoroutineInfo>,
    /// The names of the goroutines spawned during the recording.
    pub names: HashMap<Serial, Arc<str>>,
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
