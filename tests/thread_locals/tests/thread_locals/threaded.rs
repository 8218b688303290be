//! A threaded runtime needs no promise.
#![forbid(unsafe_code)]

use std::collections::HashSet;
use std::io::Write;
use std::time::Duration;

use gopark::{Chan, Handle, Runtime, go, scope, time, yield_now};
use gopark_testkit::{in_child_with, payload_text, watchdog};
use gopark_thread_locals::this_thread;
use rand::RngExt;

fn threaded(f: fn()) {
    for procs in [1, 2, 8] {
        watchdog(move || {
            Runtime::builder()
                .procs(procs)
                .build_threaded()
                .unwrap()
                .run(f)
        });
    }
}

/// Runs `f` in eight goroutines at once.
fn together<T: Send>(f: impl Fn(u32) -> T + Sync) -> Vec<T> {
    let f = &f;
    scope(|s| {
        let handles: Vec<_> = (0..8).map(|id| s.spawn(move || f(id))).collect();
        handles.into_iter().map(|one| one.join().unwrap()).collect()
    })
}

fn park_in_every_way() {
    yield_now();
    time::sleep(Duration::from_micros(50));
    gopark::blocking(yield_now);
    go!(|| ()).join().unwrap();
}

#[test]
fn each_goroutine_has_a_thread_to_itself() {
    threaded(|| {
        let all_started = gopark::sync::WaitGroup::new();
        all_started.add(8);
        let threads = together(|_| {
            let thread = this_thread();
            all_started.done();
            all_started.wait();
            park_in_every_way();
            assert_eq!(this_thread(), thread);
            thread
        });
        assert_eq!(HashSet::<_>::from_iter(threads).len(), 8);
        assert_eq!(Handle::current().stats().migrations, 0);
    });
}

#[test]
fn a_generator_may_be_held_across_parks() {
    threaded(|| {
        let numbers = together(|_| {
            let mut rng = rand::rng();
            [(); 20].map(|()| (park_in_every_way(), rng.random::<u128>()).1)
        });
        assert_eq!(HashSet::<_>::from_iter(numbers.concat()).len(), 8 * 20);
    });
}

#[test]
fn reentrant_locks_exclude_other_goroutines() {
    threaded(|| {
        let lock = parking_lot::ReentrantMutex::new(std::cell::Cell::new(0));
        together(|id| {
            let (mut out, owner) = (std::io::stdout().lock(), lock.lock());
            owner.set(id);
            park_in_every_way();
            assert_eq!(lock.lock().get(), id);
            out.flush().unwrap();
        });
    });
}

#[test]
fn scoped_thread_locals_are_each_goroutines_own() {
    scoped_tls::scoped_thread_local!(static NAME: String);
    threaded(|| {
        together(|id| {
            NAME.set(&id.to_string(), || {
                park_in_every_way();
                NAME.with(|name| assert_eq!(*name, id.to_string()));
            });
            assert!(!NAME.is_set());
        });
    });
}

#[test]
fn a_goroutine_may_receive_inside_a_scope_of_threads() {
    threaded(|| {
        together(|id| {
            let numbers = Chan::new(0);
            std::thread::scope(|threads| {
                threads.spawn(|| {
                    (
                        numbers.send(id),
                        std::thread::sleep(Duration::from_millis(1)),
                    )
                });
                assert_eq!(numbers.recv(), Some(id));
            });
        });
    });
}

#[test]
fn a_goroutine_that_gets_no_thread_fails_and_the_rest_go_on() {
    let builder = Runtime::builder().procs(2).max_threads(10);
    watchdog(|| {
        builder.build_threaded().unwrap().run(|| {
            let gate = Chan::<()>::new(0);
            let all: Vec<_> = (0..30).map(|_| go!([gate] move || gate.recv())).collect();
            gopark_testkit::wait_until(|| all.iter().filter(|one| one.is_finished()).count() == 21);
            gate.close();
            for payload in all.into_iter().filter_map(|one| one.join().err()) {
                let message = payload_text(payload);
                assert!(message.contains("out of threads") && message.contains("max_threads"));
            }
            gopark_testkit::wait_until(|| go!(|| ()).join().is_ok());
        });
    });
}

#[test]
fn the_closures_of_goroutines_that_get_no_thread_may_park_as_they_are_dropped() {
    struct Done(Chan<()>);
    impl Drop for Done {
        fn drop(&mut self) {
            self.0.send(());
        }
    }
    let builder = Runtime::builder().procs(2).max_threads(4);
    watchdog(|| {
        builder.build_threaded().unwrap().run(|| {
            let done = Chan::new(0);
            for _ in 0..32 {
                let guard = Done(done.clone());
                std::mem::forget(go!(drop(guard)));
            }
            time::sleep(Duration::from_millis(100));
            assert_eq!(done.iter().take(32).count(), 32);
        });
    });
}

#[test]
fn the_environment_makes_any_runtime_threaded() {
    let on = in_child_with(&[("GOPARK_THREADED", "1")], || {
        gopark_testkit::run_serial(|| assert_ne!(go!(this_thread).join().unwrap(), this_thread()));
    });
    let bad = in_child_with(&[("GOPARK_THREADED", "yes")], || {
        drop(gopark_testkit::runtime(1))
    });
    on.assert_success();
    assert!(bad.stderr.contains("GOPARK_THREADED=\\\"yes"), "{bad:?}");
}
