//! As much of `std::thread` as protocol code uses.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use super::AtomicBool;
use super::world::{self, Sleep, ThreadState, step};

/// In words. Loom's default leaves no room to report a panic.
const STACK_SIZE: usize = 32 << 10;

/// Starts threads.
#[derive(Debug, Default)]
pub struct Builder;

#[expect(missing_docs, reason = "they are std's")]
impl Builder {
    pub fn new() -> Self {
        Self
    }

    pub fn name(self, _name: String) -> Self {
        self
    }

    pub fn stack_size(self, _bytes: usize) -> Self {
        self
    }

    pub fn spawn<T: Send + 'static>(
        self,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<JoinHandle<T>> {
        let id = world::with(|world| {
            world.threads.push(ThreadState::default());
            world.threads.len() - 1
        });
        let body = move || {
            world::with(|world| world.current = id);
            let result = f();
            world::with(|world| {
                world.me().ended = true;
                world.note_rest();
            });
            result
        };
        let builder = loom::thread::Builder::new().stack_size(STACK_SIZE);
        builder.spawn(body).map(JoinHandle)
    }
}

/// The right to wait for a thread.
#[derive(Debug)]
pub struct JoinHandle<T>(loom::thread::JoinHandle<T>);

impl<T> JoinHandle<T> {
    /// Waits for the thread to end.
    pub fn join(self) -> std::thread::Result<T> {
        step(|| self.0.join())
    }
}

/// A handle to unpark a thread by.
#[derive(Clone, Debug)]
pub struct Thread {
    id: usize,
    token: Arc<AtomicBool>,
}

impl Thread {
    /// Ends the thread's current `park`, or else its next.
    pub fn unpark(&self) {
        self.token.swap(true, Release);
        world::with(|world| world.wake(|id, sleep| id == self.id && sleep == Sleep::Park));
    }
}

/// The calling thread.
pub fn current() -> Thread {
    world::with(|world| Thread {
        id: world.current,
        token: Arc::clone(&world.me().token),
    })
}

/// Sleeps until the thread is unparked. Loom's own `park` loses its token to a mutex.
pub fn park() {
    let token = current().token;
    while !token.swap(false, Acquire) {
        world::sleep(Sleep::Park);
    }
}

/// Returns early, as it may.
pub fn park_timeout(_timeout: Duration) {
    yield_now();
}

/// Lets another thread run.
pub fn yield_now() {
    step(loom::thread::yield_now);
}

/// A short nap: others run, and the clock moves on.
pub fn sleep(duration: Duration) {
    world::with(|world| world.now += duration);
    yield_now();
}
