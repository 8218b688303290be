//! The shim over loom.
//!
//! Loom's own types will not do as they are. They have no `const` constructors and cannot live in
//! statics or zeroed memory, and loom has no clock. So each type here is plain data that finds its
//! loom object in the [`world`] of the current execution.

mod atomic;
pub(crate) mod deque;
pub mod explorer;
mod lock;
pub mod thread;
mod world;

use std::cell::Cell;
use std::time::{Duration, Instant};

pub use std::sync::atomic::Ordering;

pub use atomic::{
    Atomic, AtomicBool, AtomicI32, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Word,
};
pub use lock::{Condvar, Guard, Lock};

use world::{Link, Mark};

/// Loom never switches threads at a fence, though the order of two fences decides who sees what.
pub fn fence(order: Ordering) {
    static FENCES: Link = Link::new();
    FENCES.follow(|_| Mark::default()).touch();
    loom::sync::atomic::fence(order);
}

/// Does nothing. Loom's would force a switch and hide stale values, which a bounded spin must
/// survive. A loop that waits for another thread has to call [`thread::yield_now`].
pub fn spin_loop() {}

/// Collisions only make a thief patient, which a model's always is.
pub(crate) fn count_collision() {}

pub(crate) fn collisions() -> u64 {
    0
}

/// Each reading moves the clock on, so that a loop which waits for it ends.
pub(crate) fn elapsed(_epoch: &Instant) -> Duration {
    world::with(|world| {
        world.now += world.tick;
        world.now
    })
}

/// Loom replays executions, so they have to be repeatable.
pub(crate) fn fresh_seed() -> u64 {
    world::with(|world| world.current as u64 + 1)
}

/// A number that stands for the address of the calling thread's thread-locals, as the model's
/// threads share the real ones. It is no address at all, so that nothing else is taken for it.
pub fn modelled_thread_local() -> Option<usize> {
    Some(0x7153_7153_7153_0000 + world::with(|world| world.current))
}

/// `thread_local!` for `Cell`s, with one for each thread of the model.
macro_rules! per_thread {
    ($($(#[$attribute:meta])* static $name:ident: Cell<$value:ty> = const $initial:block;)*) => {
        $(
            $(#[$attribute])*
            static $name: $crate::ground::shim::PerThread<$value> = $crate::ground::shim::PerThread(|| $initial);
        )*
    };
}
pub(crate) use per_thread;

pub(crate) struct PerThread<T>(pub(crate) fn() -> Cell<T>);

impl<T: Copy + 'static> PerThread<T> {
    pub(crate) fn get(&'static self) -> T {
        self.with(Cell::get)
    }

    pub(crate) fn set(&'static self, value: T) {
        self.with(|cell| cell.set(value));
    }

    fn with<R>(&'static self, f: impl FnOnce(&Cell<T>) -> R) -> R {
        world::with(|world| {
            let local = world.me().locals.entry(std::ptr::from_ref(self).addr());
            let cell = local.or_insert_with(|| Box::new(self.0()));
            f(cell.downcast_ref().expect("a key has one type"))
        })
    }
}
