//! One runtime's recording and subscriber.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fmt, io};

use crate::session::Sessions;
use crate::subscriber::{self, Publisher};
use crate::{Event, Settings, Source, Subscriptions, TraceSummary, gate};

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
        gate::is_watched() && (self.sessions.is_recording() || subscriber::may_listen())
    }

    /// Takes an event, with the name of the goroutine that it is about, and whether it wakes that
    /// from a wait for a lock. It runs no subscriber's code, and waits for nothing that does.
    #[inline]
    pub fn report(
        &self,
        source: &impl Source,
        event: Event,
        name: Option<&str>,
        ends_lock_wait: bool,
    ) {
        self.sessions.record(source, event, name);
        if subscriber::may_listen() {
            self.publisher.offer(source, event, name, ends_lock_wait);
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
