//! What dumps, the monitor and `synctest` tell of locks, leaks and running goroutines.

mod bugs;
mod giving_up;
mod handovers;
mod holders;
mod leaks;
mod running;
mod warnings;

use std::time::Duration;

use gopark::goroutine::Id;
use gopark::time::Ticker;
use gopark::{Dump, GoroutineInfo, GoroutineState, Handle, Runtime, go, select};
use gopark_testkit::{run_with, wait_until};

const SECOND: Duration = Duration::from_secs(1);

/// Runs `f` on 1, 2 and 8 Ps in turn, with locks tracked.
fn tracked(f: impl Fn() + Copy + Send + 'static) {
    for procs in [1, 2, 8] {
        run_with(Runtime::builder().procs(procs).track_locks(true), f);
    }
}

/// A value that any goroutine can borrow for good.
fn forever<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// The first dump of the caller's runtime that is as wanted.
#[track_caller]
fn dump_when(is_wanted: impl Fn(&Dump) -> bool) -> Dump {
    let mut dump = Handle::current().dump();
    wait_until(|| {
        dump = Handle::current().dump();
        is_wanted(&dump)
    });
    dump
}

/// The first dump in which these goroutines are all parked.
#[track_caller]
fn dump_when_parked(ids: &[Id]) -> Dump {
    let is_parked = |listed: &GoroutineInfo| matches!(listed.state, GoroutineState::Waiting(_));
    dump_when(|dump| (ids.iter()).all(|&id| find(dump, id).is_some_and(is_parked)))
}

fn find(dump: &Dump, id: Id) -> Option<&GoroutineInfo> {
    dump.goroutines.iter().find(|listed| listed.id == id)
}

/// Keeps the caller's runtime from ever having all goroutines asleep.
fn start_ticker(period: Duration) {
    go!(move || {
        let ticker = Ticker::new(period);
        loop {
            select! { recv(ticker.chan()) => {} }
        }
    });
}

#[track_caller]
fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no {word:?} in\n{text}");
    }
}
