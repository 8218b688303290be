//! Reporting a deadlock, and only a real one. Any other thread could end one, so each test has a
//! process to itself.

use std::thread;
use std::time::Duration;

use gopark::{Chan, go, goroutine, lock_os_thread, select, time};
use gopark_testkit::{isolated, panic_message, runtime};

use crate::support::{assert_mentions, park_for_ever};

const DEADLOCK: &str = "all goroutines are asleep - deadlock!";
/// Long enough for the detector to look more than once.
const A_WHILE: Duration = Duration::from_millis(200);

#[test]
fn the_report_gives_each_goroutines_reason_and_call_site() {
    isolated(|| {
        for procs in [1, 2, 8] {
            let runtime = runtime(procs);
            let line = line!();
            let send = || Chan::new(0).send(1);
            let choose = || select! { recv(Chan::<u8>::new(0)) => {} };
            let report = panic_message(|| {
                runtime.run(move || {
                    go!(choose);
                    goroutine::Builder::new().name("sender").spawn(send).join()
                })
            });
            let sites = [1, 2].map(|below| format!("{}:{}", file!(), line + below));
            assert_mentions(
                &report,
                &[
                    DEADLOCK,
                    "\"sender\"",
                    "[chan send",
                    "[select",
                    "[join",
                    &sites[0],
                    &sites[1],
                ],
            );
            assert_eq!(runtime.run(|| 1), 1);
        }
    });
}

#[test]
fn it_is_found_after_the_last_timer_blocking_call_and_thread_are_gone() {
    isolated(|| {
        let report = panic_message(|| {
            runtime(2).run(|| {
                go!(|| time::sleep(A_WHILE / 4));
                go!(|| thread::sleep(A_WHILE / 4));
                thread::spawn(|| thread::sleep(A_WHILE));
                let _locked = lock_os_thread();
                park_for_ever();
            })
        });
        assert_mentions(&report, &[DEADLOCK]);
    });
}

#[test]
fn plain_threads_and_runtimes_that_are_parked_too_hide_nothing() {
    isolated(|| {
        thread::spawn(park_for_ever);
        let other = runtime(2);
        other.handle().spawn(park_for_ever);
        assert_mentions(
            &panic_message(|| runtime(1).run(park_for_ever)),
            &[DEADLOCK],
        );
    });
}

fn is_woken_by(wake_later: impl FnOnce(Chan<u8>) + Send + 'static) {
    let received = runtime(2).run(|| {
        let channel = Chan::new(0);
        wake_later(channel.clone());
        channel.recv()
    });
    assert_eq!(received, Some(1));
}

#[test]
fn there_is_none_while_a_timer_a_thread_or_a_blocked_goroutine_could_wake_one() {
    isolated(|| {
        is_woken_by(|channel| drop(go!(move || (time::sleep(A_WHILE), channel.send(1)))));
        is_woken_by(|channel| drop(go!(move || (thread::sleep(A_WHILE), channel.send(1)))));
        is_woken_by(|channel| {
            drop(go!(move || (
                gopark::blocking(|| thread::sleep(A_WHILE)),
                channel.send(1)
            )))
        });
        is_woken_by(|channel| {
            drop(thread::spawn(move || {
                (thread::sleep(A_WHILE), channel.send(1))
            }))
        });
    });
}

#[test]
fn there_is_none_while_another_runtime_could_wake_one() {
    isolated(|| {
        let other = runtime(1);
        let handle = other.handle();
        is_woken_by(move |channel| {
            drop(handle.spawn(move || (time::sleep(A_WHILE), channel.send(1))))
        });
    });
}
