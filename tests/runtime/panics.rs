//! Where a goroutine's panic goes.

use std::panic::{AssertUnwindSafe, catch_unwind, panic_any, resume_unwind};
use std::time::Duration;

use gopark::{Chan, OnPanic, Runtime, defer, go, goroutine, time, yield_now};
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
