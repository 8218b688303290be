//! Starting, saving and stopping a recording.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::*;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io};

use super::file::TraceFile;
use super::recorder::{self, Recorder};
use crate::{Event, Settings, Source, lock};

/// What `Handle::stop_trace` wrote.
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

/// A runtime's recordings, of which there is at most one at a time.
pub(crate) struct Sessions {
    settings: Settings,
    /// The id of the recorder, or zero.
    active: AtomicU64,
    /// For a thread's first event, which must not wait while a file is written.
    recorder: Mutex<Option<Arc<Recorder>>>,
    session: Mutex<Option<Session>>,
}

struct Session {
    recorder: Arc<Recorder>,
    file: TraceFile,
    /// When the file was last written, and with what.
    saved: Option<(u64, TraceSummary)>,
}

impl Sessions {
    pub fn new(settings: Settings, now: u64) -> io::Result<Self> {
        let sessions = Self {
            settings,
            active: AtomicU64::new(0),
            recorder: Mutex::default(),
            session: Mutex::default(),
        };
        if let Some(path) = &sessions.settings.path {
            let file = TraceFile::create_numbered(path).map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("{error}. Change GOPARK_TRACE, or unset it"),
                )
            })?;
            *lock(&sessions.session) = Some(sessions.begin(file, now));
        }
        Ok(sessions)
    }

    #[inline(always)]
    pub fn is_recording(&self) -> bool {
        self.active.load(Relaxed) != 0
    }

    #[inline]
    pub fn record(&self, source: &impl Source, event: Event, name: Option<&str>) {
        let id = self.active.load(Relaxed);
        if id != 0 && !recorder::try_record(id, source, event, name) {
            let recorder = lock(&self.recorder).clone();
            recorder.inspect(|recorder| recorder.record_first(source, event, name));
        }
    }

    fn begin(&self, file: TraceFile, now: u64) -> Session {
        let recorder = Arc::new(Recorder::new(&self.settings, now));
        *lock(&self.recorder) = Some(Arc::clone(&recorder));
        super::gate::open();
        self.active.store(recorder.id(), SeqCst);
        Session {
            recorder,
            file,
            saved: None,
        }
    }

    pub fn start(&self, source: &impl Source, path: &Path) -> io::Result<()> {
        let mut session = lock(&self.session);
        if let Some(Session { file, .. }) = &*session {
            let message = format!(
                "cannot start a trace: one is being recorded to {:?}. Call stop_trace first",
                file.path()
            );
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, message));
        }
        if source.has_shut_down() {
            return Err(io::Error::other(
                "cannot start a trace: the runtime has shut down",
            ));
        }
        let begun = session.insert(self.begin(TraceFile::create(path)?, source.now()));
        begun.recorder.list_live_goroutines(source);
        Ok(())
    }

    pub fn stop(&self, source: &impl Source) -> io::Result<TraceSummary> {
        let Some((mut session, now)) = self.take(source) else {
            let message = "cannot stop the trace: none is being recorded. Call start_trace first";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        };
        // Writing it again would only add the time that writing it took, as an idle stretch.
        match session.up_to_date().filter(|_| !session.recorder.is_full()) {
            Some(summary) => Ok(summary.clone()),
            None => session.write(now),
        }
    }

    /// Returns the session with the time of its end.
    fn take(&self, source: &impl Source) -> Option<(Session, u64)> {
        let mut slot = lock(&self.session);
        let session = slot.take()?;
        // Read first, so that every event up to then is recorded.
        let now = session.recorder.now(source);
        self.active.store(0, SeqCst);
        *lock(&self.recorder) = None;
        Some((session, now))
    }

    /// Writes what there is so far, and records on.
    pub fn save(&self, source: &impl Source) -> io::Result<()> {
        if let Some(session) = &mut *lock(&self.session) {
            session.write(session.recorder.now(source))?;
        }
        Ok(())
    }

    /// Stops, and brings the file up to date.
    pub fn close(&self, source: &impl Source) -> io::Result<()> {
        if let Some((mut session, now)) = self.take(source)
            && session.up_to_date().is_none()
        {
            session.write(now)?;
        }
        Ok(())
    }
}

impl Session {
    /// What the file holds, if nothing of interest has been recorded since it was written.
    fn up_to_date(&self) -> Option<&TraceSummary> {
        let (time, summary) = self.saved.as_ref()?;
        (!self.recorder.saw_work_after(*time)).then_some(summary)
    }

    fn write(&mut self, now: u64) -> io::Result<TraceSummary> {
        let recording = self.recorder.snapshot(now);
        self.saved = None;
        self.file.write(&recording)?;
        let summary = TraceSummary {
            path: self.file.path().to_owned(),
            events: recording.events(),
            dropped_events: recording.dropped,
            duration: Duration::from_nanos(recording.duration),
        };
        self.saved = Some((now, summary.clone()));
        Ok(summary)
    }
}
