//! Starting a goroutine, and the frame at the bottom of its stack.

mod failure;
mod join;
mod macros;
mod scope;
mod spawner;
mod unwind;

use std::fmt;
use std::panic::{AssertUnwindSafe, Location, catch_unwind};

use gopark_trace::{EventKind, Site};

use crate::ground::panic::{Payload, contain_panic, discard};
use crate::ground::stack::StackSize;
use crate::sched::goroutine::{Entry, Extras, Goroutine, Params, Runnable, arena};
use crate::sched::machine::{self, Machine};
use crate::sched::proc::Counter;
use crate::sched::{self, Scheduler, hook};
use crate::services::current::no_runtime;
use crate::services::{local, spans};
use failure::{Failure, Outcome};

pub(crate) use failure::name_goroutines_in_aborts;
pub use failure::report_panic;
pub use join::{Cancellation, JoinHandle};
pub use macros::{Defer, method_of, spawn_as, type_of};
pub use scope::{Scope, ScopedJoinHandle, scope};
pub use spawner::Spawner;
pub use unwind::{Caught, catch_panic};

/// Runs `f` in a new goroutine of the caller's runtime. Never parks.
///
/// [`go!`](crate::go) is shorter. Dropping the handle lets the goroutine run on by itself.
///
/// ```
/// # gopark::synctest::run(|| {
/// let answer = gopark::spawn(|| 6 * 7);
/// assert_eq!(answer.join().unwrap(), 42);
/// # });
/// ```
///
/// # Panics
/// Outside a goroutine. There, use [`Handle::spawn`](crate::Handle::spawn).
#[inline]
#[track_caller]
pub fn spawn<F, T>(f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static, // If it borrows, write `move` before the closure.
    T: Send + 'static,
{
    Builder::new().spawn(f)
}

/// Sets a goroutine's name or stack size before spawning it.
///
/// ```
/// # gopark::synctest::run(|| {
/// use gopark::goroutine;
///
/// let parser = goroutine::Builder::new().name("parser").stack_size(4 << 20);
/// let name = parser.spawn(goroutine::name).join().unwrap();
/// assert_eq!(name.as_deref(), Some("parser"));
/// # });
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "it starts nothing until `spawn` is called"]
pub struct Builder {
    name: Option<String>,
    stack_size: Option<StackSize>,
}

impl Builder {
    /// No name, and the runtime's stack size. Never parks.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// The name to show in dumps, traces and reports. Never parks.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// The size of the stack in bytes, which is rounded up to whole pages. Only the pages that
    /// the goroutine touches take memory. Never parks.
    ///
    /// # Panics
    /// If it is under 64 KiB or over 1 GiB.
    #[track_caller]
    pub fn stack_size(mut self, bytes: usize) -> Self {
        match StackSize::new(bytes) {
            Ok(size) => self.stack_size = Some(size),
            Err(error) => panic!("{error}"),
        }
        self
    }

    /// As [`spawn`], with these settings. Never parks.
    #[inline]
    #[track_caller]
    pub fn spawn<F, T>(self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let spawn = self.at(Location::caller());
        // SAFETY: `F` and `T` are `'static`.
        let spawned =
            machine::with(|machine| Some(unsafe { spawn_here(machine?, spawn, f, Unscoped) }));
        let Some(handle) = spawned else {
            no_runtime("go! or spawn")
        };
        sched::switch_point();
        handle
    }

    #[inline]
    fn at(self, site: Site) -> Spawn {
        let Self { name, stack_size } = self;
        let mut extras = (name.is_some() || stack_size.is_some()).then(|| {
            let mut extras = Box::<Extras>::default();
            (extras.name, extras.stack_size) = (name, stack_size);
            extras
        });
        spans::inherit(&mut extras);
        Spawn { site, extras }
    }
}

/// Why [`Handle::try_spawn`](crate::Handle::try_spawn) started no goroutine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SpawnError {
    /// The runtime has been dropped.
    ShutDown,
}

impl fmt::Display for SpawnError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            "cannot spawn a goroutine: the runtime has shut down. Keep the Runtime alive for as \
             long as its Handle is used",
        )
    }
}

impl std::error::Error for SpawnError {}

/// How to spawn a goroutine.
pub(crate) struct Spawn {
    site: Site,
    extras: Option<Box<Extras>>,
}

impl Spawn {
    pub(crate) fn at(site: Site) -> Self {
        Builder::new().at(site)
    }

    /// The goroutine of a `run`.
    pub(crate) fn main(site: Site) -> Self {
        let builder = Builder {
            name: Some("main".into()),
            stack_size: Some(StackSize::MAIN),
        };
        builder.at(site)
    }

    #[inline]
    fn params<'a>(self, runtime: &'a Scheduler, serial: u64, entry: &'static Entry) -> Params<'a> {
        Params {
            runtime,
            serial,
            site: self.site,
            extras: self.extras,
            entry,
        }
    }
}

/// Answers for a goroutine's failure. It is dropped once the goroutine is through with everything
/// that its closure and its result borrow.
trait Supervisor: Send {
    const IS_SCOPE: bool = false;

    fn on_failure(&self, payload: Payload, record: &Goroutine, runtime: &Scheduler)
    -> Box<Failure>;

    /// For a goroutine that its runtime shut down before it started.
    fn on_shutdown(&self, record: &Goroutine, runtime: &Scheduler) -> Box<Failure> {
        self.on_failure(failure::shut_down(), record, runtime)
    }
}

struct Unscoped;

impl Supervisor for Unscoped {
    fn on_failure(
        &self,
        payload: Payload,
        record: &Goroutine,
        runtime: &Scheduler,
    ) -> Box<Failure> {
        Failure::loud(payload, record, runtime)
    }

    fn on_shutdown(&self, _: &Goroutine, _: &Scheduler) -> Box<Failure> {
        Failure::quiet(failure::shut_down())
    }
}

/// Spawns on `runtime`, from whatever thread.
pub(crate) fn spawn_on<F, T>(
    runtime: &Scheduler,
    spawn: Spawn,
    f: F,
) -> Result<JoinHandle<T>, SpawnError>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    // SAFETY: `F` and `T` are `'static`.
    unsafe { spawn_supervised(runtime, spawn, f, Unscoped) }
}

/// Spawns from a thread that is not one of the runtime's workers, even if it is closing.
pub(crate) fn spawn_outside<F, T>(runtime: &Scheduler, spawn: Spawn, f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let (goroutine, handle) = create_without_proc(runtime, spawn, f, Unscoped);
    runtime.inject(goroutine);
    handle
}

/// # Safety
/// What `F` and `T` borrow must last until `supervisor` is dropped.
unsafe fn spawn_supervised<F, T, O>(
    runtime: &Scheduler,
    spawn: Spawn,
    f: F,
    supervisor: O,
) -> Result<JoinHandle<T>, SpawnError>
where
    F: FnOnce() -> T + Send,
    T: Send,
    O: Supervisor,
{
    machine::with(
        |machine| match machine.filter(|machine| machine.serves(runtime)) {
            // SAFETY: by the caller's promise.
            Some(machine) => Ok(unsafe { spawn_here(machine, spawn, f, supervisor) }),
            None if runtime.admit() => {
                let (goroutine, handle) = create_without_proc(runtime, spawn, f, supervisor);
                runtime.inject(goroutine);
                runtime.admitted();
                Ok(handle)
            }
            // Dropped by the caller, as destructors may park.
            None => Err((f, supervisor)),
        },
    )
    .map_err(|_| SpawnError::ShutDown)
}

/// # Safety
/// As for `spawn_supervised`.
#[inline]
unsafe fn spawn_here<F, T, O>(machine: &Machine, spawn: Spawn, f: F, supervisor: O) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send,
    T: Send,
    O: Supervisor,
{
    let (free, serial) = reserve(machine);
    let params = spawn.params(&machine.scheduler, serial, entry_of::<F, T, O>());
    let (goroutine, claim) = Runnable::new(free, params, (f, supervisor));
    launch(machine, goroutine);
    // SAFETY: that `entry` finishes with an `Outcome<T>`.
    unsafe { JoinHandle::new(claim, machine.scheduler.number) }
}

fn create_without_proc<F, T, O>(
    runtime: &Scheduler,
    spawn: Spawn,
    f: F,
    supervisor: O,
) -> (Runnable, JoinHandle<T>)
where
    F: FnOnce() -> T + Send,
    T: Send,
    O: Supervisor,
{
    let (free, serial) = reserve_without_proc(runtime);
    let params = spawn.params(runtime, serial, entry_of::<F, T, O>());
    let (goroutine, claim) = Runnable::new(free, params, (f, supervisor));
    emit_spawn(runtime, &goroutine);
    sched::profiler::queueing(&goroutine);
    // SAFETY: that `entry` finishes with an `Outcome<T>`.
    (goroutine, unsafe { JoinHandle::new(claim, runtime.number) })
}

fn reserve(machine: &Machine) -> (arena::Free, u64) {
    let Some(mut proc) = machine.try_proc() else {
        return reserve_without_proc(&machine.scheduler);
    };
    proc.count(Counter::Spawned);
    (proc.free_list.take(), proc.next_serial(&machine.scheduler))
}

#[cold]
fn reserve_without_proc(runtime: &Scheduler) -> (arena::Free, u64) {
    runtime.count_without_proc(Counter::Spawned);
    (arena::take_common(), runtime.take_serials(1).start)
}

/// Never inlined, because starting a thread uses std's thread-locals.
#[inline(never)]
fn launch(machine: &Machine, goroutine: Runnable) {
    emit_spawn(&machine.scheduler, &goroutine);
    machine.enqueue(goroutine);
}

#[inline]
fn emit_spawn(runtime: &Scheduler, new: &Goroutine) {
    hook::emit_for(runtime, new, |goroutine| EventKind::Spawn {
        goroutine,
        site: new.spawn_site(),
    });
}

#[inline]
fn entry_of<F: FnOnce() -> T, T, O: Supervisor>() -> &'static Entry {
    &Entry {
        run: entry::<F, T, O>,
        type_name: std::any::type_name::<F>,
        borrows: O::IS_SCOPE,
    }
}

/// # Safety
/// As for [`Entry::run`], and the payload must hold an `(F, O)`.
unsafe fn entry<F, T, O>(
    record: &Goroutine,
    runtime: &Scheduler,
    refusal: Option<&dyn fmt::Display>,
) where
    F: FnOnce() -> T,
    O: Supervisor,
{
    // SAFETY: by the caller's promise.
    let (f, supervisor) = unsafe { record.start::<(F, O)>() };
    let fail = |payload| supervisor.on_failure(payload, record, runtime);
    let mut outcome: Outcome<T> = if refusal.is_some() || runtime.is_closing() {
        if refusal.is_none() {
            // SAFETY: we are the goroutine, and have not finished.
            unsafe { record.started() }.inspect(|started| started.last_calls.discard());
        }
        contain_panic(|| drop(f));
        contain_panic(|| drop(spans::enter_parent(record)));
        Err(match refusal {
            Some(error) => fail(Box::new(error.to_string())),
            None => supervisor.on_shutdown(record, runtime),
        })
    } else {
        let body = || {
            let _parent = spans::enter_parent(record);
            f()
        };
        catch_panic(body).map_err(|caught| fail(caught.payload))
    };
    if let Some(payload) = local::destroy(record) {
        match outcome {
            Ok(value) => {
                contain_panic(|| drop(value));
                outcome = Err(fail(payload));
            }
            Err(_) => discard(payload),
        }
    }

    machine::with(|machine| {
        machine
            .unwrap_or_else(|| ended_in_fork())
            .count(Counter::Finished)
    });
    let panicked = outcome.is_err();
    // SAFETY: we are the goroutine, and its handle expects an `Outcome<T>`.
    let finished = unsafe { record.finish(outcome) };
    let report = |payload| contain_panic(|| fail(payload).unjoined());
    let afterwards = catch_unwind(AssertUnwindSafe(|| match finished {
        Ok(joiner) => joiner.into_iter().for_each(|joiner| joiner.wake()),
        Err(Ok(unclaimed)) if std::mem::needs_drop::<T>() => {
            catch_panic(|| drop(unclaimed)).unwrap_or_else(|caught| report(caught.payload));
        }
        Err(Ok(_)) => {}
        Err(Err(failure)) => failure.unjoined(),
    }));
    afterwards.unwrap_or_else(report);
    // Dropping the result may have made new goroutine-locals.
    local::destroy(record).into_iter().for_each(report);
    drop(supervisor);
    hook::emit_for(runtime, record, |goroutine| EventKind::Exit {
        goroutine,
        panicked,
    });
}

#[cold]
fn ended_in_fork() -> ! {
    crate::ground::warn(format_args!(
        "a goroutine forked and then ended in the child, where it has no runtime to return to. \
         End the child with `exec` or `_exit`"
    ));
    std::process::abort()
}
