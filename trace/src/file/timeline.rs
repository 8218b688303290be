//! Pairs a recording's events into the runs, wake-ups and marks that both file formats show.

use std::collections::HashMap;
use std::sync::Arc;

use crate::snapshot::Snapshot;
use crate::{
    Activity, Event, EventKind, Identity, Queue, Serial, Site, Stall, WaitReason, YieldCause,
};

/// A row on the screen. The Ps come first, then the threads that did something without one.
type Track = usize;
/// An index into [`Timeline::goroutines`].
type Row = usize;

/// Everything in a trace file. Times are nanoseconds from its start, and each list is in their order.
pub(super) struct Timeline<'a> {
    pub recording: &'a Snapshot,
    pub tracks: Vec<String>,
    pub goroutines: Vec<Goroutine>,
    pub wakes: Vec<Wake>,
    pub runs: Vec<Run>,
    pub marks: Vec<Mark>,
}

pub(super) struct Goroutine {
    pub id: Serial,
    pub name: Option<Arc<str>>,
    pub function: Option<String>,
    pub spawn_site: Option<Site>,
    /// Where it was parked when the trace began.
    pub waiting: Option<(WaitReason, Site)>,
}

impl Goroutine {
    fn new(id: Serial, identity: Option<&Identity>) -> Self {
        Self {
            id,
            name: identity.and_then(|identity| identity.name.clone()),
            function: identity.and_then(|identity| identity.function.name()),
            spawn_site: identity.map(|identity| identity.spawn_site),
            waiting: None,
        }
    }
}

/// A goroutine becoming runnable through a spawn or a ready.
pub(super) struct Wake {
    pub time: u64,
    pub goroutine: Row,
    /// `None` for a spawn.
    pub queue: Option<Queue>,
    pub by: Option<Row>,
    pub track: Track,
    pub thread: usize,
}

impl Wake {
    pub fn kind(&self) -> &'static str {
        if self.queue.is_some() {
            "ready"
        } else {
            "spawn"
        }
    }
}

/// A stretch in which a goroutine ran. The runs of one track never overlap.
pub(super) struct Run {
    pub start: u64,
    pub end: u64,
    pub goroutine: Row,
    pub track: Track,
    /// Unknown for a run that lasts the whole trace and causes no event.
    pub thread: Option<usize>,
    /// The index of the wake-up that led to it, unless it follows a yield, a relief or the start.
    pub wake: Option<usize>,
    pub stop: Stop,
}

/// Why a run ended.
#[derive(Clone, Copy)]
pub(super) enum Stop {
    Park(WaitReason, Site),
    Yield(YieldCause, Site),
    Exit,
    Panic,
    /// The goroutine lost its P, and its next run goes on from here on its thread's track.
    Relief(Option<Stall>),
    /// The recording ended first.
    End,
}

impl Stop {
    pub fn kind(self) -> &'static str {
        match self {
            Self::Park(..) => "park",
            Self::Yield(..) => "yield",
            Self::Exit => "exit",
            Self::Panic => "panic",
            Self::Relief(_) => "relief",
            Self::End => "end",
        }
    }

    pub fn reason(self) -> Option<&'static str> {
        match self {
            Self::Park(reason, _) => Some(reason.as_str()),
            Self::Yield(cause, _) => Some(cause.as_str()),
            Self::Relief(cause) => cause.map(Stall::as_str),
            Self::Exit | Self::Panic | Self::End => None,
        }
    }

    pub fn site(self) -> Option<Site> {
        match self {
            Self::Park(_, site) | Self::Yield(_, site) => Some(site),
            _ => None,
        }
    }
}

/// An event that changes no goroutine's state.
pub(super) struct Mark {
    pub time: u64,
    pub track: Track,
    pub goroutine: Option<Row>,
    pub kind: EventKind,
}

impl<'a> Timeline<'a> {
    pub fn new(recording: &'a Snapshot) -> Self {
        let mut builder = Builder {
            timeline: Timeline {
                recording,
                tracks: (0..recording.procs)
                    .map(|proc| format!("P{proc}"))
                    .collect(),
                goroutines: Vec::new(),
                wakes: Vec::new(),
                runs: Vec::new(),
                marks: Vec::new(),
            },
            rows: HashMap::new(),
            progress: Vec::new(),
            latest_run: vec![None; recording.procs],
            own_track: vec![None; recording.threads.len()],
        };
        for info in &recording.live {
            let row = builder.row(info.id);
            let goroutine = &mut builder.timeline.goroutines[row];
            *goroutine = Goroutine::new(info.id, Some(&info.identity));
            if let Activity::Waiting(reason, site) = info.activity {
                goroutine.waiting = Some((reason, site));
            }
        }
        for (count, (thread, event)) in recording.in_order().enumerate() {
            builder.add(thread, event);
            if count % 4096 == 0 {
                super::note_progress();
            }
        }
        for info in &recording.live {
            if let Activity::Running = info.activity {
                builder.add_silent_run(info.id);
            }
        }
        // Only runs that were under way when recording began are out of place.
        builder.timeline.runs.sort_by_key(|run| run.start);
        builder.timeline
    }

    pub fn thread_name(&self, thread: usize) -> &'a str {
        &self.recording.threads[thread].name
    }
}

/// Where a goroutine has got to.
#[derive(Clone, Copy)]
enum Progress {
    Unseen,
    Woken { wake: usize },
    Running { run: usize },
    Stopped,
}

struct Builder<'a> {
    timeline: Timeline<'a>,
    rows: HashMap<Serial, Row>,
    /// By row.
    progress: Vec<Progress>,
    /// By track.
    latest_run: Vec<Option<usize>>,
    /// By thread.
    own_track: Vec<Option<Track>>,
}

impl Builder<'_> {
    fn add(&mut self, thread: usize, event: &Event) {
        match event.kind {
            EventKind::Spawn { goroutine, site } => {
                let row = self.wake(thread, event, goroutine, None);
                self.timeline.goroutines[row].spawn_site = Some(site);
            }
            EventKind::Ready { goroutine, queue } => {
                self.wake(thread, event, goroutine, Some(queue));
            }
            EventKind::Run { goroutine } => {
                let row = self.row(goroutine);
                let track = self.track_of_proc(thread, event);
                // The monitor's own event may come after the first run of the P's new thread.
                self.relieve(track, event.time, None);
                self.begin(row, track, thread, event.time);
            }
            EventKind::Park {
                goroutine,
                reason,
                site,
            } => {
                self.end(thread, event, goroutine, Stop::Park(reason, site));
            }
            EventKind::Yield {
                goroutine,
                cause,
                site,
            } => {
                self.end(thread, event, goroutine, Stop::Yield(cause, site));
            }
            EventKind::Exit {
                goroutine,
                panicked,
            } => {
                let stop = if panicked { Stop::Panic } else { Stop::Exit };
                self.end(thread, event, goroutine, stop);
            }
            EventKind::Relieve { cause } => {
                let proc = self.track_of_proc(thread, event);
                self.relieve(proc, event.time, Some(cause));
                self.mark(event, proc, None);
            }
            EventKind::Steal { .. }
            | EventKind::ThreadSleep
            | EventKind::ThreadWake
            | EventKind::Sync(_) => {
                let (track, actor) = self.origin(thread, event);
                self.mark(event, track, actor);
            }
        }
    }

    fn row(&mut self, id: Serial) -> Row {
        *self.rows.entry(id).or_insert_with(|| {
            let identity = self.timeline.recording.identities.get(&id);
            self.timeline.goroutines.push(Goroutine::new(id, identity));
            self.progress.push(Progress::Unseen);
            self.progress.len() - 1
        })
    }

    fn track_of_thread(&mut self, thread: usize) -> Track {
        *self.own_track[thread].get_or_insert_with(|| {
            let name = self.timeline.thread_name(thread);
            self.timeline.tracks.push(name.to_owned());
            self.latest_run.push(None);
            self.latest_run.len() - 1
        })
    }

    fn track_of_proc(&mut self, thread: usize, event: &Event) -> Track {
        event
            .proc
            .map_or_else(|| self.track_of_thread(thread), |proc| proc.index())
    }

    /// The track on which an event happened, and the goroutine that was running there.
    fn origin(&mut self, thread: usize, event: &Event) -> (Track, Option<Row>) {
        let actor = event.actor.map(|id| self.row(id));
        let track = match actor.and_then(|row| self.open_run(row, thread, event)) {
            Some(run) => self.timeline.runs[run].track,
            None => self.track_of_proc(thread, event),
        };
        (track, actor)
    }

    /// The run in which a goroutine caused `event`. If that is the first sign of the goroutine,
    /// it has been running since before the recording.
    fn open_run(&mut self, row: Row, thread: usize, event: &Event) -> Option<usize> {
        if let Progress::Unseen = self.progress[row] {
            let mut track = self.track_of_proc(thread, event);
            if self.latest_run[track].is_some() {
                track = self.track_of_thread(thread);
            }
            let start = self.latest_run[track].map_or(0, |_| event.time);
            self.timeline.goroutines[row].waiting = None;
            self.begin(row, track, thread, start);
        }
        match self.progress[row] {
            Progress::Running { run } => Some(run),
            _ => None,
        }
    }

    fn wake(&mut self, thread: usize, event: &Event, id: Serial, queue: Option<Queue>) -> Row {
        let (track, by) = self.origin(thread, event);
        let goroutine = self.row(id);
        if let Progress::Unseen = self.progress[goroutine] {
            self.timeline.goroutines[goroutine].waiting = event.wait();
        }
        let wake = self.timeline.wakes.len();
        self.progress[goroutine] = Progress::Woken { wake };
        let time = event.time;
        self.timeline.wakes.push(Wake {
            time,
            goroutine,
            queue,
            by,
            track,
            thread,
        });
        goroutine
    }

    fn begin(&mut self, goroutine: Row, track: Track, thread: usize, start: u64) {
        let wake = match self.progress[goroutine] {
            Progress::Woken { wake } => Some(wake),
            Progress::Unseen => {
                // The list of live goroutines was made after the trace began, and saw a later wait.
                self.timeline.goroutines[goroutine].waiting = None;
                None
            }
            Progress::Running { .. } | Progress::Stopped => None,
        };
        let run = self.timeline.runs.len();
        self.progress[goroutine] = Progress::Running { run };
        self.latest_run[track] = Some(run);
        let (end, stop) = (self.timeline.recording.duration, Stop::End);
        self.timeline.runs.push(Run {
            start,
            end,
            goroutine,
            track,
            thread: Some(thread),
            wake,
            stop,
        });
    }

    /// For a goroutine that was seen running: if it has no event, it ran from start to end.
    fn add_silent_run(&mut self, id: Serial) {
        let goroutine = self.row(id);
        if let Progress::Unseen = self.progress[goroutine] {
            let timeline = &mut self.timeline;
            timeline.runs.push(Run {
                start: 0,
                end: timeline.recording.duration,
                goroutine,
                track: timeline.tracks.len(),
                thread: None,
                wake: None,
                stop: Stop::End,
            });
            timeline.tracks.push(format!("G{id}'s thread"));
        }
    }

    fn end(&mut self, thread: usize, event: &Event, id: Serial, stop: Stop) {
        let row = self.row(id);
        if let Some(run) = self.open_run(row, thread, event) {
            let run = &mut self.timeline.runs[run];
            (run.end, run.stop) = (event.time, stop);
        }
        self.progress[row] = Progress::Stopped;
    }

    /// Moves what is left of the run that is under way on `track`, if any, to its thread's track.
    fn relieve(&mut self, track: Track, time: u64, cause: Option<Stall>) {
        let Some(run) = self.latest_run[track] else {
            return;
        };
        let run = &mut self.timeline.runs[run];
        if let (Stop::End, Some(thread)) = (run.stop, run.thread) {
            (run.end, run.stop) = (time, Stop::Relief(cause));
            let goroutine = run.goroutine;
            let own = self.track_of_thread(thread);
            self.begin(goroutine, own, thread, time);
        }
    }

    fn mark(&mut self, event: &Event, track: Track, goroutine: Option<Row>) {
        let (time, kind) = (event.time, event.kind);
        self.timeline.marks.push(Mark {
            time,
            track,
            goroutine,
            kind,
        });
    }
}
