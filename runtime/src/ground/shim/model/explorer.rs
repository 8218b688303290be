//! Running a model, and steering it from within.

use std::io::Write;
use std::panic::PanicHookInfo;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Once};
use std::time::{Duration, Instant};

use super::world::{self, Sleep, World};

static EXECUTIONS: AtomicUsize = AtomicUsize::new(0);

/// Which executions are tried: all that stay within both bounds.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// How often a thread that could run on is switched out.
    pub preemptions: usize,
    /// How many loads return a value that has been overwritten, where the orderings allow that.
    pub stale_reads: usize,
}

/// Runs `model` in every execution within `bounds`. `GOPARK_LOOM_DEPTH` is added to the
/// preemptions.
///
/// A panic ends the process. Unwinding would run destructors against a checker that has stopped,
/// and a goroutine would catch it.
pub fn check(bounds: Bounds, model: impl Fn() + Send + Sync + 'static) {
    /// Models share the statics of the code that they check.
    static TURN: Mutex<()> = Mutex::new(());
    static HOOK: Once = Once::new();
    /// Creating atomics is much of an execution's cost, so only the first has plenty.
    const FIRST_ATOMICS: usize = 1024;
    const SPARE_ATOMICS: usize = 48;

    let _turn = TURN.lock().expect("a panic ends the process");
    // Only once, as loom's coroutines wrap the hook that they find in one of their own.
    HOOK.call_once(|| std::panic::set_hook(Box::new(report_and_exit)));
    let depth = std::env::var("GOPARK_LOOM_DEPTH").map_or(Ok(0), |depth| depth.parse::<usize>());

    let mut builder = loom::model::Builder::new();
    builder.max_branches = 10_000;
    builder.preemption_bound =
        Some(bounds.preemptions + depth.expect("GOPARK_LOOM_DEPTH must be a whole number"));
    let (start, atomics) = (Instant::now(), Arc::new(AtomicUsize::new(FIRST_ATOMICS)));
    EXECUTIONS.store(0, Relaxed);
    builder.check(move || {
        let is_first = EXECUTIONS.fetch_add(1, Relaxed) == 0;
        World::begin(atomics.load(Relaxed), bounds.stale_reads);
        model();
        if is_first {
            let unused = world::with(|world| world.unused_atomics.len());
            atomics.store(FIRST_ATOMICS - unused + SPARE_ATOMICS, Relaxed);
        }
    });
    let (executions, time) = (EXECUTIONS.load(Relaxed), start.elapsed());
    print!("{executions} executions in {time:.1?} ");
}

fn report_and_exit(panic: &PanicHookInfo<'_>) {
    let (test, execution) = (std::thread::current(), EXECUTIONS.load(Relaxed));
    let name = test.name().unwrap_or("a model");
    // Not `eprintln!`, which the test harness would capture and never show.
    let _ = writeln!(
        std::io::stderr(),
        "\n{name}, in execution {execution}, {panic}"
    );
    std::process::exit(101);
}

/// Runs `f` in just one order, to get to the state that the model is about.
pub fn set_up<T>(f: impl FnOnce() -> T) -> T {
    loom::stop_exploring();
    world::with(|world| world.exploring = false);
    let result = f();
    world::with(|world| world.exploring = true);
    loom::explore();
    result
}

/// Runs the rest of the execution in just one order.
pub fn wind_down() {
    loom::skip_branch();
    world::with(|world| world.exploring = false);
}

/// Waits until every other thread is asleep, stalled or has ended. Whatever has not been done by
/// then has lost its wake-up, unless it waits for a time.
pub fn settle() {
    let others_rest = world::with(|world| {
        let awake =
            (world.threads.iter()).filter(|thread| !thread.ended && thread.asleep.is_none());
        awake.count() == 1
    });
    if !others_rest {
        world::sleep(Sleep::Settle);
    }
}

/// Blocks the calling thread, as a system call would, until [`end_stalls`].
pub fn stall() {
    if !world::with(|world| world.stalls_ended) {
        world::sleep(Sleep::Stall);
    }
}

/// Ends every [`stall`], now and later.
pub fn end_stalls() {
    world::with(|world| {
        world.stalls_ended = true;
        while world.wake(|_, sleep| sleep == Sleep::Stall) {}
    });
}

/// Moves the clock on, and wakes the threads whose timeouts have passed. It is for a model that
/// has settled: loom does not know of the clock, and so would try no other order.
pub fn pass_time(duration: Duration) {
    world::with(|world| {
        world.now += duration;
        let now = world.now;
        let is_due =
            |_, sleep| matches!(sleep, Sleep::Condvar { deadline: Some(due), .. } if due <= now);
        while world.wake(is_due) {}
    });
}

/// Sets how far each reading moves the clock on.
pub fn set_tick(tick: Duration) {
    world::with(|world| world.tick = tick);
}
