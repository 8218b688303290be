//! One thread's events for one recorder.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use crossbeam_utils::CachePadded;

use super::Recorder;
use super::budget::{Budget, Generation};
use crate::event::thread_name;
use crate::snapshot::ThreadLog;
use crate::{Event, EventKind, Identity, Serial, Source, Subject, lock};

pub(super) struct Buffer {
    recorder: Weak<Recorder>,
    budget: Arc<Budget>,
    thread: String,
    /// Contended only while a snapshot is taken, or a generation is forgotten.
    log: CachePadded<Mutex<Log>>,
}

#[derive(Default)]
struct Log {
    /// None is empty.
    chunks: Vec<Chunk>,
    is_closed: bool,
}

struct Chunk {
    generation: Generation,
    events: Vec<Event>,
    /// Of the goroutines that these events spawn and, in a flight recorder, end.
    identities: Vec<(Serial, Identity)>,
}

thread_local! {
    /// Each with the version of its runtime's `Recorders` that it was last found in.
    static BUFFERS: RefCell<Vec<(u64, Arc<Buffer>)>> = const { RefCell::new(Vec::new()) };
}

/// Adds `event` to this thread's buffers for the recorders of `version`. Returns whether it has any.
#[inline]
pub(super) fn try_record(
    version: u64,
    source: &impl Source,
    event: &Event,
    subject: Option<Subject<'_>>,
) -> bool {
    let push = |buffers: &RefCell<Vec<(u64, Arc<Buffer>)>>| {
        let mut any = false;
        for (_, buffer) in buffers.borrow().iter().filter(|(of, _)| *of == version) {
            buffer.push(source, event, subject);
            any = true;
        }
        any
    };
    BUFFERS.try_with(push).unwrap_or(false)
}

/// Records this thread's first event since the `recorders` changed, and keeps its buffers at hand.
#[cold]
pub(super) fn record_first(
    version: u64,
    recorders: &[Arc<Recorder>],
    source: &impl Source,
    event: &Event,
    subject: Option<Subject<'_>>,
) {
    // This fails while the thread is exiting, which costs a buffer for each of its last events.
    let mut buffers = BUFFERS.try_with(RefCell::take).unwrap_or_default();
    buffers.retain(|(_, buffer)| buffer.recorder.strong_count() > 0);
    for recorder in recorders {
        let serves = |buffer: &Buffer| buffer.recorder.as_ptr() == Arc::as_ptr(recorder);
        let known = buffers.iter().position(|(_, buffer)| serves(buffer));
        let buffer = known.map_or_else(|| recorder.new_buffer(), |at| buffers.remove(at).1);
        buffer.push(source, event, subject);
        buffers.push((version, buffer));
    }
    let _ = BUFFERS.try_with(|kept| kept.replace(buffers));
}

impl Buffer {
    pub fn new(recorder: &Arc<Recorder>) -> Self {
        let thread = thread_name();
        let size = size_of::<Self>() + size_of::<[Chunk; 4]>() + thread.len();
        // If no room is left, its first event finds that out.
        recorder.budget.charge(size);
        Self {
            recorder: Arc::downgrade(recorder),
            budget: Arc::clone(&recorder.budget),
            thread,
            log: CachePadded::default(),
        }
    }

    #[inline]
    fn push(&self, source: &impl Source, event: &Event, subject: Option<Subject<'_>>) {
        let named = match event.kind {
            EventKind::Spawn { goroutine, .. } => subject.map(|subject| (goroutine, subject)),
            EventKind::Exit { goroutine, .. } if self.budget.is_renewable() => {
                subject.map(|subject| (goroutine, subject))
            }
            _ => None,
        };
        // Turning over takes time, so under a short window the new generation may be old already.
        let mut has_turned = false;
        loop {
            let mut log = lock(&self.log);
            let time = self.budget.now(source);
            let generation = self.budget.generation();
            let has_room = |chunk: &&mut Chunk| {
                chunk.generation == generation && chunk.events.len() < chunk.events.capacity()
            };
            let chunk = match log.chunks.last_mut().filter(has_room) {
                Some(chunk) => Some(chunk),
                None if !has_turned && self.budget.is_old(time) => None,
                None => self.grow(&mut log, generation),
            };
            let Some(chunk) = chunk else {
                if !self.budget.is_renewable() {
                    return self.budget.drop_event(time);
                }
                drop(log);
                if self.turn_over(generation, time) {
                    has_turned = true;
                    continue;
                }
                return;
            };
            chunk.events.push(event.at(time));
            if let Some((goroutine, subject)) = named {
                chunk.identities.push((goroutine, subject.into()));
                drop(log);
                // The list may have twice the room that it needs.
                let size = 2 * size_of::<(Serial, Identity)>() + subject.name.map_or(0, str::len);
                if !self.budget.charge(size) {
                    self.turn_over(generation, time);
                }
            }
            return;
        }
    }

    /// Starts a chunk, if there is room.
    #[cold]
    fn grow<'a>(&self, log: &'a mut Log, generation: Generation) -> Option<&'a mut Chunk> {
        let last = log.chunks.last().map_or(0, |chunk| chunk.events.len());
        let events = (!log.is_closed).then(|| self.budget.reserve(last))??;
        self.budget.charge(size_of::<Chunk>());
        log.chunks.push(Chunk {
            generation,
            events,
            identities: Vec::new(),
        });
        log.chunks.last_mut()
    }

    /// Returns whether the recorder still exists. The log must not be locked.
    #[cold]
    fn turn_over(&self, ended: Generation, now: u64) -> bool {
        let recorder = self.recorder.upgrade();
        recorder
            .inspect(|recorder| recorder.turn_over(ended, now))
            .is_some()
    }

    /// Moves the chunks of the generations before `oldest` to `forgotten`, and `whole_from` past
    /// their events. Returns whether any events are left.
    pub fn forget_before(
        &self,
        oldest: Generation,
        whole_from: &mut u64,
        forgotten: &mut Vec<Vec<Event>>,
    ) -> bool {
        let chunks = &mut lock(&self.log).chunks;
        let old = chunks.partition_point(|chunk| chunk.generation < oldest);
        if let Some(last) = chunks[..old].last().and_then(|chunk| chunk.events.last()) {
            *whole_from = (last.time + 1).max(*whole_from);
        }
        forgotten.extend(chunks.drain(..old).map(|chunk| chunk.events));
        chunks.shrink_to(2 * chunks.len());
        !chunks.is_empty()
    }

    pub fn saw_work_after(&self, time: u64) -> bool {
        let log = lock(&self.log);
        let events = log.chunks.iter().flat_map(|chunk| &chunk.events);
        let mut later = events.rev().take_while(|event| event.time > time);
        later.any(|event| !matches!(event.kind, EventKind::ThreadSleep | EventKind::ThreadWake))
    }

    pub fn copy(&self, identities: &mut HashMap<Serial, Identity>) -> ThreadLog {
        let log = lock(&self.log);
        let chunks = || log.chunks.iter();
        identities.extend(chunks().flat_map(|chunk| chunk.identities.iter().cloned()));
        let events: Vec<&[Event]> = chunks().map(|chunk| &chunk.events[..]).collect();
        ThreadLog {
            name: self.thread.clone(),
            events: events.concat(),
        }
    }

    pub fn close(&self) {
        *lock(&self.log) = Log {
            is_closed: true,
            ..Log::default()
        };
    }
}
