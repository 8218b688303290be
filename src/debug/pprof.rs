//! Making profiles of dumps and of samples.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use gopark_runtime::plumbing::profile::{Samples, Waits, users_frames};
use gopark_runtime::{Backtrace, Dump, Frame, GoroutineInfo, Handle};
use gopark_trace::profile::{self, Kind, Profile, Stack};

pub(super) struct Profiles {
    handle: Handle,
    samples: Samples,
    /// One is made at a time. That bounds the cost to a core, and a dump has no backtrace for a
    /// goroutine that another is looking at.
    turn: Mutex<()>,
}

impl Profiles {
    pub(super) fn new(handle: Handle, samples: Samples) -> Self {
        Self {
            handle,
            samples,
            turn: Mutex::new(()),
        }
    }

    pub(super) fn take(&self, kind: Kind) -> Profile {
        let _turn = self.await_turn();
        match kind {
            Kind::Goroutine => of_goroutines(kind, &self.handle.dump().goroutines),
            Kind::GoroutineLeak => of_goroutines(kind, &stuck(&self.handle.dump())),
            Kind::Block => of_waits(kind, self.samples.block()),
            Kind::Mutex => of_waits(kind, self.samples.mutex()),
        }
    }

    /// The text for `debug=2`.
    pub(super) fn describe(&self, kind: Kind) -> String {
        if matches!(kind, Kind::Block | Kind::Mutex) {
            return self.take(kind).to_string();
        }
        let _turn = self.await_turn();
        let dump = self.handle.dump();
        let mut text = String::new();
        if kind == Kind::GoroutineLeak {
            let deadlocks = dump.deadlocks().into_iter().map(|found| found.to_string());
            let leaks = dump.leaks().into_iter().map(|found| found.to_string());
            for finding in deadlocks.chain(leaks) {
                let _ = writeln!(text, "{}\n", finding.trim_end());
            }
            if text.is_empty() {
                text += "No deadlock or leak was found.\n\n";
            }
            text += "All goroutines:\n\n";
        }
        text + &dump.to_string()
    }

    fn await_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Each goroutine that has leaked or is in a deadlock, once.
fn stuck(dump: &Dump) -> Vec<GoroutineInfo> {
    let leaked = dump.leaks().into_iter().map(|leak| leak.goroutine);
    let deadlocked = dump
        .deadlocks()
        .into_iter()
        .flat_map(|found| found.goroutines);
    let by_id = leaked
        .chain(deadlocked)
        .map(|goroutine| (goroutine.id, goroutine));
    by_id.collect::<BTreeMap<_, _>>().into_values().collect()
}

fn of_goroutines(kind: Kind, goroutines: &[GoroutineInfo]) -> Profile {
    // Counted first, since a million goroutines may have a handful of stacks.
    #[expect(
        clippy::mutable_key_type,
        reason = "a backtrace is compared by its addresses alone"
    )]
    let mut counts = HashMap::new();
    for goroutine in goroutines {
        let GoroutineInfo {
            backtrace,
            function,
            name,
            state,
            ..
        } = goroutine;
        let site = goroutine.wait_site.unwrap_or(goroutine.spawn_site);
        *counts
            .entry((backtrace, function, site, name, state))
            .or_default() += 1;
    }
    let mut profile = Profile::new(kind);
    for ((backtrace, function, site, name, state), count) in counts {
        let frames = backtrace.as_ref().map_or(&[][..], Backtrace::frames);
        let name = name.clone().map(|name| ("name", name));
        let labels = name.into_iter().chain([("state", state.to_string())]);
        let frames = users_frames(frames, function.as_deref(), Some(site));
        profile.add(stack(frames, labels), count, Duration::ZERO);
    }
    profile
}

fn of_waits(kind: Kind, samples: Vec<Waits>) -> Profile {
    let mut profile = Profile::new(kind);
    for waits in samples {
        let label = waits.reason.map(|reason| ("state", reason.to_string()));
        profile.add(stack(waits.frames, label), waits.count, waits.delay);
    }
    profile
}

fn stack(frames: Vec<Frame>, labels: impl IntoIterator<Item = (&'static str, String)>) -> Stack {
    let plain = |frame: Frame| profile::Frame {
        address: frame.address as u64,
        function: (frame.function).unwrap_or_else(|| format!("{:#x}", frame.address)),
        file: frame.file.unwrap_or_default().display().to_string(),
        line: frame.line.unwrap_or(0),
    };
    Stack {
        frames: frames.into_iter().map(plain).collect(),
        labels: labels.into_iter().collect(),
    }
}
