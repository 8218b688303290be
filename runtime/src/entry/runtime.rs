//! Building, entering and dropping a runtime.

use std::panic::Location;
use std::{fmt, io, thread};

use super::{Handle, RuntimeBuilder};
use crate::ground::panic::{Payload, payload_text};
use crate::ground::sys::process;
use crate::sched::{self, Caller, machine};
use crate::services::monitor::{Monitor, shutdown};
use crate::services::runs::{self, RunEnd, Runs};
use crate::services::spawn::{self, Spawn};

/// A scheduler and its threads. A process may have several.
///
/// ```
/// use gopark::{Runtime, go};
///
/// // SAFETY: no goroutine holds a thread-bound value across a call that may park.
/// let runtime = unsafe { Runtime::new() }?;
/// let sum = runtime.run(|| go!(|| 1 + 1).join().unwrap());
/// assert_eq!(sum, 2);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Dropping
///
/// Goroutines that never started have their closures dropped. Those that can run go on until they
/// end or park, so that they pass on any lock or value that they were handed, and one that loops is
/// stopped after a few dozen calls that may park. Timers and other threads wake none of them any
/// more. Those that are left are abandoned, as at the end of a Go program: never resumed and never
/// unwound, so what they own is leaked and the locks that they hold stay locked.
///
/// The drop blocks its thread meanwhile. It waits about a tenth of a second for a goroutine that
/// blocks or computes, and ten seconds for all of them. The rest goes on in the background.
pub struct Runtime {
    pub(super) handle: Handle,
    pub(super) monitor: Option<Monitor>,
}

impl Runtime {
    /// A runtime with the default settings of [`Runtime::builder`]. Never parks.
    ///
    /// # Safety
    /// A goroutine may resume on another thread after any call that may park. You promise that a
    /// goroutine which has not called [`lock_os_thread`](crate::lock_os_thread) holds no
    /// thread-bound value across such a call, such as `rand::rng()` or a lock on stdout, and no
    /// borrow of a thread-local.
    ///
    /// Except on Linux on x86-64 and ARM64, where the runtime guards against it, you also promise
    /// that no function uses a thread-local on both sides of such a call, counting all that is
    /// inlined into it. [`RuntimeBuilder::build_threaded`] needs no promise.
    ///
    /// # Errors
    /// If a `GOPARK_` environment variable is malformed, or the system refuses a thread or a
    /// descriptor.
    pub unsafe fn new() -> io::Result<Self> {
        // SAFETY: the caller makes the same promise.
        unsafe { Self::builder().build() }
    }

    /// Settings for a runtime, starting from the defaults. Never parks.
    pub fn builder() -> RuntimeBuilder {
        RuntimeBuilder::default()
    }

    /// Runs `f` as a main goroutine with an 8 MiB stack, and blocks this thread until it returns.
    ///
    /// Other goroutines run on afterwards, until the runtime is dropped, and `run` may be called
    /// again.
    ///
    /// # Panics
    /// - With the panic of `f`, or of a goroutine that nobody joins: see [`OnPanic`](crate::OnPanic).
    ///   That includes one that is still unwinding when `f` returns, for which this waits up to 2 s.
    /// - With "all goroutines are asleep - deadlock!" and a dump, if nothing in the process could
    ///   ever wake one.
    /// - If it is called from a goroutine, or in a process that was forked after the runtime was built.
    #[track_caller]
    pub fn run<F, T>(&self, f: F) -> T
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        assert!(
            sched::caller() == Caller::Thread,
            "Runtime::run was called from inside a goroutine, whose thread it would block. Call \
             the function directly, or use `runtime.handle().spawn(f).join()`"
        );
        let scheduler = &self.handle.scheduler;
        process::forbid_inherited(scheduler.number, "run");
        scheduler.tracer.adopt_subscriber();
        let run = Runs::of(scheduler).begin();
        let mut main = spawn::spawn_outside(scheduler, Spawn::main(Location::caller()), f);
        if !main.wake_at_end(run.waker()) {
            run.waker().wake();
        }
        let outcome = match run.wait() {
            RunEnd::MainEnded => main
                .join()
                .and_then(|value| match run.late_panic(scheduler) {
                    Some(payload) => Err(payload),
                    None => Ok(value),
                }),
            RunEnd::Panic(payload) => Err(payload),
            RunEnd::Deadlock(report) => {
                drop(run);
                runs::flush_trace(scheduler);
                panic!("{report}")
            }
        };
        drop(run);
        runs::flush_trace(scheduler);
        let site = Location::caller();
        outcome.unwrap_or_else(|payload| self.raise(payload, site))
    }

    /// The panic hook has run on a worker, which writes where the thread that started it did.
    /// Under a test harness that may be the captured output of another test, which has passed. So
    /// a runtime that is shared repeats the message on the caller's thread.
    fn raise(&self, payload: Payload, site: &Location<'_>) -> ! {
        let scheduler = &self.handle.scheduler;
        if Runs::of(scheduler).begun() > 1 || scheduler.creator != thread::current().id() {
            let text = payload_text(&payload);
            crate::ground::warn(format_args!("the run at {site} ends in a panic: {text}"));
        }
        std::panic::resume_unwind(payload)
    }

    /// A handle to spawn through from any thread. Never parks.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        let scheduler = &self.handle.scheduler;
        if process::is_inherited(scheduler.number) {
            return std::mem::forget(self.monitor.take());
        }
        shutdown::begin(scheduler);
        // One of its own goroutines would be waiting for itself.
        let from_inside =
            machine::with(|machine| machine.is_some_and(|machine| machine.serves(scheduler)));
        if let Some(monitor) = self.monitor.take().filter(|_| !from_inside) {
            monitor.await_shutdown();
        }
    }
}

impl std::panic::UnwindSafe for Runtime {}
impl std::panic::RefUnwindSafe for Runtime {}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime")
            .field("procs", &self.handle.scheduler.procs.len())
            .finish_non_exhaustive()
    }
}

/// Runs `f` as the main goroutine of a new runtime with the default settings, and then drops that.
/// Blocks this thread meanwhile.
///
/// ```
/// // SAFETY: no goroutine holds a thread-bound value across a call that may park.
/// let sum = unsafe { gopark::run(|| gopark::go!(|| 1 + 1).join().unwrap()) };
/// assert_eq!(sum, 2);
/// ```
///
/// # Safety
/// The promise of [`Runtime::new`].
///
/// # Panics
/// With the message of any error that [`Runtime::new`] would return, and as [`Runtime::run`] does.
#[track_caller]
pub unsafe fn run<F, T>(f: F) -> T
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    // SAFETY: the caller makes the same promise.
    match unsafe { Runtime::new() } {
        Ok(runtime) => runtime.run(f),
        Err(error) => panic!("gopark cannot start: {error}"),
    }
}
