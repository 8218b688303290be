//! Starting, saving and stopping a recording.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::*};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fmt, io};

use super::Settings;
use super::fact::Entry;
use super::file::TraceFile;
use super::recorder::{self, Recorder};
use crate::runtime::Handle;
use crate::sched::Shared;
use crate::shim::Lock;

/// What [`Handle::stop_trace`] wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TraceSummary {
    /// The file.
    pub path: PathBuf,
    /// How many events it holds.
    pub events: u64,
    /// How many later ones did not fit in the [limit](crate::RuntimeBuilder::trace_limit).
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

impl Handle {
    /// Starts to record what the scheduler does. Never parks.
    ///
    /// A `path` that ends in `.html` gets a page for a browser, and one that ends in `.json` a
    /// trace for Perfetto. The file is emptied now. It is written by [`Handle::stop_trace`], and
    /// until then whenever [`Runtime::run`](crate::Runtime::run) ends, and when the runtime is dropped.
    ///
    /// ```
    /// // SAFETY: no goroutine keeps thread-local state across a call that parks.
    /// let runtime = unsafe { gopark::Runtime::new() }?;
    /// let path = std::env::temp_dir().join(format!("gopark-{}.html", std::process::id()));
    /// runtime.handle().start_trace(&path)?;
    /// runtime.run(|| gopark::go!(|| ()).join().unwrap());
    /// let summary = runtime.handle().stop_trace()?;
    /// assert!(summary.events >= 6);
    /// # std::fs::remove_file(path)?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the path has another ending or cannot be written, if another recording has it, or if
    /// this runtime is recording already or has been dropped.
    pub fn start_trace(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.shared
            .tracer
            .sessions
            .start(&self.shared, path.as_ref())
    }

    /// Ends the recording, also one that `GOPARK_TRACE` started, and writes its file. Never parks,
    /// but blocks the thread meanwhile.
    ///
    /// # Errors
    /// If the runtime is not recording, or the file cannot be written.
    pub fn stop_trace(&self) -> io::Result<TraceSummary> {
        let Some((mut session, now)) = self.shared.tracer.sessions.stop(&self.shared) else {
            let message = "cannot stop the trace: none is being recorded. Call start_trace first";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        };
        // Writing it again would only add the time that writing it took, as an idle stretch.
        match session.up_to_date().filter(|_| !session.recorder.is_full()) {
            Some(summary) => Ok(summary.clone()),
            None => session.write(&self.shared, now),
        }
    }
}

/// A runtime's recordings, of which there is at most one at a time.
#[derive(Default)]
pub(super) struct Sessions {
    /// The id of the recorder, or zero.
    active: AtomicU64,
    /// For a thread's first event, which must not wait while a file is written.
    recorder: Lock<Option<Arc<Recorder>>>,
    session: Mutex<Option<Session>>,
}

struct Session {
    recorder: Arc<Recorder>,
    file: TraceFile,
    /// When the file was last written, and with what.
    saved: Option<(u64, TraceSummary)>,
}

impl Sessions {
    pub fn new(settings: &Settings) -> io::Result<Self> {
        let sessions = Self::default();
        if let Some(path) = &settings.path {
            let file = TraceFile::create_numbered(path).map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("{error}. Change GOPARK_TRACE, or unset it"),
                )
            })?;
            *sessions.session() = Some(sessions.begin(file, settings));
        }
        Ok(sessions)
    }

    fn session(&self) -> MutexGuard<'_, Option<Session>> {
        self.session.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline(always)]
    pub fn is_recording(&self) -> bool {
        self.active.load(Relaxed) != 0
    }

    #[inline]
    pub fn record(&self, shared: &Shared, entry: Entry, name: Option<&str>) {
        let id = self.active.load(Relaxed);
        if id != 0 && !recorder::try_record(id, shared, entry, name) {
            let recorder = self.recorder.lock().clone();
            recorder.inspect(|recorder| recorder.record_first(shared, entry, name));
        }
    }

    fn begin(&self, file: TraceFile, settings: &Settings) -> Session {
        let recorder = Arc::new(Recorder::new(settings.limit, settings.clock));
        *self.recorder.lock() = Some(Arc::clone(&recorder));
        super::gate::open();
        self.active.store(recorder.id(), SeqCst);
        Session {
            recorder,
            file,
            saved: None,
        }
    }

    fn start(&self, shared: &Shared, path: &Path) -> io::Result<()> {
        let mut session = self.session();
        if let Some(Session { file, .. }) = &*session {
            let message = format!(
                "cannot start a trace: one is being recorded to {:?}. Call stop_trace first",
                file.path()
            );
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, message));
        }
        if shared.is_closing() {
            return Err(io::Error::other(
                "cannot start a trace: the runtime has shut down",
            ));
        }
        let begun = session.insert(self.begin(TraceFile::create(path)?, &shared.config.trace));
        begun.recorder.list_live_goroutines(shared);
        Ok(())
    }

    /// Returns the session with the time of its end.
    fn stop(&self, shared: &Shared) -> Option<(Session, u64)> {
        let mut slot = self.session();
        let session = slot.take()?;
        // Read first, so that every event up to then is recorded.
        let now = session.recorder.now(shared);
        self.active.store(0, SeqCst);
        *self.recorder.lock() = None;
        Some((session, now))
    }

    /// Writes what there is so far, and records on.
    pub fn save(&self, shared: &Shared) {
        if let Some(session) = &mut *self.session() {
            session.write_or_warn(shared, session.recorder.now(shared));
        }
    }

    /// Stops, and brings the file up to date.
    pub fn close(&self, shared: &Shared) {
        if let Some((mut session, now)) = self.stop(shared)
            && session.up_to_date().is_none()
        {
            session.write_or_warn(shared, now);
        }
    }
}

impl Session {
    /// What the file holds, if nothing of interest has been recorded since it was written.
    fn up_to_date(&self) -> Option<&TraceSummary> {
        let (time, summary) = self.saved.as_ref()?;
        (!self.recorder.saw_work_after(*time)).then_some(summary)
    }

    fn write(&mut self, shared: &Shared, now: u64) -> io::Result<TraceSummary> {
        let recording = self.recorder.snapshot(shared, now);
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

    fn write_or_warn(&mut self, shared: &Shared, now: u64) {
        if let Err(error) = self.write(shared, now) {
            crate::warn(format_args!("{error}"));
        }
    }
}
