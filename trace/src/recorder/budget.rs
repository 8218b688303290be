//! The clock and the room that a recorder's buffers share. Room is counted in events.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Mutex, OnceLock};

use crossbeam_utils::CachePadded;

use crate::{Clock, Event, Settings, Source, lock};

/// Chunks double from the first size to the last, so a thread with few events takes little.
const FIRST_CHUNK: usize = 8;
const LARGEST_CHUNK: usize = 2048;

/// A flight recorder forgets one part in this many at a time.
const GENERATIONS: usize = 8;

/// Virtual time stands still while goroutines run. Each event adds this, so that runs have a width.
const VIRTUAL_NANOS_PER_EVENT: u64 = 1000;

/// Counts from zero, where a plain recorder stays.
pub(super) type Generation = u64;

pub(super) struct Budget {
    pub clock: Clock,
    /// Set by the first reading of a virtual clock, so that a seed always gives the same times.
    start: OnceLock<u64>,
    /// What events have added to a virtual clock.
    extra: AtomicU64,
    /// A flight recorder's, in nanoseconds.
    window: Option<u64>,
    /// How many generations the limit is divided among.
    pub generations: usize,
    /// The room that each gets.
    share: usize,
    largest_chunk: usize,
    /// The largest chunks of the generations that were forgotten last. Allocators keep what is freed
    /// for the thread that asked for it, so without these each worker could come to hold the limit.
    spare: Mutex<Vec<Vec<Event>>>,
    generation: AtomicU64,
    /// When the current generation began.
    renewed_at: AtomicU64,
    /// The time of the first event that was dropped, or `u64::MAX`.
    full_at: AtomicU64,
    unreserved: CachePadded<AtomicUsize>,
    dropped: CachePadded<AtomicU64>,
}

impl Budget {
    pub fn new(settings: &Settings, window: Option<u64>, now: u64) -> Self {
        let generations = window.map_or(1, |_| GENERATIONS.min(settings.limit));
        let share = settings.limit / generations;
        Self {
            clock: settings.clock,
            start: match settings.clock {
                Clock::Real => OnceLock::from(now),
                Clock::Virtual => OnceLock::new(),
            },
            extra: AtomicU64::new(0),
            window,
            generations,
            share,
            // What other threads have reserved and not used is lost, so keep that a small share.
            largest_chunk: (share / 64).clamp(FIRST_CHUNK, LARGEST_CHUNK),
            spare: Mutex::default(),
            generation: AtomicU64::new(0),
            renewed_at: AtomicU64::new(0),
            full_at: AtomicU64::new(u64::MAX),
            unreserved: CachePadded::new(AtomicUsize::new(share)),
            dropped: CachePadded::default(),
        }
    }

    /// The time since the recorder started.
    #[inline]
    pub fn now(&self, source: &impl Source) -> u64 {
        let now = source.now();
        let elapsed = now.saturating_sub(*self.start.get_or_init(|| now));
        match self.clock {
            Clock::Real => elapsed,
            Clock::Virtual => elapsed + self.extra.fetch_add(VIRTUAL_NANOS_PER_EVENT, Relaxed),
        }
    }

    #[inline]
    pub fn is_renewable(&self) -> bool {
        self.window.is_some()
    }

    #[inline]
    pub fn generation(&self) -> Generation {
        self.generation.load(Relaxed)
    }

    /// Begins the next generation, which may use the `forgotten` chunks.
    pub fn renew(&self, now: u64, mut forgotten: Vec<Vec<Event>>) {
        forgotten.retain(|chunk| chunk.capacity() == self.largest_chunk);
        forgotten.iter_mut().for_each(Vec::clear);
        *lock(&self.spare) = forgotten;
        self.renewed_at.store(now, Relaxed);
        self.unreserved.store(self.share, Relaxed);
        self.generation.fetch_add(1, Relaxed);
    }

    /// Whether the generation has lasted a quarter of the window, and should end so that old events
    /// are freed.
    pub fn is_old(&self, time: u64) -> bool {
        let age = time.saturating_sub(self.renewed_at.load(Relaxed));
        self.window.is_some_and(|window| age > window / 4)
    }

    /// An empty chunk to follow one of `last` events, if the generation has any room left.
    pub fn reserve(&self, last: usize) -> Option<Vec<Event>> {
        let room = self.take((2 * last).clamp(FIRST_CHUNK, self.largest_chunk))?;
        let spare = (room == self.largest_chunk).then(|| lock(&self.spare).pop());
        Some(spare.flatten().unwrap_or_else(|| Vec::with_capacity(room)))
    }

    /// Counts what is kept beside a flight recorder's events. Returns whether any room was left.
    pub fn charge(&self, bytes: usize) -> bool {
        !self.is_renewable() || self.take(bytes.div_ceil(size_of::<Event>())).is_some()
    }

    fn take(&self, wanted: usize) -> Option<usize> {
        let take = |left: usize| (left > 0).then(|| left.saturating_sub(wanted));
        let left = self.unreserved.fetch_update(Relaxed, Relaxed, take);
        left.ok().map(|left| left.min(wanted))
    }

    /// Counts an event that did not fit, and ends the trace at its `time`.
    pub fn drop_event(&self, time: u64) {
        if time < self.full_at.load(Relaxed) {
            self.full_at.fetch_min(time, Relaxed);
        }
        self.dropped.fetch_add(1, Relaxed);
    }

    pub fn full_at(&self) -> Option<u64> {
        Some(self.full_at.load(Relaxed)).filter(|&time| time != u64::MAX)
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}
