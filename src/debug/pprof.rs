//! Making profiles of dumps and of samples.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use gopark_runtime::plumbing::profile::{Samples, Waits, users_frames};
use gopark_runtime::{Backtrace, Dump, Frame, GoroutineInfo, Handle};
use gopark_trace::profile::{self, Kind, Profile, Stack};

pub(super) fn take(kind: Kind, runtime: &Handle, samples: &Samples) -> Profile {
    match kind {
        Kind::Goroutine => of_goroutines(kind, &runtime.dump().goroutines),
        Kind::GoroutineLeak => of_goroutines(kind, &stuck(&runtime.dump())),
        Kind::Block => of_waits(kind, samples.block()),
        Kind::Mutex => of_waits(kind, samples.mutex()),
    }
}

/// The text of `goroutineleak?debug=2`.
pub(super) fn describe_leaks(dump: &Dump) -> String {
    let deadlocks = dump.deadlocks().into_iter().map(|found| found.to_string());
    let leaks = dump.leaks().into_iter().map(|found| found.to_string());
    let paragraph = |finding: String| format!("{}\n\n", finding.trim_end());
    let mut findings: String = deadlocks.chain(leaks).map(paragraph).collect();
    if findings.is_empty() {
        findings += "No deadlock or leak was found.\n\n";
    }
    format!("{findings}All goroutines:\n\n{dump}")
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
