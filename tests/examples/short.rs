//! The examples that each show one idiom.

use crate::{lines_of, number_in};

#[test]
fn one_broadcast_wakes_every_reader() {
    let mut lines = lines_of("cond_broadcast", &[]);
    lines[4..].sort();
    let expected = [
        "reader 1 waits",
        "reader 2 waits",
        "reader 3 waits",
        "writer broadcasts",
        "reader 1 reads: the build is green",
        "reader 2 reads: the build is green",
        "reader 3 reads: the build is green",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn readers_follow_a_reloaded_configuration() {
    let expected = [
        "RwMutex: serving /v100",
        "atomic::Value: serving /v100",
        "atomic::Value: a slow reader still has /v0",
    ];
    assert_eq!(lines_of("config", &[]), expected);
}

#[test]
fn setting_up_happens_once_and_first() {
    let mut lines = lines_of("once", &[]);
    lines[2..].sort();
    let expected = [
        "logging is set up",
        "connecting",
        "worker 1 uses connection 1",
        "worker 2 uses connection 1",
        "worker 3 uses connection 1",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn requests_share_a_few_buffers() {
    let lines = lines_of("pooled_buffers", &[("GOPARK_PROCS", "2")]);
    assert_eq!(lines[0], "10000 requests wrote 100000 bytes");
    assert!((1..100).contains(&number_in(&lines[1])), "{lines:?}");
}

#[test]
fn only_the_slow_request_times_out() {
    let expected = [
        "fast backend: 200 OK",
        "slow backend: context deadline exceeded",
    ];
    assert_eq!(lines_of("request_timeout", &[]), expected);
}

#[test]
fn room_for_one_value_ends_the_leak() {
    let lines = lines_of("goroutine_leak", &[]);
    assert_eq!(lines.len(), 3, "{lines:?}");
    assert_eq!(lines[0], "capacity 0: 5 timeouts, 5 goroutines leaked");
    assert!(lines[1].contains("chan send") && lines[1].contains("goroutine_leak.rs:"));
    assert_eq!(lines[2], "capacity 1: 5 timeouts, 0 goroutines leaked");
}

#[test]
fn the_first_error_stops_the_workers() {
    let expected = [
        "total: 100",
        r#"stopped at "twenty": invalid digit found in string"#,
    ];
    assert_eq!(lines_of("worker_pool", &[]), expected);
}

#[test]
fn a_mutex_enters_starvation_mode_and_leaves_it() {
    let lines = lines_of("starvation", &[]);
    let expected = [
        "normal mode:     RawMutex { locked: true, starving: false, waiters: 0 }",
        "starvation mode: RawMutex { locked: true, starving: true, waiters: 1 }",
        "normal again:    RawMutex { locked: true, starving: false, waiters: 0 }",
    ];
    assert_eq!(lines[..3], expected);
    assert!(number_in(&lines[3]) >= 1000, "{lines:?}");
}
