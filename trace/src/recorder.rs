//! Keeps events in memory, in one buffer for each thread.
//!
//! A trace is always everything up to some moment, never a sample: a run whose wake-up was lost
//! would mislead. So buffers draw on one budget, and the first event that does not fit ends the
//! trace for all threads. Later ones are only counted.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};

use crossbeam_utils::CachePadded;

use crate::event::thread_name;
use crate::snapshot::{Snapshot, ThreadLog};
use crate::{Clock, Event, EventKind, GoroutineInfo, Serial, Settings, Source, lock};

/// Chunks double from the first size to the last, so a thread with few events takes little.
const FIRST_CHUNK: usize = 8;
const LARGEST_CHUNK: usize = 2048;

/// Virtual time stands still while goroutines run. Each event adds this, so that runs have a width.
const VIRTUAL_NANOS_PER_EVENT: u64 = 1000;

pub(crate) struct Recorder {
    /// Unique in the process, and never zero.
    id: u64,
    procs: usize,
    budget: Arc<Budget>,
    buffers: Mutex<Vec<Arc<Buffer>>>,
    already_live: OnceLock<Vec<GoroutineInfo>>,
}

/// The clock and the budget that a recorder's buffers share.
struct Budget {
    clock: Clock,
    /// Set by the first reading of a virtual clock, so that a seed always gives the same times.
    start: OnceLock<u64>,
    /// What events have added to a virtual clock.
    extra: AtomicU64,
    /// The time of the first event that did not fit, or `u64::MAX`.
    full_at: AtomicU64,
    largest_chunk: usize,
    unreserved: CachePadded<AtomicUsize>,
    dropped: CachePadded<AtomicU64>,
}

struct Buffer {
    recorder: u64,
    budget: Arc<Budget>,
    thread: String,
    /// Contended only while a snapshot is taken.
    log: CachePadded<Mutex<Log>>,
}

#[derive(Default)]
struct Log {
    chunks: Vec<Vec<Event>>,
    names: Vec<(Serial, Arc<str>)>,
    is_closed: bool,
}

thread_local! {
    /// More than one only for a thread that wakes the goroutines of several runtimes.
    static BUFFERS: RefCell<Vec<Arc<Buffer>>> = const { RefCell::new(Vec::new()) };
}

/// Adds `event` to this thread's buffer for the recorder `id`. Returns whether there is one.
#[inline]
pub(crate) fn try_record(id: u64, source: &impl Source, event: Event, name: Option<&str>) -> bool {
    let push = |buffers: &RefCell<Vec<Arc<Buffer>>>| {
        let buffers = buffers.borrow();
        let buffer = buffers.iter().find(|buffer| buffer.recorder == id);
        buffer
            .inspect(|buffer| buffer.push(source, event, name))
            .is_some()
    };
    BUFFERS.try_with(push).unwrap_or(false)
}

impl Recorder {
    pub fn new(settings: &Settings, now: u64) -> Self {
        let Settings {
            limit,
            clock,
            procs,
            ..
        } = *settings;
        static IDS: AtomicU64 = AtomicU64::new(1);
        let budget = Budget {
            clock,
            start: (clock == Clock::Real)
                .then_some(now)
                .map_or_else(OnceLock::new, OnceLock::from),
            extra: AtomicU64::new(0),
            full_at: AtomicU64::new(u64::MAX),
            // What other threads have reserved and not used is lost, so keep that a small share.
            largest_chunk: (limit / 64).clamp(FIRST_CHUNK, LARGEST_CHUNK),
            unreserved: CachePadded::new(AtomicUsize::new(limit)),
            dropped: CachePadded::default(),
        };
        Self {
            id: IDS.fetch_add(1, Relaxed),
            procs,
            budget: Arc::new(budget),
            buffers: Mutex::default(),
            already_live: OnceLock::new(),
        }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Notes the goroutines whose spawn came too early. Call it once events are being recorded.
    pub fn list_live_goroutines(&self, source: &impl Source) {
        let mut live = source.goroutines();
        live.sort_unstable_by_key(|info| info.id.get());
        self.already_live.get_or_init(|| live);
    }

    /// Records the first event of this thread, and gives it a buffer for the next.
    #[cold]
    pub fn record_first(&self, source: &impl Source, event: Event, name: Option<&str>) {
        if self.budget.is_full() {
            self.budget.dropped.fetch_add(1, Relaxed);
            return;
        }
        let buffer = Arc::new(Buffer {
            recorder: self.id,
            budget: Arc::clone(&self.budget),
            thread: thread_name(),
            log: CachePadded::default(),
        });
        lock(&self.buffers).push(Arc::clone(&buffer));
        buffer.push(source, event, name);
        // This fails while the thread is exiting, which costs a buffer for each of its last events.
        let _ = BUFFERS.try_with(|buffers| {
            let mut buffers = buffers.borrow_mut();
            buffers.retain(|buffer| !lock(&buffer.log).is_closed);
            buffers.push(buffer);
        });
    }

    pub fn is_full(&self) -> bool {
        self.budget.is_full()
    }

    /// The time since the recorder started.
    pub fn now(&self, source: &impl Source) -> u64 {
        self.budget.now(source)
    }

    /// Whether anything was recorded after `time` but threads going to sleep and waking.
    pub fn saw_work_after(&self, time: u64) -> bool {
        let buffers = lock(&self.buffers).clone();
        buffers.iter().any(|buffer| {
            let log = lock(&buffer.log);
            let mut later = log
                .chunks
                .iter()
                .flatten()
                .rev()
                .take_while(|event| event.time > time);
            later.any(|event| !matches!(event.kind, EventKind::ThreadSleep | EventKind::ThreadWake))
        })
    }

    /// Copies what happened up to `now`, which has passed.
    ///
    /// A thread reads the clock with its buffer listed and locked. So an event that this misses
    /// is later than `now`, and one that was dropped has lowered `full_at` by the end of the copy.
    pub fn snapshot(&self, now: u64) -> Snapshot {
        let buffers = lock(&self.buffers).clone();
        let mut names = HashMap::new();
        let copy = |buffer: &Arc<Buffer>| {
            let log = lock(&buffer.log);
            names.extend(log.names.iter().cloned());
            ThreadLog {
                name: buffer.thread.clone(),
                events: log.chunks.concat(),
            }
        };
        let mut threads: Vec<ThreadLog> = buffers.iter().map(copy).collect();

        let full_at = self.budget.full_at.load(Relaxed);
        let mut dropped = if full_at <= now {
            self.budget.dropped.load(Relaxed)
        } else {
            0
        };
        let duration = now.min(full_at);
        for ThreadLog { events, .. } in &mut threads {
            let until = |time| events.partition_point(|event| event.time <= time);
            dropped += (until(now) - until(duration)) as u64;
            events.truncate(until(duration));
        }
        let program = std::env::current_exe().unwrap_or_default();
        Snapshot {
            program: program
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned(),
            virtual_clock: self.budget.clock == Clock::Virtual,
            procs: self.procs,
            duration,
            dropped,
            threads,
            already_live: self.already_live.get().cloned().unwrap_or_default(),
            names,
        }
    }
}

impl Drop for Recorder {
    /// Threads keep their buffers until they next need one, so the memory is taken out of them.
    fn drop(&mut self) {
        for buffer in &*lock(&self.buffers) {
            *lock(&buffer.log) = Log {
                is_closed: true,
                ..Log::default()
            };
        }
    }
}

impl Budget {
    #[inline]
    fn now(&self, source: &impl Source) -> u64 {
        let now = source.now();
        let elapsed = now.saturating_sub(*self.start.get_or_init(|| now));
        match self.clock {
            Clock::Real => elapsed,
            Clock::Virtual => elapsed + self.extra.fetch_add(VIRTUAL_NANOS_PER_EVENT, Relaxed),
        }
    }

    fn is_full(&self) -> bool {
        self.full_at.load(Relaxed) != u64::MAX
    }

    /// Takes room for up to `wanted` events, or ends the trace at `time` if none is left.
    fn reserve(&self, wanted: usize, time: u64) -> Option<usize> {
        let wanted = wanted.min(self.largest_chunk);
        let take = |left: usize| (left > 0).then(|| left.saturating_sub(wanted));
        let left = self.unreserved.fetch_update(Relaxed, Relaxed, take);
        if left.is_err() {
            if time < self.full_at.load(Relaxed) {
                self.full_at.fetch_min(time, Relaxed);
            }
            self.dropped.fetch_add(1, Relaxed);
        }
        left.ok().map(|left| left.min(wanted))
    }
}

impl Buffer {
    #[inline]
    fn push(&self, source: &impl Source, mut event: Event, name: Option<&str>) {
        let mut log = lock(&self.log);
        event.time = self.budget.now(source);
        if let Some(chunk) = log
            .chunks
            .last_mut()
            .filter(|chunk| chunk.len() < chunk.capacity())
        {
            chunk.push(event);
        } else if !self.grow(&mut log, event) {
            return;
        }
        if let (EventKind::Spawn { goroutine, .. }, Some(name)) = (event.kind, name) {
            log.names.push((goroutine, name.into()));
        }
    }

    /// Starts a chunk with `event`. Returns whether there was room.
    #[cold]
    fn grow(&self, log: &mut Log, event: Event) -> bool {
        let wanted = log
            .chunks
            .last()
            .map_or(FIRST_CHUNK, |chunk| 2 * chunk.len());
        let room = (!log.is_closed).then(|| self.budget.reserve(wanted, event.time));
        let Some(room) = room.flatten() else {
            return false;
        };
        let mut chunk = Vec::with_capacity(room);
        chunk.push(event);
        log.chunks.push(chunk);
        true
    }
}
