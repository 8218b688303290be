//! What a failing bubble says.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use gopark::net::TcpListener;
use gopark::sync::{Mutex, Pool};
use gopark::time::{self, Ticker};
use gopark::{Chan, defer, go, goroutine, synctest};
use gopark_testkit::{in_child_with, panic_message};

use crate::{HOUR, explore, failure, run};

/// Asserts that a report has the goroutine with this state, wait site and spawn site.
#[track_caller]
fn assert_lists(report: &str, state: &str, wait_line: u32, spawn_line: u32) {
    let wanted = [
        format!("[{state}]"),
        format!("at {}:{wait_line}:", file!()),
        format!("spawned at {}:{spawn_line}:", file!()),
    ];
    let is_it = |entry: &str| wanted.iter().all(|part| entry.contains(part));
    assert!(report.split("\n\n").any(is_it), "{wanted:?} in\n{report}");
}

#[test]
fn a_deadlock_lists_where_each_goroutine_waits_and_was_spawned() {
    let line = line!();
    let report = failure(|| {
        let (mutex, never) = (Arc::new(Mutex::new(())), Chan::<()>::new(0));
        let _held = mutex.lock();
        go!([mutex] move || {
            drop(mutex.lock());
        });
        goroutine::Builder::new().name("idle").spawn(move || {
            never.recv();
        });
        drop(mutex.lock());
    });
    assert!(report.contains("all goroutines are asleep - deadlock!"));
    assert_lists(&report, "sync.Mutex.Lock", line + 5, line + 4);
    assert_lists(&report, "chan receive", line + 8, line + 7);
    assert!(report.contains("\"main\" [sync.Mutex.Lock]") && report.contains("\"idle\""));
}

#[test]
fn timers_that_can_wake_nobody_hide_no_deadlock() {
    let report = failure(|| {
        let (_unread, pool) = (Ticker::new(HOUR), Pool::new(|| 0));
        pool.put(1);
        go!(|| time::sleep(Duration::MAX));
        Chan::new(0).send(());
    });
    assert!(report.contains("deadlock!"), "{report}");
}

#[test]
fn a_leak_lists_the_goroutines_that_are_left_and_no_other() {
    let line = line!();
    let report = failure(|| {
        go!(|| {
            Chan::new(0).send(());
        });
        go!(|| {
            time::sleep(HOUR);
        });
        go!(|| ());
    });
    assert!(report.contains("goroutine leak"), "{report}");
    assert_lists(&report, "chan send", line + 3, line + 2);
    assert_lists(&report, "sleep", line + 6, line + 5);
    assert_eq!(report.matches("spawned at").count(), 2, "{report}");
}

#[test]
fn a_goroutine_that_is_only_asleep_is_told_from_a_leak() {
    let report = failure(|| drop(go!(|| time::sleep(HOUR))));
    for part in ["goroutine 2 is still asleep", "join it", "due in 3600s"] {
        assert!(report.contains(part), "{report}");
    }
    assert!(!report.contains("goroutine leak"), "{report}");

    let waits_for_sleeper = failure(|| drop(go!(|| go!(|| time::sleep(HOUR)).join().unwrap())));
    assert!(waits_for_sleeper.contains("goroutine 3 is only asleep"));
    let waits_for_timer = failure(|| drop(go!(|| time::after(HOUR).recv())));
    assert!(waits_for_timer.contains("A timer is pending"));
    let for_ever = failure(|| drop(go!(|| time::sleep(Duration::MAX))));
    assert!(for_ever.contains("goroutine leak") && !for_ever.contains(" asleep"));
}

#[test]
fn goroutines_that_settle_after_the_return_are_no_leak() {
    let results = Chan::new(1);
    let sender = results.sender();
    run(move || {
        let relay = Chan::new(0);
        go!([relay] move || sender.send(relay.recv()));
        go!(move || relay.send(7));
    });
    assert_eq!(results.try_recv(), Ok(Some(7)));
}

#[test]
fn a_panic_that_nobody_joins_fails_the_test_even_after_the_return() {
    let message = failure(|| drop(go!(|| panic!("late"))));
    assert_eq!(message, "late");
}

#[test]
fn a_panic_is_reported_rather_than_the_deadlock_that_it_causes() {
    let message = failure(|| {
        let reply = Chan::<()>::new(0);
        go!(|| panic!("no reply"));
        reply.recv();
    });
    assert_eq!(message, "no reply");
}

#[test]
fn a_joined_panic_does_not_fail_the_test() {
    assert!(run(|| go!(|| panic!("expected")).join().is_err()));
}

#[test]
fn a_goroutine_abandoned_while_unwinding_spoils_no_later_test() {
    let report = failure(|| {
        defer!(Chan::new(0).send(()));
        panic!("stuck on the way out");
    });
    assert!(report.contains("deadlock!"), "{report}");
    assert!(!run(std::thread::panicking));
}

#[test]
fn a_leaked_waiter_is_passed_over_even_if_the_value_panics_in_its_drop() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("bomb");
        }
    }
    let outside = Chan::new(1);
    let inside = outside.receiver();
    let test = move || {
        go!(move || inside.recv());
        Bomb
    };
    assert_eq!(panic_message(|| run(test)), "bomb");
    outside.send(1);
    assert_eq!(outside.try_recv(), Ok(1));
}

#[test]
fn real_io_is_refused_by_name() {
    let message = failure(|| drop(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))));
    assert!(message.contains("real I/O inside synctest"), "{message}");
}

#[test]
fn wait_names_its_misuse() {
    assert!(panic_message(synctest::wait).contains("outside a bubble"));
    let twice = failure(|| {
        go!(synctest::wait);
        synctest::wait();
    });
    assert!(twice.contains("already in progress"), "{twice}");
}

#[test]
fn exploring_no_seeds_is_an_error() {
    assert!(panic_message(|| explore(0, || ())).contains("0 seeds"));
}

#[test]
fn a_bad_seed_is_an_error_that_names_the_variable() {
    let outcome = in_child_with(&[("GOPARK_SEED", "lucky")], || synctest::run(|| ()));
    assert!(!outcome.status.success());
    assert!(
        outcome
            .stderr
            .contains("GOPARK_SEED=\"lucky\" is not valid")
    );
}

#[test]
fn a_bubble_that_is_stuck_tells_its_seed_and_goes_on() {
    use std::io::{BufRead, BufReader, pipe};
    use std::os::fd::AsRawFd;

    let outcome = in_child_with(&[("GOPARK_SEED", "17")], || {
        let (stderr, writer) = pipe().unwrap();
        // SAFETY: both descriptors are open, and this process is the test's alone.
        assert!(unsafe { libc::dup2(writer.as_raw_fd(), libc::STDERR_FILENO) } >= 0);
        let read_a_line = || BufReader::new(stderr).lines().next().unwrap().unwrap();
        println!("{}", synctest::run(read_a_line));
    });
    outcome.assert_success();
    let notice = outcome.stdout;
    assert!(notice.contains(&format!("the test at {}:", file!())));
    assert!(notice.contains("still running") && notice.contains("GOPARK_SEED=17."));
}
