//! Contexts, and the groups and semaphores that are built on them.

mod after_func;
mod cancel;
mod deadline;
mod err_group;
mod memory;
mod semaphore;
mod single_flight;
mod values;

use std::time::Duration;

use gopark::TryRecvError;
use gopark::context::{Context, Error};

const HOUR: Duration = Duration::from_secs(3600);

/// Runs `f` on the virtual clock.
fn simulate(f: fn()) {
    gopark_testkit::watchdog(move || gopark::synctest::run(f));
}

/// Checks that `err`, `done` and `cause` all tell the same story.
#[track_caller]
fn assert_state(ctx: &Context, expected: Option<Error>) {
    assert_eq!(ctx.err(), expected);
    assert_eq!(ctx.cause().is_some(), expected.is_some());
    let received = expected.map_or(TryRecvError::Empty, |_| TryRecvError::Closed);
    assert_eq!(ctx.done().try_recv(), Err(received));
}

fn cause(ctx: &Context) -> String {
    ctx.cause().expect("it is cancelled").to_string()
}
