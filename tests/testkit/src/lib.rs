//! Watchdogs, child processes and probes for gopark's own tests.

mod child;
#[cfg(target_os = "linux")]
mod mappings;
#[cfg_attr(not(target_os = "linux"), path = "probes_bsd.rs")]
mod probes;

use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

pub use child::{Outcome, example, in_child, in_child_with, isolated};
use gopark_runtime::{GoroutineState, Handle, Runtime, RuntimeBuilder};
#[cfg(target_os = "linux")]
pub use mappings::{WastedMappings, has_guard, mapping_limit};
pub use probes::*;

/// Whatever takes this long has hung. A build for an emulator sets a longer time.
pub const HANG: Duration = Duration::from_secs(match option_env!("GOPARK_TEST_HANG_SECONDS") {
    None => 90,
    Some(seconds) => match u64::from_str_radix(seconds, 10) {
        Ok(seconds) => seconds,
        Err(_) => panic!("GOPARK_TEST_HANG_SECONDS must be a whole number"),
    },
});

/// Runs `f` on a thread of its own, and fails if it hangs.
#[track_caller]
pub fn watchdog<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> T {
    let (alive, ended) = mpsc::channel::<()>();
    let name = thread::current().name().unwrap_or("test").to_owned();
    let body = move || {
        let _alive = alive;
        f()
    };
    let thread = thread::Builder::new()
        .name(name)
        .spawn(body)
        .expect("a thread for the test");
    let waited = ended.recv_timeout(HANG);
    assert!(
        waited != Err(mpsc::RecvTimeoutError::Timeout),
        "the test hung"
    );
    thread
        .join()
        .unwrap_or_else(|payload| panic::resume_unwind(payload))
}

/// Builds a runtime for a test.
#[track_caller]
pub fn build(builder: RuntimeBuilder) -> Runtime {
    // SAFETY: no test holds a thread-bound value across a park without locking its thread.
    unsafe { builder.build() }.expect("the settings are valid")
}

/// A runtime with this many Ps.
pub fn runtime(procs: usize) -> Runtime {
    build(Runtime::builder().procs(procs))
}

/// Runs `f` as the main goroutine of a new runtime, under a watchdog.
#[track_caller]
pub fn run_with<T: Send + 'static>(
    builder: RuntimeBuilder,
    f: impl FnOnce() -> T + Send + 'static,
) -> T {
    watchdog(move || build(builder).run(f))
}

/// Runs `f` on this many Ps, under a watchdog.
#[track_caller]
pub fn run<T: Send + 'static>(procs: usize, f: impl FnOnce() -> T + Send + 'static) -> T {
    run_with(Runtime::builder().procs(procs), f)
}

/// Runs `f` on one P that the monitor leaves alone, so that goroutines run in an exact order.
#[track_caller]
pub fn run_serial<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> T {
    run_with(
        Runtime::builder()
            .procs(1)
            .max_threads(1)
            .time_slice(Some(HANG)),
        f,
    )
}

/// Runs `f` on 1, 2 and 8 Ps in turn.
#[track_caller]
pub fn on_procs(f: impl Fn() + Send + Sync + 'static) {
    let f = Arc::new(f);
    for procs in [1, 2, 8] {
        let f = Arc::clone(&f);
        run(procs, move || f());
    }
}

/// Waits for a condition, from a goroutine or a plain thread.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < HANG / 2, "the condition never held");
        gopark_runtime::time::sleep(Duration::from_micros(200));
    }
}

/// Waits until at least `count` other goroutines of the caller's runtime are parked.
#[track_caller]
pub fn wait_parked(count: usize) {
    wait_parked_in(&Handle::current(), count);
}

/// Waits until at least `count` goroutines of a runtime are parked.
#[track_caller]
pub fn wait_parked_in(runtime: &Handle, count: usize) {
    wait_until(|| {
        let states = runtime
            .dump_without_backtraces()
            .goroutines
            .into_iter()
            .map(|goroutine| goroutine.state);
        states
            .filter(|state| matches!(state, GoroutineState::Waiting(_)))
            .count()
            >= count
    });
}

/// The message of the panic that `f` must end in.
#[track_caller]
pub fn panic_message<T>(f: impl FnOnce() -> T) -> String {
    match panic::catch_unwind(AssertUnwindSafe(f)) {
        Ok(_) => panic!("it did not panic"),
        Err(payload) => payload_text(payload),
    }
}

/// The message in a panic's payload.
#[track_caller]
pub fn payload_text(payload: Box<dyn std::any::Any + Send>) -> String {
    match payload.downcast::<String>() {
        Ok(message) => *message,
        Err(payload) => (*payload.downcast::<&str>().expect("the payload is a string")).to_owned(),
    }
}
