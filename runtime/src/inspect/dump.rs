//! A list of a runtime's goroutines.

use std::fmt;
use std::panic::Location;

use crate::goroutine::Id;
use crate::record::{Status, WaitReason, arena};
use crate::runtime::Handle;
use crate::sched::Shared;

/// A runtime's goroutines. They are looked at one after another, while it runs on.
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
    /// What it is doing.
    pub state: GoroutineState,
    /// The call that it is parked in.
    pub wait_site: Option<&'static Location<'static>>,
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
}

impl Handle {
    /// The runtime's goroutines. Never parks.
    pub fn dump(&self) -> Dump {
        Dump::of(&self.shared)
    }
}

impl Dump {
    pub(crate) fn of(shared: &Shared) -> Self {
        let mut goroutines = Vec::new();
        arena::for_each(shared, |goroutine| {
            let state = match goroutine.status() {
                Status::Ended => return,
                Status::New | Status::Woken | Status::Yielded => GoroutineState::Runnable,
                Status::Running => GoroutineState::Running,
                Status::Waiting(reason) => GoroutineState::Waiting(reason),
            };
            goroutines.push(GoroutineInfo {
                id: Id::of(goroutine, shared),
                name: goroutine.name().map(str::to_owned),
                state,
                wait_site: goroutine
                    .wait_site()
                    .filter(|_| matches!(state, GoroutineState::Waiting(_))),
                spawn_site: goroutine.spawn_site(),
            });
        });
        goroutines.sort_unstable_by_key(|goroutine| goroutine.id);
        Self { goroutines }
    }
}

impl fmt::Display for GoroutineState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Runnable => "runnable",
            Self::Running => "running",
            Self::Waiting(reason) => reason.as_str(),
        })
    }
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for goroutine in &self.goroutines {
            write!(f, "goroutine {}", goroutine.id)?;
            if let Some(name) = &goroutine.name {
                write!(f, " {name:?}")?;
            }
            writeln!(f, " [{}]:", goroutine.state)?;
            if let Some(site) = goroutine.wait_site {
                writeln!(f, "    waiting at {site}")?;
            }
            writeln!(f, "    spawned at {}\n", goroutine.spawn_site)?;
        }
        Ok(())
    }
}
