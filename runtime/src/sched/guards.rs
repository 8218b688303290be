//! Keeping within the process's [`mappings`], by taking guards from stacks that are not running.
//!
//! A guard is needed only while something runs on its stack. Free stacks give theirs up first. Then
//! a hand goes round the records of all runtimes, so a guard that is put back lasts for about a
//! whole round, and no list has to be kept while there is room for all. `goroutine/hold.rs` says why
//! no goroutine resumes without one.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use super::goroutine::{Runnable, arena};
use super::machine::Machine;
use super::run_queue::GlobalQueue;
use crate::ground::shim::{self, thread};
use crate::ground::stack::mappings::{self, ThreadKind, ThreadShare};
use crate::ground::stack::{self, OutOfStacks, Stack, StackSize};
use crate::ground::sys::memory;
use crate::ground::sys::process::{PerProcess, delaying_forks};

/// Takes away as many guards as we have too many. It waits for no goroutine,
/// and runs nobody's code, so the caller may hold any lock but a `StackPool`'s.
fn make_room() {
    static HAND: AtomicUsize = AtomicUsize::new(0);
    let excess = mappings::excess_guards();
    let mut left = excess - stack::disarm_free_stacks(excess);
    if left > 0 {
        arena::go_round(&HAND, |goroutine| {
            left -= usize::from(goroutine.disarm());
            left > 0
        });
    }
    if left > 0 {
        mappings::tolerate_excess();
    }
}

/// Calls `map`, which takes a few mappings. If it fails because others have used up the process's,
/// some guards are given up, and it is called again.
pub(crate) fn with_room<T, E>(mut map: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    /// Other threads take and make room meanwhile.
    const TRIES: usize = 4;
    const FEW: usize = 8;
    let mut result = map();
    for _ in 0..TRIES {
        if result.is_ok() {
            break;
        }
        if memory::lacks_mappings(FEW) {
            mappings::note_exhaustion();
            make_room();
        }
        result = map();
    }
    if mappings::is_scarce() && !shim::IS_MODEL {
        make_room();
    }
    result
}

/// A stack for a new goroutine, when its P's cache has none.
#[cold]
#[inline(never)]
pub(super) fn take_stack(
    machine: &Machine,
    goroutine: &Runnable,
    size: StackSize,
) -> Result<Stack, OutOfStacks> {
    let stack = with_room(|| {
        machine
            .proc()
            .stacks
            .refill(size, &machine.scheduler.stacks)
    })?;
    if mappings::is_scarce() {
        goroutine.prepare().expect("it has no guard to restore");
    }
    Ok(stack)
}

/// For when no worker could be started. Goroutines that were queued before guards got scarce keep
/// theirs until they run, for which they may need that very worker. If that can be the cause, this
/// turns the queue round once so that they need not, and returns true.
///
/// The caller must count as spinning, since others may find the queue empty meanwhile.
pub(super) fn watch_queued(queue: &GlobalQueue) -> bool {
    if !mappings::has_stuck_guards() {
        return false;
    }
    for goroutine in std::iter::from_fn(|| queue.pop()).take(queue.len()) {
        goroutine.watch();
        queue.push(goroutine);
    }
    true
}

/// For a goroutine that cannot have its guard back, and is about to be queued again.
#[cold]
pub(super) fn await_room(error: &io::Error) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    if !HAS_WARNED.swap(true, Relaxed) {
        crate::ground::warn(format_args!(
            "cannot guard a goroutine's stack, so it waits until the process has memory mappings \
             to spare: {error}. Raise vm.max_map_count with sysctl"
        ));
    }
    thread::sleep(Duration::from_millis(1));
}

/// `builder.spawn(body)`, for a thread that runs no goroutines, once there is room for its mappings.
pub fn start_thread<T: Send + 'static>(
    builder: std::thread::Builder,
    body: impl FnOnce() -> T + Send + 'static,
) -> io::Result<std::thread::JoinHandle<T>> {
    builder.spawn(prepare_thread(ThreadKind::Service, body)?)
}

/// Makes room for a thread that is about to be started, and wraps its body. Short of mappings, std
/// would start the thread and then abort the process for want of its signal stack.
///
/// The caller must start it at once, and itself. A fork waits for that with a lock held, which the
/// template thread may be waiting for.
pub(super) fn prepare_thread<T>(
    kind: ThreadKind,
    body: impl FnOnce() -> T,
) -> io::Result<impl FnOnce() -> T> {
    let room = (!shim::IS_MODEL).then(|| reserve_for_thread(kind));
    let (share, starting) = room.transpose()?.unzip();
    // Only now: making room takes the lock that a fork holds while it waits.
    Ok(delaying_forks(move || {
        drop(starting);
        let _share = share;
        body()
    }))
}

/// Threads that have yet to map all that they need.
static STARTING: PerProcess<AtomicUsize> = PerProcess::new(AtomicUsize::default);

struct Starting;

impl Drop for Starting {
    fn drop(&mut self) {
        STARTING.fetch_sub(1, Relaxed);
    }
}

fn reserve_for_thread(kind: ThreadKind) -> io::Result<(ThreadShare, Starting)> {
    /// With an arena of the allocator's.
    const MOST_MAPPINGS: usize = 6;
    let no_room = || {
        let message = "the process has too few memory mappings left. Raise vm.max_map_count";
        io::Error::new(io::ErrorKind::OutOfMemory, message)
    };
    let share = ThreadShare::claim(kind).ok_or_else(no_room)?;
    make_room();
    // The budget knows only roughly what others use, so the kernel has the last word.
    let needed = MOST_MAPPINGS + 2 * STARTING.fetch_add(1, Relaxed);
    let starting = Starting;
    if memory::lacks_mappings(needed) {
        mappings::note_exhaustion();
        make_room();
        if memory::lacks_mappings(needed) {
            return Err(no_room());
        }
    }
    share
        .fits(kind)
        .then_some((share, starting))
        .ok_or_else(no_room)
}
