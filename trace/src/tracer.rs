//! One runtime's recording and subscriber.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fmt, io};

use crate::recorder::Recorder;
use crate::session::Sessions;
use crate::subscriber::{self, Publisher};
use crate::{
    Event, EventKind, Settings, Source, Subject, Subscriptions, SyncEvent, TraceSummary, gate,
};

/// Takes one runtime's events to whoever listens.
pub struct Tracer {
    sessions: Sessions,
    publisher: Publisher,
    warned_of_thread_limit: AtomicBool,
}

impl Tracer {
    /// For the thread that builds the runtime with the number `runtime`, whose time is `now`.
    ///
    /// # Errors
    /// If the path in `settings` cannot be written.
    pub fn new(settings: Settings, runtime: u64, now: u64) -> io::Result<Self> {
        let tracer = Self {
            sessions: Sessions::new(settings, now)?,
            publisher: Publisher::new(runtime, now),
            warned_of_thread_limit: AtomicBool::new(false),
        };
        tracer.adopt_subscriber();
        Ok(tracer)
    }

    /// Makes the calling thread's default subscriber, if it has one, that of the runtime's threads.
    pub fn adopt_subscriber(&self) {
        gate::open_for_subscribers();
        if gate::has_subscriber() {
            self.subscriptions().adopt();
        }
    }

    /// Which subscriber the runtime's threads use.
    #[inline]
    pub fn subscriptions(&self) -> &Subscriptions {
        &self.publisher.subscriptions
    }

    /// Whether events are worth reporting.
    #[inline(always)]
    pub fn is_enabled(&self) -> bool {
        gate::is_watched() && (self.sessions.recorders.any() || subscriber::may_listen())
    }

    /// Takes an event, with the goroutine that it is about. It runs no subscriber's code, and waits
    /// for nothing that does.
    #[inline]
    pub fn report(&self, source: &impl Source, event: &Event, subject: Option<Subject<'_>>) {
        self.sessions.recorders.record(source, event, subject);
        // It is there for the page to find a lock's holders by, and in a log would only be noise.
        let is_release = matches!(event.kind, EventKind::Sync(SyncEvent::SemaRelease { .. }));
        if subscriber::may_listen() && !is_release {
            let name = subject.and_then(|subject| subject.name);
            self.publisher.offer(source, *event, name);
        }
    }

    /// Has the source say so, once, if a recording has reached its limit.
    pub fn warn_of_event_limit(&self, source: &impl Source) {
        let recorders = &self.sessions.recorders;
        if recorders.any()
            && let Some(recorder) = recorders.find(Recorder::owes_warning)
        {
            recorder.warn_of_limit(source);
        }
    }

    /// Tells the subscriber, the first time, that the runtime may start no more threads.
    pub fn warn_of_thread_limit(&self, max_threads: usize) {
        if !self.warned_of_thread_limit.swap(true, Relaxed) && gate::has_subscriber() {
            self.publisher.warn_of_thread_limit(max_threads);
        }
    }

    /// Starts a recording.
    ///
    /// # Errors
    /// If there is one, the source has shut down, or `path` cannot be written.
    pub fn start(&self, source: &impl Source, path: &Path) -> io::Result<()> {
        self.sessions.start(source, path)
    }

    /// Starts to keep the events of the last `window`.
    ///
    /// # Errors
    /// If that has been started, the source has shut down, or `window` is zero.
    pub fn start_flight_recorder(&self, source: &impl Source, window: Duration) -> io::Result<()> {
        self.sessions.start_flight_recorder(source, window)
    }

    /// Whether a recording has a file.
    pub fn has_file(&self) -> bool {
        self.sessions.has_file()
    }

    /// Drops `guard` once that file has been written for the last time.
    pub fn keep_until_written(&self, guard: Box<dyn Send>) {
        self.sessions.keep_until_written(guard);
    }

    /// Writes what has been recorded to `path`, and records on.
    ///
    /// # Errors
    /// If nothing is being recorded, or `path` cannot be written.
    pub fn snapshot(&self, source: &impl Source, path: &Path) -> io::Result<TraceSummary> {
        self.sessions.snapshot(source, path)
    }

    /// The page of the last `window` of what has been recorded.
    ///
    /// # Errors
    /// If nothing is being recorded.
    pub fn last_page(&self, source: &impl Source, window: Duration) -> io::Result<Vec<u8>> {
        self.sessions.last_page(source, window)
    }

    /// The page of what happens while `wait` runs, from a recording of its own.
    ///
    /// # Errors
    /// If the source has shut down.
    pub fn next_page(&self, source: &impl Source, wait: impl FnOnce()) -> io::Result<Vec<u8>> {
        self.sessions.next_page(source, wait)
    }

    /// Ends the recording and writes its file.
    ///
    /// # Errors
    /// If there is none, or the file cannot be written.
    pub fn stop(&self, source: &impl Source) -> io::Result<TraceSummary> {
        self.sessions.stop(source)
    }

    /// Writes what has been recorded, if anything, and records on.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, source: &impl Source) -> io::Result<()> {
        self.sessions.save(source)
    }

    /// As [`Tracer::save`], unless nothing has happened since the file was written.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save_if_changed(&self, source: &impl Source) -> io::Result<()> {
        self.sessions.save_if_changed(source)
    }

    /// Waits, within limits, until the subscriber has had the events so far.
    pub fn flush(&self) {
        self.publisher.flush();
    }

    /// Brings the file and the subscriber up to date, and lets go of both.
    ///
    /// # Errors
    /// If the file cannot be written, or some events never reached the subscriber.
    pub fn close(&self, source: &impl Source) -> io::Result<()> {
        let written = self.sessions.close(source);
        match (written, self.publisher.close()) {
            (Err(first), Err(second)) => Err(io::Error::other(format!("{first}. Also, {second}"))),
            (written, delivered) => written.and(delivered),
        }
    }
}

impl fmt::Debug for Tracer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tracer").finish_non_exhaustive()
    }
}
