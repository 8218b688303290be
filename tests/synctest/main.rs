//! `synctest`: virtual time, reports, exploration and replay.

mod bugs;
mod clock;
mod edges;
mod explore;
mod progress;
mod races;
mod replay;
mod reports;

use std::time::Duration;

use gopark::synctest;
use gopark_testkit::{panic_message, watchdog};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// Enough seeds to meet every strategy several times.
const SEEDS: u64 = 40;

/// `synctest::run` under a watchdog.
fn run<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> T {
    watchdog(|| synctest::run(f))
}

/// `synctest::explore` under a watchdog.
fn explore(seeds: u64, f: impl Fn() + Send + Sync + 'static) {
    watchdog(move || synctest::explore(seeds, f));
}

/// The message that a bubble must fail with.
fn failure(f: impl FnOnce() + Send + 'static) -> String {
    panic_message(|| run(f))
}

/// The seed that a failure tells its reader to replay.
#[track_caller]
fn seed_in(message: &str) -> u64 {
    let (_, rest) = message.rsplit_once("GOPARK_SEED=").expect(message);
    let seed = rest.split_whitespace().next().expect(message);
    seed.parse().expect(message)
}
