//! Reporting a deadlock, and only a real one. Any other thread could end one, so each test has a
//! process to itself.

use std::thread;
use std::time::Duration;

use gopark::context::Context;
use gopark::sync::Semaphore;
use gopark::time::{Ticker, Timer};
use gopark::{Chan, go, goroutine, lock_os_thread, select, time};
use gopark_testkit::{isolated, panic_message, runtime, wait_parked};

use crate::support::{assert_mentions, park_for_ever};

const DEADLOCK: &str = "all goroutines are asleep - deadlock!";
/// Long enough for the detector to look more than once.
const A_WHILE: Duration = Duration::from_millis(200);
const HOUR: Duration = Duration::from_secs(3600);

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

/// Timers of every kind, more than are asked at once. Some have been waited on, but none still is.
fn unawaited_timers() -> impl Send {
    let (timer, ticker) = (Timer::new(HOUR), Ticker::new(HOUR));
    let (ctx, _) = Context::background().with_timeout(HOUR);
    let (child, _) = ctx.with_cancel();
    select! {
        recv(timer.chan()) => unreachable!(),
        recv(ticker.chan()) => unreachable!(),
        recv(child.done()) => unreachable!(),
        recv(time::after(A_WHILE / 100)) => {}
    }
    assert!(child.after_func(|| ()).stop());
    let many = Vec::from_iter((0..200).map(|_| time::after(HOUR)));
    (timer, ticker, child, many)
}

#[test]
fn timers_that_nobody_waits_on_hide_nothing() {
    isolated(|| {
        let _of_a_plain_thread = unawaited_timers();
        let other = runtime(1);
        let _of_another_runtime = other.run(unawaited_timers);
        for procs in [1, 2, 8] {
            let stuck = || (unawaited_timers(), park_for_ever());
            assert_mentions(&panic_message(|| runtime(procs).run(stuck)), &[DEADLOCK]);
        }
    });
}

#[test]
fn timers_that_only_a_dropped_runtime_waited_on_hide_nothing() {
    isolated(|| {
        let (ctx, _) = Context::background().with_timeout(HOUR);
        runtime(2).run(move || {
            go!(|| time::after(HOUR).recv());
            go!([ctx] move || select! { recv(ctx.done()) => {} recv(time::after(HOUR)) => {} });
            go!([ctx] move || Semaphore::new(0).acquire(&ctx, 1));
            ctx.after_func(|| ());
            wait_parked(3);
        });
        let report = panic_message(|| runtime(1).run(park_for_ever));
        assert_mentions(&report, &[DEADLOCK]);
    });
}

#[test]
fn it_is_found_after_a_plain_thread_has_stopped_the_last_timer() {
    isolated(|| {
        let report = panic_message(|| {
            runtime(1).run(|| {
                let timer = time::after_func(HOUR, || ());
                thread::spawn(move || (thread::sleep(A_WHILE / 2), timer.stop()));
                park_for_ever();
            })
        });
        assert_mentions(&report, &[DEADLOCK]);
    });
}

/// Long enough for the detector to look once.
const BRIEFLY: Duration = Duration::from_millis(50);

fn grandchild_of_a_timeout() -> Context {
    let (ctx, _) = Context::background().with_timeout(BRIEFLY);
    ctx.with_cancel().0.with_timeout(HOUR).0
}

#[test]
fn there_is_none_while_anyone_waits_on_a_timer_or_a_context() {
    let waits: [fn(); 5] = [
        || _ = Ticker::new(BRIEFLY).chan().recv(),
        || select! { recv(Chan::<u8>::new(0)) => {} recv(time::after(BRIEFLY)) => {} },
        || _ = grandchild_of_a_timeout().done().recv(),
        || _ = Semaphore::new(0).acquire(&grandchild_of_a_timeout(), 1),
        || {
            let _due_sooner = Vec::from_iter((0..200).map(|_| time::after(BRIEFLY)));
            time::after(BRIEFLY).recv();
        },
    ];
    isolated(|| {
        let other = runtime(1);
        for wait in waits {
            let waiter = move |channel: Chan<u8>| move || (wait(), channel.send(1));
            let handle = other.handle();
            is_woken_by(move |channel| drop(gopark::spawn(waiter(channel))));
            is_woken_by(move |channel| drop(handle.spawn(waiter(channel))));
            is_woken_by(move |channel| drop(thread::spawn(waiter(channel))));
        }
    });
}

#[test]
fn there_is_none_while_a_function_is_set_to_run() {
    let setters: [fn(Chan<u8>); 2] = [
        |channel| drop(time::after_func(BRIEFLY, move || channel.send(1))),
        |channel| drop(grandchild_of_a_timeout().after_func(move || channel.send(1))),
    ];
    isolated(|| {
        for set in setters {
            is_woken_by(set);
            is_woken_by(move |channel| drop(thread::spawn(move || set(channel))));
        }
    });
}

#[test]
fn threads_that_stay_with_abandoned_goroutines_hide_nothing() {
    isolated(|| {
        panic_message(|| gopark::synctest::run(park_for_ever));
        for _ in 0..2 {
            let stuck = || (gopark::lock_os_thread(), park_for_ever()).1;
            assert_mentions(&panic_message(|| runtime(1).run(stuck)), &[DEADLOCK]);
        }
    });
}

#[test]
fn a_thread_that_ended_with_its_goroutine_hides_nothing() {
    isolated(|| {
        let stuck = || (go!(|| std::mem::forget(lock_os_thread())), park_for_ever());
        assert_mentions(&panic_message(|| runtime(1).run(stuck)), &[DEADLOCK]);
    });
}
