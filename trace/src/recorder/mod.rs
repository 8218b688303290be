//! Keeps events in memory, in one [`buffer`] for each thread.
//!
//! A trace is always everything between two moments, never a sample: a run whose wake-up was lost
//! would mislead. So buffers draw on one [`budget`]. When that is spent, a plain recorder ends the
//! trace for all threads, and only counts later events.
//!
//! A flight recorder starts a new *generation* instead, and forgets the oldest. Its trace begins
//! after the last event that any thread has forgotten. It needs nothing that came before: a wake-up
//! tells which wait it ends, an exit tells who it was, and the source lists all other goroutines.

mod budget;
mod buffer;

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use self::budget::{Budget, Generation};
use self::buffer::Buffer;
use crate::snapshot::{Snapshot, ThreadLog};
use crate::{Activity, Clock, Event, GoroutineInfo, Settings, Source, Subject, lock};

/// The recorders that take a runtime's events.
#[derive(Default)]
pub(crate) struct Recorders {
    /// Zero while there are none. Else it is unique in the process, and changes with the list.
    version: AtomicU64,
    list: Mutex<Vec<Arc<Recorder>>>,
}

impl Recorders {
    #[inline(always)]
    pub fn any(&self) -> bool {
        self.version.load(Relaxed) != 0
    }

    #[inline]
    pub fn record(&self, source: &impl Source, event: &Event, subject: Option<Subject<'_>>) {
        let version = self.version.load(Relaxed);
        if version != 0 && !buffer::try_record(version, source, event, subject) {
            let list = lock(&self.list);
            let (version, recorders) = (self.version.load(Relaxed), list.clone());
            drop(list);
            buffer::record_first(version, &recorders, source, event, subject);
        }
    }

    pub fn add(&self, recorder: &Arc<Recorder>) {
        crate::gate::open();
        self.change(|list| list.push(Arc::clone(recorder)));
    }

    pub fn remove(&self, recorder: &Arc<Recorder>) {
        self.change(|list| list.retain(|other| !Arc::ptr_eq(other, recorder)));
    }

    /// The first that `is_it` accepts.
    pub fn find(&self, is_it: impl Fn(&Recorder) -> bool) -> Option<Arc<Recorder>> {
        lock(&self.list).iter().find(|each| is_it(each)).cloned()
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Arc<Recorder>>)) {
        static VERSIONS: AtomicU64 = AtomicU64::new(1);
        let mut list = lock(&self.list);
        change(&mut list);
        let version = (!list.is_empty()).then(|| VERSIONS.fetch_add(1, Relaxed));
        self.version.store(version.unwrap_or(0), SeqCst);
    }
}

/// Which events a recorder keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keep {
    /// The first, up to the limit.
    First,
    /// The same, for a caller that waits a while and takes them. Nobody else is shown them.
    Private,
    /// Those of the last stretch of time, within the limit: a flight recorder.
    Last(Duration),
}

pub(crate) struct Recorder {
    pub keep: Keep,
    procs: usize,
    limit: usize,
    budget: Arc<Budget>,
    /// Taken before any buffer's lock.
    state: Mutex<State>,
    already_live: OnceLock<Vec<GoroutineInfo>>,
    /// A flight recorder has had to forget events that were still within its window.
    fell_short: AtomicBool,
    has_warned: AtomicBool,
}

struct State {
    buffers: Vec<Arc<Buffer>>,
    /// When each generation that is kept began, the oldest first.
    generations: VecDeque<u64>,
    /// No event from this time on has been forgotten.
    whole_from: u64,
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// For a list that was made outside the trace: a goroutine that ran then need not have run in it.
fn doubt_runs(live: &mut [GoroutineInfo]) {
    for info in live {
        if let Activity::Running = info.activity {
            info.activity = Activity::Runnable;
        }
    }
}

impl Recorder {
    pub fn new(settings: &Settings, keep: Keep, now: u64) -> Arc<Self> {
        let window = match keep {
            Keep::Last(window) => Some(nanos(window)),
            Keep::First | Keep::Private => None,
        };
        Arc::new(Self {
            keep,
            procs: settings.procs,
            limit: settings.limit,
            budget: Arc::new(Budget::new(settings, window, now)),
            state: Mutex::new(State {
                buffers: Vec::new(),
                generations: VecDeque::from([0]),
                whole_from: 0,
            }),
            already_live: OnceLock::new(),
            fell_short: AtomicBool::new(false),
            has_warned: AtomicBool::new(false),
        })
    }

    pub fn is_flight_recorder(&self) -> bool {
        matches!(self.keep, Keep::Last(_))
    }

    /// Notes the goroutines whose spawn came too early. Call it once events are being recorded.
    pub fn list_live_goroutines(&self, source: &impl Source) {
        if !self.is_flight_recorder() {
            let mut live = source.goroutines();
            if self.is_full() {
                doubt_runs(&mut live);
            }
            self.already_live.get_or_init(|| live);
        }
    }

    pub fn is_full(&self) -> bool {
        self.budget.full_at().is_some()
    }

    /// Whether the limit has cost the user events, and [`Self::warn_of_limit`] has yet to say so.
    pub fn owes_warning(&self) -> bool {
        self.keep != Keep::Private
            && (self.is_full() || self.fell_short.load(Relaxed))
            && !self.has_warned.load(Relaxed)
    }

    pub fn warn_of_limit(&self, source: &impl Source) {
        if !self.owes_warning() || self.has_warned.swap(true, Relaxed) {
            return;
        }
        let (effect, other_way) = match self.keep {
            Keep::Last(window) => (
                format!("the flight recorder holds less than the last {window:?}"),
                "",
            ),
            Keep::First | Keep::Private => (
                "later events are dropped".to_owned(),
                ", or keep the latest events with GOPARK_TRACE_LAST",
            ),
        };
        source.warn(&format!(
            "the trace has reached its limit of {} events, so {effect}. Raise GOPARK_TRACE_EVENTS \
             or trace_limit{other_way}",
            self.limit
        ));
    }

    /// Whether anything was recorded after `time` but threads going to sleep and waking.
    pub fn saw_work_after(&self, time: u64) -> bool {
        let state = lock(&self.state);
        state.buffers.iter().any(|each| each.saw_work_after(time))
    }

    /// A buffer for the calling thread.
    fn new_buffer(self: &Arc<Self>) -> Arc<Buffer> {
        let buffer = Arc::new(Buffer::new(self));
        // One that can get no room holds nothing, and goes with its thread.
        if !self.is_full() {
            lock(&self.state).buffers.push(Arc::clone(&buffer));
        }
        buffer
    }

    /// Follows the generation `ended` with a new one at `now`, unless another thread has.
    #[cold]
    fn turn_over(&self, ended: Generation, now: u64) {
        let (Keep::Last(window), mut state) = (self.keep, lock(&self.state)) else {
            return;
        };
        if self.budget.generation() != ended {
            return;
        }
        let State {
            buffers,
            generations,
            whole_from,
        } = &mut *state;
        generations.push_back(now);
        let wanted_from = now.saturating_sub(nanos(window));
        while let Some(&oldest_ended) = generations.get(1)
            && (oldest_ended < wanted_from || generations.len() > self.budget.generations)
        {
            generations.pop_front();
            self.fell_short
                .fetch_or(oldest_ended > wanted_from, Relaxed);
        }
        let oldest = ended + 2 - generations.len() as Generation;
        let mut forgotten = Vec::new();
        buffers.retain(|buffer| {
            let has_thread = Arc::strong_count(buffer) > 1;
            let has_events = buffer.forget_before(oldest, whole_from, &mut forgotten);
            has_thread || has_events
        });
        self.budget.renew(now, forgotten);
    }

    /// Copies what has happened, or only the `last` stretch of it.
    ///
    /// A thread reads the clock with its buffer listed and locked. So an event that this misses
    /// is later than `now`, and one that was dropped has lowered `full_at` by the end of the copy.
    pub fn snapshot(&self, source: &impl Source, last: Option<Duration>) -> Snapshot {
        let window = match self.keep {
            Keep::Last(window) => Some(last.map_or(window, |last| last.min(window))),
            Keep::First | Keep::Private => last,
        };
        let deadlocks = source.deadlocks();
        // Listed before the trace ends, so one that has no event in it was like this throughout.
        let listed = window.map(|_| (self.budget.now(source), source.goroutines()));

        let state = lock(&self.state);
        let (now, whole_from) = (self.budget.now(source), state.whole_from);
        let mut identities = HashMap::new();
        let copy = |buffer: &Arc<Buffer>| buffer.copy(&mut identities);
        let mut threads: Vec<ThreadLog> = state.buffers.iter().map(copy).collect();
        drop(state);

        let full_at = self.budget.full_at().filter(|&time| time <= now);
        let mut dropped = full_at.map_or(0, |_| self.budget.dropped());
        let end = full_at.unwrap_or(now);
        let wanted_from = window.map_or(0, |window| end.saturating_sub(nanos(window)));
        let start = wanted_from.max(whole_from).min(end);
        for ThreadLog { events, .. } in &mut threads {
            let until = |time| events.partition_point(|event| event.time <= time);
            dropped += (until(now) - until(end)) as u64;
            events.truncate(until(end));
            events.drain(..events.partition_point(|event| event.time < start.max(whole_from)));
            events.iter_mut().for_each(|event| event.time -= start);
        }

        let at_first = self.already_live.get().map_or(&[][..], Vec::as_slice);
        let mut live = match listed {
            Some((time, mut live)) if start > 0 || self.is_flight_recorder() => {
                let lists = at_first.iter().chain(&live);
                identities.extend(lists.map(|info| (info.id, info.identity.clone())));
                if time > end {
                    live.clear();
                } else if time < start {
                    doubt_runs(&mut live);
                }
                live
            }
            _ => at_first.to_vec(),
        };
        live.sort_unstable_by_key(|info| info.id.get());
        let program = std::env::current_exe().unwrap_or_default();
        Snapshot {
            program: program
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned(),
            virtual_clock: self.budget.clock == Clock::Virtual,
            procs: self.procs,
            start,
            duration: end - start,
            taken_at: now,
            lost: start - wanted_from,
            dropped,
            threads,
            live,
            identities,
            deadlocks,
        }
    }
}

impl Drop for Recorder {
    /// Threads keep their buffers until they next need one, so the memory is taken out of them.
    fn drop(&mut self) {
        lock(&self.state)
            .buffers
            .iter()
            .for_each(|each| each.close());
    }
}
