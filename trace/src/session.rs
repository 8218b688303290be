//! Starting, saving and stopping a recording.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, mem};

use super::file::{self, TraceFile};
use super::recorder::{Keep, Recorder, Recorders};
use crate::snapshot::Snapshot;
use crate::{Settings, Source, lock};

/// What `Handle::stop_trace` or `Handle::snapshot_trace` wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TraceSummary {
    /// The file.
    pub path: PathBuf,
    /// How many events it holds.
    pub events: u64,
    /// How many later ones did not fit within `RuntimeBuilder::trace_limit`.
    pub dropped_events: u64,
    /// The time that the events cover.
    pub duration: Duration,
}

impl fmt::Display for TraceSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} events over {:.1?} in {:?}",
            self.events, self.duration, self.path
        )?;
        match self.dropped_events {
            0 => Ok(()),
            dropped => write!(f, " ({dropped} more were dropped)"),
        }
    }
}

/// A runtime's recordings. At most one has a file, and at most one is a flight recorder.
pub(crate) struct Sessions {
    settings: Settings,
    pub recorders: Recorders,
    /// The recording that has a file. It is locked while that is written, which no event waits for.
    session: Mutex<Option<Session>>,
    /// Held while a flight recorder is started or stopped.
    flight: Mutex<()>,
}

struct Session {
    recorder: Arc<Recorder>,
    file: TraceFile,
    /// When the file was last written, and with what.
    saved: Option<(u64, TraceSummary)>,
    /// Dropped after the last write, with no lock held.
    guard: Option<Box<dyn Send>>,
}

impl Sessions {
    pub fn new(settings: Settings, now: u64) -> io::Result<Self> {
        let sessions = Self {
            settings,
            recorders: Recorders::default(),
            session: Mutex::default(),
            flight: Mutex::default(),
        };
        let Settings { path, window, .. } = &sessions.settings;
        let keep = window.map_or(Keep::First, Keep::Last);
        if let Some(path) = path {
            let file = TraceFile::create_numbered(path).map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("{error}. Change GOPARK_TRACE, or unset it"),
                )
            })?;
            *lock(&sessions.session) = Some(Session::new(sessions.begin(keep, now), file));
        } else if window.is_some() {
            sessions.begin(keep, now);
        }
        Ok(sessions)
    }

    fn begin(&self, keep: Keep, now: u64) -> Arc<Recorder> {
        let recorder = Recorder::new(&self.settings, keep, now);
        self.recorders.add(&recorder);
        recorder
    }

    pub fn start(&self, source: &impl Source, path: &Path) -> io::Result<()> {
        let mut session = lock(&self.session);
        if let Some(Session { file, .. }) = &*session {
            let message = format!(
                "cannot start a trace: one is being recorded to {:?}. Call stop_trace first",
                file.path()
            );
            return Err(io::Error::new(ErrorKind::AlreadyExists, message));
        }
        check_running(source)?;
        let file = TraceFile::create(path)?;
        let recorder = self.begin(Keep::First, source.now());
        recorder.list_live_goroutines(source);
        *session = Some(Session::new(recorder, file));
        Ok(())
    }

    pub fn start_flight_recorder(&self, source: &impl Source, window: Duration) -> io::Result<()> {
        if window.is_zero() {
            let message = "cannot start the flight recorder: a window of zero would keep nothing";
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        let _starting = lock(&self.flight);
        check_running(source)?;
        if self.recorders.find(Recorder::is_flight_recorder).is_some() {
            let message = "cannot start the flight recorder: it is running already, by an earlier \
                call or by GOPARK_TRACE_LAST";
            return Err(io::Error::new(ErrorKind::AlreadyExists, message));
        }
        self.begin(Keep::Last(window), source.now());
        Ok(())
    }

    pub fn has_file(&self) -> bool {
        lock(&self.session).is_some()
    }

    pub fn keep_until_written(&self, guard: Box<dyn Send>) {
        let mut guard = Some(guard);
        if let Some(session) = &mut *lock(&self.session) {
            mem::swap(&mut session.guard, &mut guard);
        }
    }

    pub fn stop(&self, source: &impl Source) -> io::Result<TraceSummary> {
        // Only a full recording changes without new events: it counts those that it drops.
        let ended = self.end(source, Recorder::is_full);
        ended.unwrap_or_else(|| {
            let message = "cannot stop the trace: none is being recorded to a file. Call \
                start_trace first, or snapshot_trace for the flight recorder";
            Err(io::Error::new(ErrorKind::InvalidInput, message))
        })
    }

    /// Ends the recording that has a file, if any. Whoever saves meanwhile waits for the write.
    ///
    /// A file that is up to date is left, unless `rewrites`. Writing it again would only add the
    /// time that writing it took, as an idle stretch.
    fn end(
        &self,
        source: &impl Source,
        rewrites: fn(&Recorder) -> bool,
    ) -> Option<io::Result<TraceSummary>> {
        let mut slot = lock(&self.session);
        let mut session = slot.take()?;
        let saved = session
            .up_to_date()
            .filter(|_| !rewrites(&session.recorder));
        let saved = saved
            .cloned()
            .ok_or_else(|| Box::new(session.recorder.snapshot(source, None)));
        self.recorders.remove(&session.recorder);
        let written = saved
            .or_else(|recording| write(&session.recorder, source, &recording, &mut session.file));
        let guard = session.guard.take();
        drop(session);
        drop(slot);
        drop(guard);
        Some(written)
    }

    /// Writes what there is so far, and records on.
    pub fn save(&self, source: &impl Source) -> io::Result<()> {
        if let Some(session) = &mut *lock(&self.session) {
            session.write(source)?;
        }
        Ok(())
    }

    pub fn save_if_changed(&self, source: &impl Source) -> io::Result<()> {
        if let Some(session) = &mut *lock(&self.session)
            && session.up_to_date().is_none()
        {
            session.write(source)?;
        }
        Ok(())
    }

    /// Stops, and brings the file up to date.
    pub fn close(&self, source: &impl Source) -> io::Result<()> {
        let written = self.end(source, |_| false);
        let _stopping = lock(&self.flight);
        if let Some(recorder) = self.recorders.find(Recorder::is_flight_recorder) {
            self.recorders.remove(&recorder);
        }
        written.transpose().map(drop)
    }

    /// The flight recorder, or else the recording that has a file.
    fn current(&self) -> io::Result<Arc<Recorder>> {
        let flight = self.recorders.find(Recorder::is_flight_recorder);
        let found = flight.or_else(|| self.recorders.find(|each| each.keep == Keep::First));
        found.ok_or_else(|| {
            let message = "nothing is being recorded. Start the flight recorder with \
                GOPARK_TRACE_LAST=10s or Handle::start_flight_recorder";
            io::Error::new(ErrorKind::InvalidInput, message)
        })
    }

    pub fn snapshot(&self, source: &impl Source, path: &Path) -> io::Result<TraceSummary> {
        let recorder = self.current()?;
        match TraceFile::for_snapshot(path) {
            Ok(mut file) => write(
                &recorder,
                source,
                &recorder.snapshot(source, None),
                &mut file,
            ),
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                let mut session = lock(&self.session);
                let own = session.as_mut().filter(|session| session.file.is_at(path));
                own.ok_or(error)?.write(source)
            }
            Err(error) => Err(error),
        }
    }

    pub fn last_page(&self, source: &impl Source, window: Duration) -> io::Result<Vec<u8>> {
        file::page(&self.current()?.snapshot(source, Some(window)))
    }

    pub fn next_page(&self, source: &impl Source, wait: impl FnOnce()) -> io::Result<Vec<u8>> {
        /// Ends the recording even if `wait` panics.
        struct Running<'a>(&'a Recorders, Arc<Recorder>);
        impl Drop for Running<'_> {
            fn drop(&mut self) {
                self.0.remove(&self.1);
            }
        }
        check_running(source)?;
        let running = Running(&self.recorders, self.begin(Keep::Private, source.now()));
        running.1.list_live_goroutines(source);
        wait();
        let recording = running.1.snapshot(source, None);
        drop(running);
        file::page(&recording)
    }
}

fn check_running(source: &impl Source) -> io::Result<()> {
    if source.has_shut_down() {
        return Err(io::Error::other(
            "cannot start a trace: the runtime has shut down",
        ));
    }
    Ok(())
}

/// Writes a snapshot of `recorder`.
fn write(
    recorder: &Recorder,
    source: &impl Source,
    recording: &Snapshot,
    file: &mut TraceFile,
) -> io::Result<TraceSummary> {
    // The monitor says so sooner, but `synctest` has none.
    recorder.warn_of_limit(source);
    file.write(recording)?;
    Ok(TraceSummary {
        path: file.path().to_owned(),
        events: recording.events(),
        dropped_events: recording.dropped,
        duration: Duration::from_nanos(recording.duration),
    })
}

impl Session {
    fn new(recorder: Arc<Recorder>, file: TraceFile) -> Self {
        Self {
            recorder,
            file,
            saved: None,
            guard: None,
        }
    }

    /// What the file holds, if nothing of interest has been recorded since it was written.
    fn up_to_date(&self) -> Option<&TraceSummary> {
        let (time, summary) = self.saved.as_ref()?;
        (!self.recorder.saw_work_after(*time)).then_some(summary)
    }

    fn write(&mut self, source: &impl Source) -> io::Result<TraceSummary> {
        self.saved = None;
        let recording = self.recorder.snapshot(source, None);
        let summary = write(&self.recorder, source, &recording, &mut self.file)?;
        self.saved = Some((recording.taken_at, summary.clone()));
        Ok(summary)
    }
}
