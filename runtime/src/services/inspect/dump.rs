//! A list of a runtime's goroutines.

use std::collections::HashMap;
use std::fmt;
use std::panic::Location;
use std::time::Duration;

use gopark_trace::WaitReason;

use super::backtrace::{Backtrace, Collector};
use super::deadlocks::{Deadlock, LockGraph, Outlook};
use super::leaks::{Leak, LeakFinder, LeakReason};
use super::locks::LockInfo;
use super::running::{RunInfo, Threads};
use crate::sched::Scheduler;
use crate::sched::goroutine::{GoroutineRef, Status, arena};
use crate::services::current::Id;

/// How many of a group's ids, threads or lock holders are displayed.
const LISTED_IDS: usize = 8;

/// A runtime's goroutines. They are looked at one after another, while it runs on.
///
/// It displays its [deadlocks](Dump::deadlocks), and then each of its [groups](Dump::groups) once.
///
/// ```
/// # gopark::synctest::run(|| {
/// use gopark::{Chan, Handle, go};
///
/// let jobs = Chan::<u32>::new(0);
/// for _ in 0..3 {
///     go!([jobs] move || jobs.recv());
/// }
/// gopark::synctest::wait();
/// let dump = Handle::current().dump();
/// assert!(dump.to_string().contains("3 goroutines [chan receive]"));
/// # jobs.close();
/// # });
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Dump {
    /// In the order of their ids.
    pub goroutines: Vec<GoroutineInfo>,
    deadlocks: Vec<Deadlock>,
    leaks: HashMap<Id, LeakReason>,
}

/// One goroutine in a [`Dump`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GoroutineInfo {
    /// Its id.
    pub id: Id,
    /// The name that it was spawned with.
    pub name: Option<String>,
    /// The function that it was spawned to run, if that has a name.
    pub function: Option<String>,
    /// What it is doing.
    pub state: GoroutineState,
    /// The call that it is parked in.
    pub wait_site: Option<&'static Location<'static>>,
    /// How long it has been parked, by a clock that ticks about once a millisecond.
    pub waited: Option<Duration>,
    /// The lock that it waits for, if its runtime [tracks locks](crate::RuntimeBuilder::track_locks).
    pub lock: Option<LockInfo>,
    /// Its thread and what that is doing, if it is running.
    pub running: Option<RunInfo>,
    /// Where it is parked. `None` also if it has less than 16 KiB of stack left to find out on.
    pub backtrace: Option<Backtrace>,
    /// The call that spawned it.
    pub spawn_site: &'static Location<'static>,
}

/// What a goroutine is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum GoroutineState {
    /// Waiting for a P.
    Runnable,
    /// On a thread.
    Running,
    /// Parked.
    Waiting(WaitReason),
    /// Ready to run, but only on the thread whose thread-locals it refers to, and that is busy.
    WaitingForThread,
}

impl Dump {
    pub(crate) fn of(scheduler: &Scheduler) -> Self {
        Self::with_outlook(scheduler, Outlook::Running)
    }

    pub(crate) fn with_outlook(scheduler: &Scheduler, outlook: Outlook) -> Self {
        let mut collector = Collector::default();
        Self::with(scheduler, outlook, |goroutine| {
            collector.capture(goroutine, scheduler)
        })
    }

    pub(crate) fn without_backtraces(scheduler: &Scheduler) -> Self {
        Self::with(scheduler, Outlook::Running, |_| None)
    }

    fn with(
        scheduler: &Scheduler,
        outlook: Outlook,
        mut capture: impl FnMut(&GoroutineRef) -> Option<Backtrace>,
    ) -> Self {
        let now = scheduler.now();
        let mut goroutines = Vec::new();
        let (mut threads, mut leaks) = (Threads::of(scheduler), LeakFinder::new(scheduler));
        arena::for_each(scheduler, |goroutine| {
            let wait = || {
                (
                    goroutine.status(),
                    goroutine.wait_site(),
                    goroutine.waiting_since(),
                )
            };
            let seen @ (status, site, since) = wait();
            let state = match status {
                Status::Ended => return,
                _ if goroutine.awaits_thread() => GoroutineState::WaitingForThread,
                Status::New | Status::Woken | Status::Yielded => GoroutineState::Runnable,
                Status::Running => GoroutineState::Running,
                Status::Waiting(reason) => GoroutineState::Waiting(reason),
            };
            let is_parked = matches!(state, GoroutineState::Waiting(_));
            let backtrace = is_parked.then(|| capture(goroutine)).flatten();
            let is_running = state == GoroutineState::Running;
            leaks.visit(goroutine);
            goroutines.push(GoroutineInfo {
                id: Id::of(goroutine, scheduler),
                name: goroutine.name().map(str::to_owned),
                function: goroutine.function().name(),
                state,
                wait_site: site.filter(|_| is_parked),
                waited: is_parked.then(|| now.since(since)),
                lock: None,
                running: is_running.then(|| threads.running(goroutine)).flatten(),
                // It may have moved on to another wait meanwhile.
                backtrace: backtrace.filter(|_| wait() == seen),
                spawn_site: goroutine.spawn_site(),
            });
        });
        goroutines.sort_unstable_by_key(|goroutine| goroutine.id);
        let mut locks = LockGraph::default();
        if scheduler.config.tracks_locks() {
            locks = LockGraph::of(scheduler.number, outlook);
        }
        let mut dump = Self {
            goroutines,
            deadlocks: Vec::new(),
            leaks: leaks.finish(&locks),
        };
        dump.add_locks(locks);
        dump
    }

    fn add_locks(&mut self, locks: LockGraph) {
        let mut known = HashMap::new();
        for goroutine in &mut self.goroutines {
            let waiting = locks.position(goroutine.id).map(|at| &locks.waits[at]);
            // It may have been in another wait when it was looked at.
            let waiting = waiting.filter(|now| goroutine.wait_site == Some(now.claim.site));
            goroutine.lock = waiting.map(|waiting| {
                let lock = known.entry(waiting.claim.lock);
                lock.or_insert_with(|| LockInfo::of(waiting)).clone()
            });
        }
        for mut deadlock in locks.deadlocks {
            let listed = |id| {
                self.goroutines
                    .binary_search_by_key(&id, |listed| listed.id)
                    .ok()
            };
            let members = deadlock.members().filter_map(listed);
            deadlock.goroutines = members.map(|at| self.goroutines[at].clone()).collect();
            // One that formed while the goroutines were looked at is left to the next dump.
            let waits = |member: &GoroutineInfo| member.lock.is_some();
            if !deadlock.goroutines.is_empty() && deadlock.goroutines.iter().all(waits) {
                self.deadlocks.push(deadlock);
            }
        }
    }

    /// The cycles of waits for locks, and the waits for locks whose holder has ended. There are
    /// none unless the runtime [tracks locks](crate::RuntimeBuilder::track_locks). Never parks.
    ///
    /// A lock that was seen to be handed on is in none. One that may have been, as any raw lock
    /// may, counts only once the wait has lasted some seconds, and [not as
    /// certain](Deadlock::is_certain).
    ///
    /// ```
    /// use gopark::{DeadlockKind, Runtime, sync::Mutex};
    ///
    /// // SAFETY: no goroutine keeps thread-local state across a call that parks.
    /// let runtime = unsafe { Runtime::builder().track_locks(true).build() }?;
    /// runtime.handle().spawn(|| {
    ///     let total = Mutex::new(1);
    ///     *total.lock() + *total.lock()
    /// });
    /// let deadlock = loop {
    ///     if let Some(deadlock) = runtime.handle().dump().deadlocks().pop() {
    ///         break deadlock;
    ///     }
    /// };
    /// assert_eq!(deadlock.kind, DeadlockKind::SelfDeadlock);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn deadlocks(&self) -> Vec<Deadlock> {
        self.deadlocks.clone()
    }

    /// The goroutines that very likely nothing can wake, in the order of their ids. Never parks.
    ///
    /// They wait on channels to which nobody else has a handle, or in a deadlock, or only for such
    /// goroutines. It does not see a wait through a handle in a static or on the heap, on a timer
    /// or a context that could be cancelled, or for a `WaitGroup`, a `Cond` or a semaphore. It
    /// takes a handle that is lent to a thread of [`std::thread::scope`] for one that is not.
    ///
    /// ```
    /// # // SAFETY: no goroutine keeps thread-local state across a call that parks.
    /// # unsafe { gopark::Runtime::new() }.unwrap().run(|| {
    /// use gopark::{Chan, Handle, go};
    ///
    /// let reply = Chan::new(0);
    /// let worker = go!([reply] move || reply.send(42));
    /// drop(reply);
    /// let leak = loop {
    ///     if let Some(leak) = Handle::current().dump().leaks().pop() {
    ///         break leak;
    ///     }
    /// };
    /// assert_eq!(leak.goroutine.id, worker.id());
    /// # });
    /// ```
    pub fn leaks(&self) -> Vec<Leak> {
        let leak = |goroutine: &GoroutineInfo| {
            let reason = *self.leaks.get(&goroutine.id)?;
            let goroutine = goroutine.clone();
            Some(Leak { goroutine, reason })
        };
        self.goroutines.iter().filter_map(leak).collect()
    }

    /// The goroutines, in groups that differ only in their ids, their threads and how long they
    /// have waited or run. No group is empty, and they are in the order of their first ids. Never
    /// parks.
    pub fn groups(&self) -> Vec<Vec<&GoroutineInfo>> {
        let mut groups: Vec<Vec<&GoroutineInfo>> = Vec::new();
        #[expect(
            clippy::mutable_key_type,
            reason = "a backtrace is compared by its addresses alone"
        )]
        let mut indexes = HashMap::new();
        for goroutine in &self.goroutines {
            let GoroutineInfo {
                name,
                function,
                state,
                wait_site,
                backtrace,
                spawn_site,
                ..
            } = goroutine;
            let lock = goroutine.lock.as_ref().map(|lock| lock.address);
            let running = goroutine.running.as_ref();
            let activity = running.map(|running| (running.activity, running.has_proc));
            let index = *indexes
                .entry((
                    name, function, state, wait_site, lock, activity, backtrace, spawn_site,
                ))
                .or_insert_with(|| {
                    groups.push(Vec::new());
                    groups.len() - 1
                });
            groups[index].push(goroutine);
        }
        groups
    }
}

impl fmt::Display for GoroutineState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Runnable => "runnable",
            Self::WaitingForThread => "waiting for its thread",
            Self::Running => "running",
            Self::Waiting(reason) => reason.as_str(),
        })
    }
}

impl fmt::Display for GoroutineInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_group(f, &[self])
    }
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.deadlocks.iter()).try_for_each(|deadlock| writeln!(f, "{deadlock}"))?;
        self.groups()
            .iter()
            .try_for_each(|group| write_group(f, group).and_then(|()| writeln!(f)))
    }
}

fn write_group(f: &mut fmt::Formatter<'_>, group: &[&GoroutineInfo]) -> fmt::Result {
    let first = group[0];
    // Quoted and escaped, so that no name can pass for a line of the dump.
    let name = first
        .name
        .as_ref()
        .map(|name| format!(" {name:?}"))
        .unwrap_or_default();
    if let [only] = group {
        writeln!(f, "goroutine {}{name} [{}]:", only.id, only.state)?;
    } else {
        let ids: Vec<String> = group
            .iter()
            .take(LISTED_IDS)
            .map(|member| member.id.to_string())
            .collect();
        let more = if group.len() > LISTED_IDS {
            ", ..."
        } else {
            ""
        };
        writeln!(
            f,
            "{} goroutines{name} [{}]: {}{more}",
            group.len(),
            first.state,
            ids.join(", ")
        )?;
    }
    let waits = || group.iter().filter_map(|member| member.waited);
    if let (Some(site), Some(least), Some(most)) = (first.wait_site, waits().min(), waits().max()) {
        match [least, most].map(format_wait) {
            [least, most] if least == most => writeln!(f, "    waiting at {site} for {most}")?,
            [least, most] => writeln!(f, "    waiting at {site} for {least} to {most}")?,
        }
    }
    if let Some(lock) = &first.lock {
        writeln!(f, "    wants {lock}")?;
        write_some(f, lock.holders.iter().map(|holder| format!("    {holder}")))?;
    }
    write_some(
        f,
        group
            .iter()
            .filter_map(|member| member.running.as_ref().map(describe_run)),
    )?;
    write!(f, "    spawned at {}", first.spawn_site)?;
    match &first.function {
        Some(function) => writeln!(f, " to run {function}")?,
        None => writeln!(f)?,
    }
    first
        .backtrace
        .iter()
        .try_for_each(|backtrace| write!(f, "{backtrace}"))
}

/// Writes the first few lines, and how many more there are.
fn write_some(f: &mut fmt::Formatter<'_>, mut lines: impl Iterator<Item = String>) -> fmt::Result {
    (lines.by_ref().take(LISTED_IDS)).try_for_each(|line| writeln!(f, "    {line}"))?;
    match lines.count() {
        0 => Ok(()),
        more => writeln!(f, "    and {more} more"),
    }
}

/// Such as `blocked for 1.5s on thread 4711 "gopark-2", without a P`.
fn describe_run(run: &RunInfo) -> String {
    let mut line = run
        .activity
        .map_or("running".into(), |activity| activity.to_string());
    line.extend(
        run.duration
            .map(|time| format!(" for {}", format_wait(time))),
    );
    line.push_str(" on thread");
    line.extend(run.thread_id.map(|id| format!(" {id}")));
    line.push_str(&format!(" {:?}", run.thread_name));
    line.extend((!run.has_proc).then_some(", without a P"));
    line
}

fn format_wait(wait: Duration) -> String {
    match wait.as_secs() {
        0 => format!("{}ms", wait.as_millis()),
        1..60 => format!("{:.1}s", wait.as_secs_f64()),
        seconds @ 60..3600 => format!("{}m{}s", seconds / 60, seconds % 60),
        seconds => format!("{}h{}m", seconds / 3600, seconds / 60 % 60),
    }
}
