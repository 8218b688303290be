//! A descriptor's wait states: whatever ends a wait reaches a goroutine that is about to park.
//!
//! The system calls are real, on a pipe. The model plays the poller, and reports each edge itself.

use std::io::{self, ErrorKind, PipeWriter, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use gopark_net::{Pollable, is_closed};
use gopark_runtime::plumbing::model::{ModelRuntime, check, pass_time, set_up, settle};
use gopark_runtime::plumbing::nanotime;
use gopark_runtime::plumbing::poller::Readiness;

use crate::support::{Tally, bounds, warm_runtime, with};

const HOUR: Duration = Duration::from_secs(3600);
const READABLE: Readiness = Readiness {
    read: true,
    write: false,
    hangup: false,
};

fn pipe() -> (Arc<Pollable>, PipeWriter) {
    let (reader, writer) = io::pipe().unwrap();
    (Arc::new(Pollable::new(reader).unwrap()), writer)
}

/// Starts a goroutine that reads a byte, and is counted once the result is as `expected`.
fn read(
    runtime: &ModelRuntime,
    (pipe, done): (&Arc<Pollable>, &Tally),
    expected: fn(io::Result<usize>) -> bool,
) {
    let done = done.task();
    runtime.spawn(with(pipe, move |pipe| {
        assert!(expected((&**pipe).read(&mut [0])));
        done();
    }));
}

fn is_a_byte(result: io::Result<usize>) -> bool {
    result.is_ok_and(|count| count == 1)
}

fn is_a_timeout(result: io::Result<usize>) -> bool {
    result.is_err_and(|error| error.kind() == ErrorKind::TimedOut)
}

fn set_deadline(pipe: &Pollable, after: Duration) {
    let deadline = nanotime().after(after).to_instant();
    pipe.set_read_deadline(Some(deadline)).unwrap();
}

#[test]
fn an_edge_meets_a_reader_that_found_nothing() {
    check(bounds(3, 2), || {
        let (runtime, (pipe, mut writer), done) = (ModelRuntime::new(1), pipe(), Tally::default());
        read(&runtime, (&pipe, &done), is_a_byte);
        // Loom cannot see the write, so it needs a step before it at which to switch.
        pipe.report(READABLE);
        writer.write_all(&[0]).unwrap();
        pipe.report(READABLE);
        assert_eq!(done.settled(), 1);
    });
}

#[test]
fn one_edge_serves_a_parked_reader_and_an_arriving_one() {
    check(bounds(1, 1), || {
        let (runtime, (pipe, mut writer), done) = (warm_runtime(2), pipe(), Tally::default());
        set_up(|| {
            read(&runtime, (&pipe, &done), is_a_byte);
            settle();
        });
        read(&runtime, (&pipe, &done), is_a_byte);
        writer.write_all(&[0, 0]).unwrap();
        pipe.report(READABLE);
        assert_eq!(done.settled(), 2);
    });
}

#[test]
fn close_meets_a_reader() {
    check(bounds(2, 2), || {
        let (runtime, (pipe, _writer), done) = (ModelRuntime::new(1), pipe(), Tally::default());
        read(&runtime, (&pipe, &done), |result| {
            result.is_err_and(|error| is_closed(&error))
        });
        pipe.close().unwrap();
        assert_eq!(done.settled(), 1);
    });
}

#[test]
fn a_sooner_deadline_meets_a_reader() {
    check(bounds(2, 2), || {
        let (runtime, (pipe, _writer), done) = (ModelRuntime::new(1), pipe(), Tally::default());
        set_deadline(&pipe, 3 * HOUR);
        read(&runtime, (&pipe, &done), is_a_timeout);
        set_deadline(&pipe, HOUR);
        assert_eq!(done.settled(), 0);
        pass_time(2 * HOUR);
        assert_eq!(done.settled(), 1);
    });
}

#[test]
fn a_deadline_that_is_put_off_as_its_timer_rings_still_ends_the_wait() {
    check(bounds(2, 2), || {
        let (runtime, (pipe, _writer), done) = (ModelRuntime::new(1), pipe(), Tally::default());
        set_up(|| {
            set_deadline(&pipe, HOUR);
            read(&runtime, (&pipe, &done), is_a_timeout);
            settle();
        });
        pass_time(2 * HOUR);
        set_deadline(&pipe, HOUR);
        settle();
        pass_time(2 * HOUR);
        assert_eq!(done.settled(), 1);
    });
}

#[test]
fn the_end_of_a_writers_turn_meets_the_next_writer() {
    check(bounds(1, 2), || {
        let (runtime, done) = (warm_runtime(2), Tally::default());
        let (_reader, writer) = io::pipe().unwrap();
        let pipe = Arc::new(Pollable::new(writer).unwrap());
        for _ in 0..2 {
            let count = done.task();
            runtime.spawn(with(&pipe, |pipe| {
                (&**pipe).write_all(&[0]).unwrap();
                count();
            }));
        }
        assert_eq!(done.settled(), 2);
    });
}
