//! Where a goroutine's panic goes.

use std::panic::{AssertUnwindSafe, catch_unwind, panic_any, resume_unwind};
use std::time::Duration;

use gopark::{Chan, OnPanic, Runtime, defer, go, goroutine, scope, synctest, time, yield_now};
use gopark_testkit::{
    build, in_child, on_procs, panic_message, payload_text, run, runtime, wait_until, watchdog,
};

use crate::support::{Flag, assert_mentions, is_panicking, join_all, park_for_ever, this_thread};

#[test]
fn join_returns_the_panic_and_the_rest_go_on() {
    on_procs(|| {
        let payload = go!(|| panic_any(42_u8)).join().unwrap_err();
        assert_eq!(payload.downcast_ref(), Some(&42_u8));
        assert_eq!(go!(|| 1).join().unwrap(), 1);
    });
}

#[test]
fn a_panic_of_main_leaves_the_runtime_usable() {
    watchdog(|| {
        let runtime = runtime(2);
        assert_eq!(panic_message(|| runtime.run(|| panic!("main"))), "main");
        assert_eq!(runtime.run(|| 1), 1);
    });
}

#[test]
fn a_panic_that_nobody_joins_ends_run_with_its_payload() {
    let mains: [fn(); 2] = [
        || time::sleep(Duration::MAX),
        || std::thread::sleep(Duration::from_secs(600)),
    ];
    for main in mains {
        let payload = watchdog(move || {
            let runtime = runtime(2);
            catch_unwind(|| runtime.run(move || (drop(go!(|| panic_any(7_u8))), main())))
                .unwrap_err()
        });
        assert_eq!(payload.downcast_ref(), Some(&7_u8));
    }
}

#[test]
fn dropping_the_handle_of_a_panicked_goroutine_ends_run() {
    let message = panic_message(|| {
        run(1, || {
            let failed = go!(|| panic!("unseen"));
            wait_until(|| failed.is_finished());
        });
    });
    assert_eq!(message, "unseen");
}

#[test]
fn the_log_policy_reports_the_goroutine_and_goes_on() {
    let line = line!() + 4;
    let outcome = in_child(|| {
        build(Runtime::builder().procs(1).on_panic(OnPanic::Log)).run(|| {
            let builder = goroutine::Builder::new().name("han\"dler");
            let failed = builder.spawn(|| panic!("bad request"));
            wait_until(|| failed.is_finished());
            drop(failed);
            println!("went on");
        });
    });
    outcome.assert_success();
    assert_mentions(&outcome.stdout, &["went on"]);
    let site = format!("spawned at {}:{line}", file!());
    assert_mentions(
        &outcome.stderr,
        &[
            r#"goroutine 2 "han\"dler""#,
            &site,
            "nobody joined it: bad request",
        ],
    );
}

#[test]
fn a_panic_in_the_drop_of_an_unclaimed_result_is_not_lost() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("unclaimed");
        }
    }
    let message =
        panic_message(|| gopark_testkit::run_serial(|| (drop(go!(|| Bomb)), park_for_ever())));
    assert_eq!(message, "unclaimed");
}

#[test]
fn goroutines_that_park_while_unwinding_are_seen_by_no_other() {
    let (held, release) = (Chan::new(0), Chan::<()>::new(0));
    let mid_unwind = std::thread::spawn({
        let (held, release) = (held.clone(), release.clone());
        move || {
            defer!(held.send(()); release.recv());
            resume_unwind(Box::new(()));
        }
    });
    held.recv();
    on_procs(|| {
        let stop = Flag::default();
        let watch = |_| {
            go!([stop] move || while !stop.is_raised() {
                assert!(!is_panicking());
                time::sleep(Duration::from_micros(20));
            })
        };
        let bystanders: Vec<_> = (0..20).map(watch).collect();
        let unwind = || {
            let (before, after) = (std::cell::Cell::new(None), std::cell::Cell::new(None));
            let caught = catch_unwind(AssertUnwindSafe(|| {
                defer! {
                    before.set(Some(this_thread()));
                    time::sleep(Duration::from_micros(200));
                    yield_now();
                    after.set(is_panicking().then(this_thread));
                }
                resume_unwind(Box::new("unwinding"));
            }));
            assert_eq!(payload_text(caught.unwrap_err()), "unwinding");
            assert_eq!(before, after);
            yield_now();
            assert!(!is_panicking());
        };
        join_all((0..50).map(|_| go!(unwind)));
        stop.raise();
        join_all(bystanders);
    });
    release.close();
    mid_unwind.join().unwrap_err();
}

/// Closes `unwinding` as it unwinds, and then takes its time.
fn fail_slowly(unwinding: &Chan<()>) {
    defer!(unwinding.close(); std::thread::sleep(Duration::from_millis(20)));
    panic!("late");
}

/// A main that ends as soon as what `start` started has closed the channel.
fn main_of(start: fn(Chan<()>)) -> impl FnOnce() + Send {
    move || {
        let signal = Chan::new(0);
        start(signal.clone());
        signal.recv();
    }
}

#[test]
fn a_panic_that_began_before_main_ended_fails_the_run() {
    let starts: [fn(Chan<()>); 7] = [
        |signal| drop(go!(move || fail_slowly(&signal))),
        // It calls no panic hook, and its destructor parks.
        |signal| {
            go!(move || {
                defer!(signal.close(); time::sleep(Duration::from_millis(20)));
                resume_unwind(Box::new("late"));
            });
        },
        // Its handle is dropped after main has ended.
        |signal| {
            let failed = go!(|| panic!("late"));
            go!(move || {
                wait_until(|| failed.is_finished());
                signal.close();
                time::sleep(Duration::from_millis(20));
            });
        },
        |signal| {
            drop(time::after_func(Duration::ZERO, move || {
                fail_slowly(&signal)
            }))
        },
        |signal| drop(go!(move || scope(|_| fail_slowly(&signal)))),
        |signal| {
            drop(go!(move || scope(|s| drop(
                s.spawn(|| fail_slowly(&signal))
            ))))
        },
        |signal| {
            struct Bomb(Chan<()>);
            impl Drop for Bomb {
                fn drop(&mut self) {
                    fail_slowly(&self.0);
                }
            }
            let detached = Chan::<()>::new(0);
            drop(go!([detached] move || (detached.recv(), Bomb(signal))));
            detached.close();
        },
    ];
    for start in starts {
        for procs in [1, 2, 8] {
            assert_mentions(&panic_message(|| run(procs, main_of(start))), &["late"]);
        }
        watchdog(move || panic_message(|| synctest::run(main_of(start))));
    }
}

#[test]
fn a_goroutine_that_is_stuck_as_it_unwinds_fails_the_run_by_name() {
    let start = |signal: Chan<()>| {
        goroutine::Builder::new().name("stuck").spawn(move || {
            defer!(signal.close(); park_for_ever());
            panic!("never through");
        });
    };
    let message = panic_message(|| run(2, main_of(start)));
    assert_mentions(&message, &["\"stuck\"", "panicked", "still unwinding"]);
}

#[test]
fn a_panic_that_is_caught_or_joined_after_main_ended_does_not_fail_the_run() {
    let starts: [fn(Chan<()>); 2] = [
        |signal| {
            drop(go!(move || (
                catch_unwind(|| fail_slowly(&signal)),
                park_for_ever()
            )))
        },
        |signal| drop(go!(|| go!(move || fail_slowly(&signal)).join().is_err())),
    ];
    for start in starts {
        run(2, main_of(start));
    }
    let kept = run(2, || {
        let signal = Chan::new(0);
        (go!([signal] move || fail_slowly(&signal)), signal.recv()).0
    });
    assert_eq!(payload_text(kept.join().unwrap_err()), "late");
}

#[test]
fn the_log_policy_reports_a_panic_that_main_did_not_wait_for() {
    let outcome = in_child(|| {
        let runtime = build(Runtime::builder().procs(2).on_panic(OnPanic::Log));
        runtime.run(main_of(|signal| drop(go!(move || fail_slowly(&signal)))));
        std::process::exit(0);
    });
    outcome.assert_success();
    assert_mentions(&outcome.stderr, &["nobody joined it: late"]);
}

/// Two tests for the one below to run.
mod sharing_a_runtime {
    static RUNTIME: std::sync::LazyLock<gopark::Runtime> =
        std::sync::LazyLock::new(|| gopark_testkit::runtime(1));

    #[test]
    fn first() {
        assert_eq!(RUNTIME.run(|| 1), 1);
    }

    #[test]
    fn second() {
        let fails = std::env::var_os("GOPARK_TEST_FAIL").is_some();
        RUNTIME.run(move || assert!(!fails, "the second test's message"));
    }
}

#[test]
fn the_second_test_on_a_shared_runtime_shows_its_message() {
    let mut tests = std::process::Command::new(std::env::current_exe().unwrap());
    tests.args(["sharing_a_runtime::", "--test-threads=1"]);
    tests
        .env("GOPARK_TEST_FAIL", "1")
        .env_remove("RUST_TEST_NOCAPTURE");
    let shown = gopark_testkit::Outcome::of(&mut tests).stdout;
    assert_mentions(&shown, &["1 passed; 1 failed", "the second test's message"]);
}

#[test]
fn a_scoped_panic_ends_run_if_its_handle_is_dropped_after_it() {
    let (dropped, gate) = (Chan::<()>::new(0), Chan::<()>::new(0));
    let main = {
        let (dropped, gate) = (dropped.clone(), gate.clone());
        move || {
            go!([dropped] move || scope(|s| {
                s.spawn(|| gate.recv());
                let failed = s.spawn(|| panic!("boom"));
                wait_until(|| failed.is_finished());
                drop(failed);
                dropped.close();
            }));
            dropped.recv();
        }
    };
    // The runtime cannot tell that the scope will go on.
    std::thread::spawn(move || {
        dropped.recv();
        std::thread::sleep(Duration::from_millis(100));
        gate.close();
    });
    let message = watchdog(|| panic_message(|| runtime(2).run(main)));
    assert_mentions(&message, &["panicked"]);
}
