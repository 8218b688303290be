//! A waker races with the drop of its waiter's runtime. The waiter is passed over or it runs, and
//! nothing is lost either way.

use std::sync::Arc;

use gopark_runtime::Chan;
use gopark_runtime::plumbing::model::{ModelRuntime, check, set_up, settle};
use gopark_runtime::plumbing::shim;
use gopark_sync::context::Context;
use gopark_sync::{RawMutex, Semaphore};

use crate::support::{Tally, bounds, thread, with};

/// Parks a goroutine in `wait`, and drops its runtime while a thread calls `wake`.
fn race<S: Clone + Send + 'static, T: Send + 'static>(
    shared: &S,
    wait: impl FnOnce(&S) + Send + 'static,
    wake: impl FnOnce(&S) -> T + Send + 'static,
    verify: impl FnOnce(T),
) {
    let runtime = set_up(|| {
        let runtime = ModelRuntime::new(1);
        runtime.spawn(with(shared, wait));
        settle();
        runtime
    });
    let waker = thread(shared, wake);
    runtime.shut_down(|| verify(waker.join()));
}

#[test]
fn a_value_is_received_or_stays_with_its_sender() {
    check(bounds(2, 1), || {
        let shared = (Chan::new(0), Tally::default());
        race(
            &shared,
            |(chan, received)| chan.recv().into_iter().for_each(|()| received.bump()),
            |(chan, _)| chan.try_send(()).is_ok(),
            |sent| assert_eq!(shared.1.get(), usize::from(sent)),
        );
    });
}

#[test]
fn a_sender_whose_thread_stands_still_through_the_drop_loses_no_value() {
    check(bounds(1, 1), || {
        let shared = (Chan::new(0), Tally::default());
        let runtime = set_up(|| {
            let runtime = ModelRuntime::new(1);
            runtime.spawn(with(&shared, |(chan, received)| {
                chan.recv().into_iter().for_each(|()| received.bump());
            }));
            settle();
            runtime
        });
        let main = shim::thread::current();
        let sender = runtime.spawn(with(&shared, move |(chan, _)| {
            main.unpark();
            chan.try_send(()).is_ok()
        }));
        shim::thread::park();
        runtime.abandon_parked();
        runtime.shut_down(|| {
            let sent = sender.join().unwrap();
            assert_eq!(shared.1.get(), usize::from(sent));
        });
    });
}

#[test]
fn a_mutex_ends_up_free_with_nobody_counted_on() {
    check(bounds(2, 1), || {
        let mutex = Arc::new(RawMutex::new());
        mutex.lock();
        race(
            &mutex,
            |mutex| (mutex.lock(), mutex.unlock()).1,
            |mutex| mutex.unlock(),
            |()| {
                // A `WOKEN` that was left behind would let this waiter sleep for ever.
                mutex.lock();
                let later = thread(&mutex, |mutex| mutex.lock());
                settle();
                mutex.unlock();
                later.join();
            },
        );
    });
}

#[test]
fn weight_that_is_granted_comes_back() {
    check(bounds(2, 1), || {
        let semaphore = Arc::new(Semaphore::new(1));
        assert!(semaphore.try_acquire(1));
        race(
            &semaphore,
            |semaphore| drop(semaphore.permit(&Context::background(), 1)),
            |semaphore| semaphore.release(1),
            |()| assert!(semaphore.try_acquire(1)),
        );
    });
}
