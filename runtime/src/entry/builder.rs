//! A runtime's settings, and their checks.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, io};

use gopark_trace::Clock;

use super::{Handle, Runtime};
use crate::ground::config::{
    Config, DEFAULT_MAX_THREADS, DEFAULT_TIME_SLICE, OnPanic, duration, flag, invalid, variable,
};
use crate::ground::stack::{GuardKind, StackSize};
use crate::ground::sys;
use crate::sched::Scheduler;
use crate::sched::netpoll::Poller;
use crate::services::monitor::Monitor;
use crate::services::{recording, spans, spawn};

const MAX_PROCS: usize = 1024;
const DEFAULT_TRACE_LIMIT: usize = 2_000_000;

/// Settings for a [`Runtime`]. No method parks.
///
/// ```
/// use gopark::{OnPanic, Runtime};
///
/// let builder = Runtime::builder().procs(2).stack_size(1 << 20).on_panic(OnPanic::Log);
/// // SAFETY: no goroutine holds a thread-bound value across a call that may park.
/// let runtime = unsafe { builder.build() }?;
/// assert_eq!(runtime.run(gopark::num_procs), 2);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "it makes no runtime until `build` is called"]
pub struct RuntimeBuilder {
    procs: Option<usize>,
    stack_size: usize,
    max_threads: usize,
    max_computing_threads: usize,
    time_slice: Option<Duration>,
    on_panic: OnPanic,
    trace_limit: Option<usize>,
    dump_on_sigquit: Option<bool>,
    track_locks: Option<bool>,
}

impl Default for RuntimeBuilder {
    fn default() -> Self {
        Self {
            procs: None,
            stack_size: StackSize::DEFAULT.bytes(),
            max_threads: DEFAULT_MAX_THREADS,
            max_computing_threads: 64,
            time_slice: Some(DEFAULT_TIME_SLICE),
            on_panic: OnPanic::default(),
            trace_limit: None,
            dump_on_sigquit: None,
            track_locks: None,
        }
    }
}

impl RuntimeBuilder {
    /// How many goroutines run in parallel, from 1 to 1,024: Go's `GOMAXPROCS`. The default is
    /// `GOPARK_PROCS` if that is set, and else the number of CPUs that the process may use. As in
    /// Go, a cgroup's CPU quota lowers that to the quota, rounded up, but not below 2.
    pub fn procs(mut self, procs: usize) -> Self {
        self.procs = Some(procs);
        self
    }

    /// The size of a goroutine's stack in bytes, from 64 KiB to 1 GiB. The default is 256 KiB.
    /// Stacks do not grow, but only the pages that are touched take memory.
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.stack_size = bytes;
        self
    }

    /// The most worker threads, at least `procs`. The default is 10,000. At the limit, a goroutine
    /// that blocks its thread keeps its P.
    ///
    /// Threads that are [locked](crate::lock_os_thread) are counted apart: there may be this many
    /// of those too, or 10,000 if that is more. With [`build_threaded`](Self::build_threaded) it
    /// is the most goroutines that have started and not ended.
    pub fn max_threads(mut self, threads: usize) -> Self {
        self.max_threads = threads;
        self
    }

    /// The most threads that compute on beside the Ps, after outstaying their time slice. The
    /// default is 64. At the limit, a goroutine that computes keeps its P.
    pub fn max_computing_threads(mut self, threads: usize) -> Self {
        self.max_computing_threads = threads;
        self
    }

    /// How long a goroutine may keep its P while others wait. The default is 10 ms. Past that it
    /// yields at its next call that may park, and if it makes none, its P goes on under another
    /// thread. With `None` it keeps the P for as long as it does not block.
    pub fn time_slice(mut self, slice: Option<Duration>) -> Self {
        self.time_slice = slice;
        self
    }

    /// What a panic that nobody joins does. By default it ends `run`.
    pub fn on_panic(mut self, policy: OnPanic) -> Self {
        self.on_panic = policy;
        self
    }

    /// The most events that a recording keeps, at 56 bytes each. A [trace](Handle::start_trace)
    /// drops later ones, and the [flight recorder](Handle::start_flight_recorder) the oldest. The
    /// default is `GOPARK_TRACE_EVENTS` if that is set, and else 2,000,000.
    pub fn trace_limit(mut self, events: usize) -> Self {
        self.trace_limit = Some(events);
        self
    }

    /// Whether SIGQUIT prints a [dump](Handle::dump) on stderr, instead of ending the process. By
    /// default it does if `GOPARK_SIGQUIT` is `dump`.
    pub fn dump_on_sigquit(mut self, dump: bool) -> Self {
        self.dump_on_sigquit = Some(dump);
        self
    }

    /// Whether to record who holds each lock and where they took it, for [dumps](Handle::dump) and
    /// for reports of [deadlocks](crate::Dump::deadlocks). The default is `GOPARK_TRACK_LOCKS` if
    /// that is set. Else it is on with debug assertions, with `GOPARK_TRACE` and under `synctest`.
    pub fn track_locks(mut self, track: bool) -> Self {
        self.track_locks = Some(track);
        self
    }

    /// Starts the runtime.
    ///
    /// # Safety
    /// The promise of [`Runtime::new`].
    ///
    /// # Errors
    /// [`io::ErrorKind::InvalidInput`] for a bad setting or `GOPARK_` environment variable, which
    /// the message names. The system's error if it refuses a thread or a descriptor, or the file
    /// that `GOPARK_TRACE` names.
    pub unsafe fn build(self) -> io::Result<Runtime> {
        // SAFETY: by the caller's promise.
        unsafe { Self::start(self.check()?) }
    }

    /// Starts a runtime in which each goroutine has a thread to itself for its whole life, and
    /// which therefore asks for no promise.
    ///
    /// Everything else is the same, only slower: a park costs some tens of microseconds. A
    /// goroutine that can get no thread, from the system or within
    /// [`max_threads`](Self::max_threads), fails like one that panicked. `GOPARK_THREADED=1` makes
    /// any runtime a threaded one.
    ///
    /// ```
    /// use std::io::Write;
    ///
    /// gopark::Runtime::builder().build_threaded()?.run(|| {
    ///     let mut out = std::io::stdout().lock();
    ///     gopark::go!(|| ()).join().unwrap();
    ///     writeln!(out, "still on the thread that took the lock")
    /// })
    /// # ?; Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`build`](Self::build).
    pub fn build_threaded(self) -> io::Result<Runtime> {
        let mut config = self.check()?;
        (config.is_threaded, config.max_locked_threads) = (true, config.max_threads);
        // SAFETY: no goroutine will change threads, or share one.
        unsafe { Self::start(config) }
    }

    /// # Safety
    /// The promise of [`Runtime::new`], unless the runtime is threaded.
    unsafe fn start(config: Config) -> io::Result<Runtime> {
        let explain = |what: &'static str| {
            move |error: io::Error| io::Error::new(error.kind(), format!("cannot {what}: {error}"))
        };
        let poller = Poller::new(config.procs).map_err(explain("open the runtime's poller"))?;
        sys::process::prepare_process();
        sys::memory::limit_malloc_arenas();
        let scheduler = Scheduler::new(config, poller, spans::new_observer)?;
        spawn::name_goroutines_in_aborts();
        let monitor =
            Monitor::start(&scheduler).map_err(explain("start the runtime's monitor thread"))?;
        let runtime = Runtime {
            handle: Handle { scheduler },
            monitor: Some(monitor),
        };
        recording::attach(&runtime.handle.scheduler);
        let started = runtime.handle.scheduler.start_first_worker();
        started.map_err(explain("start the runtime's first worker thread"))?;
        Ok(runtime)
    }

    pub(crate) fn check(self) -> io::Result<Config> {
        let procs = match self.procs {
            Some(procs @ 1..=MAX_PROCS) => procs,
            Some(procs) => {
                return Err(invalid(format!(
                    "procs({procs}) is out of range: choose from 1 to {MAX_PROCS} Ps, or leave it \
                     unset for one per core"
                )));
            }
            None => {
                let expected = format!("a whole number from 1 to {MAX_PROCS}");
                let parse = |text: &str| {
                    text.parse()
                        .ok()
                        .filter(|procs| (1..=MAX_PROCS).contains(procs))
                };
                variable("GOPARK_PROCS", &expected, parse)?
                    .unwrap_or_else(|| sys::count_cpus().min(MAX_PROCS))
            }
        };
        if self.max_threads < procs {
            return Err(invalid(format!(
                "max_threads({}) is too few for {procs} Ps, which need a thread each: raise \
                 max_threads or lower procs",
                self.max_threads
            )));
        }
        if self.time_slice.is_some_and(|slice| slice.is_zero()) {
            return Err(invalid(
                "a time_slice of zero would let nothing run: choose a longer one, or None for no limit",
            ));
        }
        let guards = variable(
            "GOPARK_STACK_GUARD",
            "`auto` or `mprotect`",
            |text| match text {
                "auto" => Some(GuardKind::best()),
                "mprotect" => Some(GuardKind::Protection),
                _ => None,
            },
        )?;
        let stack_size =
            StackSize::new(self.stack_size).map_err(|error| invalid(error.to_string()))?;
        let limit = match self.trace_limit {
            Some(0) => {
                return Err(invalid(
                    "a trace_limit of 0 would record nothing: allow at least 1 event",
                ));
            }
            Some(limit) => Some(limit),
            None => variable(
                "GOPARK_TRACE_EVENTS",
                "a whole number of events above 0",
                |text| text.parse().ok().filter(|&limit| limit > 0),
            )?,
        };
        let dump_on_sigquit = match self.dump_on_sigquit {
            Some(wanted) => Some(wanted),
            None => variable("GOPARK_SIGQUIT", "`dump`", |text| {
                (text == "dump").then_some(true)
            })?,
        };
        let period = variable(
            "GOPARK_SCHEDTRACE",
            "a whole number of milliseconds",
            |text| text.parse().ok().map(Duration::from_millis),
        )?;
        let is_threaded = flag("GOPARK_THREADED")?;
        let track_locks = match self.track_locks {
            Some(track) => Some(track),
            None => flag("GOPARK_TRACK_LOCKS")?,
        };
        Ok(Config {
            procs,
            stack_size,
            guards: guards.unwrap_or_else(GuardKind::best),
            max_threads: self.max_threads,
            max_locked_threads: self.max_threads.max(DEFAULT_MAX_THREADS),
            is_threaded: is_threaded.unwrap_or(false),
            max_computing_threads: self.max_computing_threads,
            time_slice: self.time_slice,
            on_panic: self.on_panic,
            trace: gopark_trace::Settings {
                path: env::var_os("GOPARK_TRACE")
                    .filter(|path| !path.is_empty())
                    .map(PathBuf::from),
                window: duration("GOPARK_TRACE_LAST")?,
                limit: limit.unwrap_or(DEFAULT_TRACE_LIMIT),
                clock: Clock::Real,
                procs,
            },
            schedtrace: period.filter(|period| !period.is_zero()),
            dump_on_sigquit: dump_on_sigquit.unwrap_or(false),
            track_locks,
        })
    }
}
