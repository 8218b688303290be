//! A list of a runtime's goroutines.

use std::collections::HashMap;
use std::fmt;
use std::panic::Location;
use std::time::Duration;

use gopark_trace::WaitReason;

use super::backtrace::{Backtrace, Collector};
use crate::sched::Scheduler;
use crate::sched::goroutine::{GoroutineRef, Status, arena};
use crate::services::current::Id;

/// How many of a group's ids are displayed.
const LISTED_IDS: usize = 8;

/// A runtime's goroutines. They are looked at one after another, while it runs on.
///
/// It displays each of its [groups](Dump::groups) once.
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
        let mut collector = Collector::default();
        Self::with(scheduler, |goroutine| {
            collector.capture(goroutine, scheduler)
        })
    }

    pub(crate) fn without_backtraces(scheduler: &Scheduler) -> Self {
        Self::with(scheduler, |_| None)
    }

    fn with(
        scheduler: &Scheduler,
        mut capture: impl FnMut(&GoroutineRef) -> Option<Backtrace>,
    ) -> Self {
        let now = scheduler.now();
        let mut goroutines = Vec::new();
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
            goroutines.push(GoroutineInfo {
                id: Id::of(goroutine, scheduler),
                name: goroutine.name().map(str::to_owned),
                function: goroutine.function().name(),
                state,
                wait_site: site.filter(|_| is_parked),
                waited: is_parked.then(|| now.since(since)),
                // It may have moved on to another wait meanwhile.
                backtrace: backtrace.filter(|_| wait() == seen),
                spawn_site: goroutine.spawn_site(),
            });
        });
        goroutines.sort_unstable_by_key(|goroutine| goroutine.id);
        Self { goroutines }
    }

    /// The goroutines, in groups that differ only in their ids and in how long they have waited.
    /// No group is empty, and they are in the order of their first ids. Never parks.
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
                state,
                wait_site,
                backtrace,
                spawn_site,
                ..
            } = goroutine;
            let index = *indexes
                .entry((name, state, wait_site, backtrace, spawn_site))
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
    writeln!(f, "    spawned at {}", first.spawn_site)?;
    first
        .backtrace
        .iter()
        .try_for_each(|backtrace| write!(f, "{backtrace}"))
}

fn format_wait(wait: Duration) -> String {
    match wait.as_secs() {
        0 => format!("{}ms", wait.as_millis()),
        1..60 => format!("{:.1}s", wait.as_secs_f64()),
        seconds @ 60..3600 => format!("{}m{}s", seconds / 60, seconds % 60),
        seconds => format!("{}h{}m", seconds / 3600, seconds / 60 % 60),
    }
}
