//! Small instruments that several subjects use.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use gopark::Chan;

/// Counts, and hands out values that count their own drop.
#[derive(Clone, Debug, Default)]
pub struct Tally(Arc<AtomicUsize>);

#[derive(Debug)]
pub struct Counted(Tally);

impl Tally {
    pub fn add(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }

    pub fn on_drop(&self) -> Counted {
        Counted(self.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.add();
    }
}

#[derive(Clone, Debug, Default)]
pub struct Flag(Arc<AtomicBool>);

impl Flag {
    pub fn raise(&self) {
        self.0.store(true, SeqCst);
    }

    pub fn is_raised(&self) -> bool {
        self.0.load(SeqCst)
    }

    /// Waits without a single gopark call.
    pub fn spin(&self) {
        while !self.is_raised() {
            std::hint::spin_loop();
        }
    }
}

/// Keeps the thread busy without a single gopark call.
pub fn compute(duration: Duration) {
    let start = Instant::now();
    while start.elapsed() < duration {}
}

pub fn park_for_ever() {
    Chan::<()>::new(0).recv();
}

/// Not inlined, so that the answer cannot be kept from before a park.
#[inline(never)]
pub fn this_thread() -> ThreadId {
    std::thread::current().id()
}

/// Not inlined, as above.
#[inline(never)]
pub fn is_panicking() -> bool {
    std::thread::panicking()
}

pub fn join_all<T>(handles: impl IntoIterator<Item = gopark::JoinHandle<T>>) -> Vec<T> {
    let handles: Vec<_> = handles.into_iter().collect();
    handles
        .into_iter()
        .map(|handle| handle.join().unwrap())
        .collect()
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is missing from:\n{text}");
    }
}
