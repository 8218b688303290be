//! What was recorded: the plain data between the recorder and the file writers.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::iter;
use std::sync::Arc;

use super::fact::{Entry, Serial};
use crate::record::{Site, WaitReason};

/// What a trace says about a goroutine, apart from its events.
#[derive(Clone)]
pub(super) struct Subject {
    pub id: Serial,
    pub name: Option<Arc<str>>,
    pub spawn_site: Option<Site>,
    /// Where it was parked when recording began.
    pub waiting: Option<(WaitReason, Site)>,
}

impl Subject {
    pub fn unknown(id: Serial) -> Self {
        Self {
            id,
            name: None,
            spawn_site: None,
            waiting: None,
        }
    }
}

/// One thread's entries, in order of time.
pub(super) struct ThreadLog {
    pub name: String,
    pub entries: Vec<Entry>,
}

/// Every event from the start of a recording up to `duration`.
pub(super) struct Recording {
    pub program: String,
    pub virtual_clock: bool,
    pub procs: usize,
    /// In nanoseconds.
    pub duration: u64,
    /// How many events came after `duration` because memory ran out.
    pub dropped: u64,
    pub threads: Vec<ThreadLog>,
    pub already_live: Vec<Subject>,
    /// The names of the goroutines spawned during the recording.
    pub names: HashMap<Serial, Arc<str>>,
}

impl Recording {
    pub fn events(&self) -> u64 {
        self.threads
            .iter()
            .map(|thread| thread.entries.len() as u64)
            .sum()
    }

    /// All entries in order of time, each with the index of its thread.
    pub fn in_order(&self) -> impl Iterator<Item = (usize, &Entry)> {
        let entry = |thread: usize, index: usize| {
            let entry = self.threads[thread].entries.get(index)?;
            Some(Reverse((entry.time, thread, index)))
        };
        let threads = 0..self.threads.len();
        let mut heads: BinaryHeap<_> = threads.filter_map(|thread| entry(thread, 0)).collect();
        iter::from_fn(move || {
            let Reverse((_, thread, index)) = heads.pop()?;
            heads.extend(entry(thread, index + 1));
            Some((thread, &self.threads[thread].entries[index]))
        })
    }
}
