//! Reaching a runtime from any thread.

use std::panic::Location;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use gopark_trace::TraceSummary;

use crate::ground::sys::process;
use crate::sched::{self, Scheduler};
use crate::services::inspect::{Dump, Stats};
use crate::services::spawn::{self, JoinHandle, Spawn, SpawnError};
use crate::services::{current, recording};

/// A way to spawn on a runtime, and to look into it, from any thread.
///
/// It does not keep the runtime running.
///
/// ```
/// // SAFETY: no goroutine holds a thread-bound value across a call that may park.
/// let runtime = unsafe { gopark::Runtime::new() }?;
/// let handle = runtime.handle();
/// let thread = std::thread::spawn(move || handle.spawn(|| 1 + 1).join().unwrap());
/// assert_eq!(thread.join().unwrap(), 2);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct Handle {
    pub(crate) scheduler: Arc<Scheduler>,
}

impl Handle {
    /// The handle of the calling goroutine's runtime. Never parks.
    ///
    /// # Panics
    /// Outside a goroutine.
    #[track_caller]
    pub fn current() -> Self {
        Self {
            scheduler: current::scheduler("Handle::current"),
        }
    }

    /// The handle of the calling goroutine's runtime, or `None` on a plain thread. Never parks.
    pub fn try_current() -> Option<Self> {
        current::try_scheduler().map(|scheduler| Self { scheduler })
    }

    /// Runs `f` in a new goroutine of this runtime. Never parks.
    ///
    /// # Panics
    /// If the runtime has been dropped.
    #[track_caller]
    pub fn spawn<F, T>(&self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        match self.try_spawn(f) {
            Ok(handle) => handle,
            Err(error) => panic!("{error}"),
        }
    }

    /// Runs `f` in a new goroutine of this runtime. Never parks.
    ///
    /// # Errors
    /// If the runtime has been dropped. `f` is then dropped too.
    #[track_caller]
    pub fn try_spawn<F, T>(&self, f: F) -> Result<JoinHandle<T>, SpawnError>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        process::forbid_inherited(self.scheduler.number, "spawn a goroutine");
        if self.scheduler.is_closing() {
            return Err(SpawnError::ShutDown);
        }
        let spawned = spawn::spawn_on(&self.scheduler, Spawn::at(Location::caller()), f);
        sched::switch_point();
        spawned
    }

    /// The runtime's goroutines, with the backtraces of those that are parked. It stops none that
    /// is running, and waits for none. Never parks.
    pub fn dump(&self) -> Dump {
        process::forbid_inherited(self.scheduler.number, "take a dump");
        Dump::of(&self.scheduler)
    }

    /// As [`Handle::dump`], but far cheaper, as it unwinds no stack. Never parks.
    pub fn dump_without_backtraces(&self) -> Dump {
        process::forbid_inherited(self.scheduler.number, "take a dump");
        Dump::without_backtraces(&self.scheduler)
    }

    /// The runtime's counters. Never parks.
    pub fn stats(&self) -> Stats {
        process::forbid_inherited(self.scheduler.number, "read the counters");
        Stats::of(&self.scheduler)
    }

    /// Starts to record what the scheduler does. Never parks.
    ///
    /// A `path` that ends in `.html` gets a page for a browser, and one that ends in `.json` a
    /// trace for Perfetto. The file is written by [`Handle::stop_trace`]. Until then it is written
    /// whenever [`Runtime::run`](crate::Runtime::run) ends, when the runtime is dropped, on
    /// [`exit`](std::process::exit), and when SIGINT or SIGTERM ends the process. Each time it is
    /// replaced in one step, so an earlier trace stays until a new one is complete.
    ///
    /// ```
    /// // SAFETY: no goroutine holds a thread-bound value across a call that may park.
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
    /// this runtime is recording to a file already or has been dropped.
    pub fn start_trace(&self, path: impl AsRef<Path>) -> io::Result<()> {
        process::forbid_inherited(self.scheduler.number, "start a trace");
        self.scheduler
            .tracer
            .start(&*self.scheduler, path.as_ref())?;
        recording::attach(&self.scheduler);
        Ok(())
    }

    /// Starts to keep the events of the last `window` in memory, for as long as the runtime lives,
    /// as `GOPARK_TRACE_LAST` does. [`Handle::snapshot_trace`] writes them. Never parks.
    ///
    /// It keeps less if they do not fit within the [limit](crate::RuntimeBuilder::trace_limit).
    /// [`Handle::start_trace`] works beside it.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    /// let runtime = unsafe { gopark::Runtime::new() }?;
    /// runtime.handle().start_flight_recorder(Duration::from_secs(60))?;
    /// runtime.run(|| gopark::go!(|| ()).join().unwrap());
    /// // Something went wrong: what led to it?
    /// let path = std::env::temp_dir().join(format!("gopark-last-{}.html", std::process::id()));
    /// let summary = runtime.handle().snapshot_trace(&path)?;
    /// assert!(summary.events >= 5);
    /// # std::fs::remove_file(path)?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `window` is zero, the flight recorder is running already, or the runtime has been dropped.
    pub fn start_flight_recorder(&self, window: Duration) -> io::Result<()> {
        process::forbid_inherited(self.scheduler.number, "start the flight recorder");
        self.scheduler
            .tracer
            .start_flight_recorder(&*self.scheduler, window)
    }

    /// Writes what the flight recorder holds, or else the trace so far, and goes on recording.
    /// `path` is as for [`Handle::start_trace`]. Never parks, but blocks the thread meanwhile.
    ///
    /// # Errors
    /// If nothing is being recorded, if the path has another ending or cannot be written, or if
    /// another runtime is recording to it.
    pub fn snapshot_trace(&self, path: impl AsRef<Path>) -> io::Result<TraceSummary> {
        process::forbid_inherited(self.scheduler.number, "write a trace");
        self.scheduler
            .tracer
            .snapshot(&*self.scheduler, path.as_ref())
    }

    /// Ends the recording, also one that `GOPARK_TRACE` started, and writes its file. Never parks,
    /// but blocks the thread meanwhile.
    ///
    /// # Errors
    /// If the runtime is not recording to a file, or the file cannot be written.
    pub fn stop_trace(&self) -> io::Result<TraceSummary> {
        process::forbid_inherited(self.scheduler.number, "stop a trace");
        self.scheduler.tracer.stop(&*self.scheduler)
    }
}

impl std::panic::UnwindSafe for Handle {}
impl std::panic::RefUnwindSafe for Handle {}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle")
            .field("procs", &self.scheduler.procs.len())
            .finish_non_exhaustive()
    }
}
