//! A goroutine's end meets its joiner: one wake-up, and one owner for the result.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};

use gopark_runtime::JoinHandle;
use gopark_runtime::plumbing::model::{ModelRuntime, check, set_up, settle};
use gopark_runtime::plumbing::shim::thread;

use crate::support::{Plain, Tally, bounds, with};

#[test]
fn a_thread_joins_a_goroutine() {
    check(bounds(2, 2), || {
        let (runtime, work) = (ModelRuntime::new(1), Plain::default());
        runtime.spawn(with(&work, Plain::bump)).join().unwrap();
        assert_eq!(work.get(), 1);
    });
}

#[test]
fn a_goroutine_joins_one_that_ends_on_another_thread() {
    check(bounds(1, 1), || {
        let (runtime, joined, work) = (ModelRuntime::new(2), Tally::default(), Plain::default());
        // The child holds its thread until its parent, on the other one, is about to join it.
        let child_thread = Arc::new(OnceLock::new());
        set_up(|| {
            let child = runtime.spawn(with(&(child_thread.clone(), work.clone()), |(me, work)| {
                me.get_or_init(thread::current);
                thread::park();
                work.bump();
            }));
            settle();
            runtime.spawn(with(&joined, move |joined| {
                child_thread.get().unwrap().unpark();
                child.join().unwrap();
                assert_eq!(work.get(), 1);
                joined.bump();
            }));
        });
        assert_eq!(joined.settled(), 1);
    });
}

#[test]
fn the_result_of_a_goroutine_that_is_detached_as_it_ends_is_dropped_once() {
    struct Outcome(Plain, Tally);
    impl Drop for Outcome {
        fn drop(&mut self) {
            self.0.bump();
            self.1.bump();
        }
    }
    check(bounds(2, 2), || {
        let (runtime, drops) = (ModelRuntime::new(1), Tally::default());
        drop(runtime.spawn(with(&drops, |drops| {
            let contents = Plain::default();
            contents.bump();
            Outcome(contents, drops.clone())
        })));
        assert_eq!(drops.settled(), 1);
    });
}

/// Waking it reads what was written when it was made.
struct Task(Plain, Tally);

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        assert_eq!(self.0.get(), 1);
        self.1.bump();
    }
}

/// Polls with a new waker. Returns the count of its wake-ups if the goroutine had not ended.
fn poll(handle: &mut JoinHandle<()>) -> Option<Tally> {
    let (contents, wakes) = (Plain::default(), Tally::default());
    contents.bump();
    let waker = Waker::from(Arc::new(Task(contents, wakes.clone())));
    let polled = Pin::new(handle).poll(&mut Context::from_waker(&waker));
    matches!(polled, Poll::Pending).then_some(wakes)
}

#[test]
fn the_waker_of_the_last_poll_is_woken() {
    check(bounds(2, 2), || {
        let runtime = ModelRuntime::new(1);
        let mut handle = runtime.spawn(|| ());
        if let Some(first) = poll(&mut handle)
            && let Some(second) = poll(&mut handle)
        {
            settle();
            assert_eq!((first.get(), second.get()), (0, 1));
        }
        settle();
    });
}
