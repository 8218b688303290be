//! `net::pipe`. `tests/interop` has its poll-based traits.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::thread;

use gopark::net::pipe;
use gopark::{go, scope, synctest, time};
use gopark_testkit::{panic_message, runtime, wait_parked_in, watchdog};

use crate::support::{
    BRIEF, HOUR, after, assert_closed, everywhere, kind, pattern, read_byte, write_byte,
};

fn explore(test: fn()) {
    watchdog(move || synctest::explore(30, test));
}

#[test]
fn bytes_cross_both_ways_between_goroutines_and_threads() {
    everywhere(|| {
        let (mut near, far) = pipe();
        let echo = thread::spawn(move || io::copy(&mut &far, &mut &far).unwrap());
        for len in [1, 100, 4000] {
            let (sent, mut received) = (pattern(len), vec![0; len]);
            near.write_all(&sent).unwrap();
            received
                .chunks_mut(7)
                .for_each(|chunk| near.read_exact(chunk).unwrap());
            assert_eq!(received, sent);
        }
        near.set_deadline(after(BRIEF)).unwrap();
        assert_eq!(kind(read_byte(&near)), ErrorKind::TimedOut);
        drop(near);
        assert_eq!(echo.join().unwrap(), 4101);
    });
}

#[test]
fn a_write_waits_until_all_of_it_has_been_read() {
    explore(|| {
        let (mut near, far) = pipe();
        let writer = go!(move || near.write(b"ab").unwrap());
        assert_eq!(read_byte(&far).unwrap(), b'a');
        time::sleep(HOUR);
        assert!(!writer.is_finished());
        assert_eq!(io::read_to_string(far).unwrap(), "b");
        assert_eq!(writer.join().unwrap(), 2);
    });
}

#[test]
fn concurrent_writes_are_not_interleaved() {
    fn test() {
        let (near, far) = pipe();
        scope(|s| {
            for letter in ['a', 'b', 'c'] {
                let mut near = &near;
                s.spawn(move || write!(near, "{letter}{letter}{letter}").unwrap());
            }
            let mut words = [(); 3].map(|()| [(); 3].map(|()| read_byte(&far).unwrap()));
            words.sort_unstable();
            assert_eq!(words.as_flattened(), b"aaabbbccc");
        });
    }
    explore(test);
    gopark_testkit::on_procs(test);
}

#[test]
fn a_write_that_times_out_counts_what_was_read_and_leaves_nothing_behind() {
    explore(|| {
        let ((mut near, far), deadline) = (pipe(), time::now() + HOUR);
        near.set_write_deadline(Some(deadline)).unwrap();
        let reader = go!(move || (read_byte(&far).unwrap(), far));
        assert_eq!((near.write(b"abc").unwrap(), time::now()), (1, deadline));
        assert_eq!(kind(near.write(b"d")), ErrorKind::TimedOut);
        near.set_write_deadline(None).unwrap();
        go!(move || write_byte(near, b'e'));
        let (first, far) = reader.join().unwrap();
        assert_eq!((first, &*io::read_to_string(far).unwrap()), (b'a', "e"));
    });
}

#[test]
fn a_new_deadline_reaches_a_blocked_read() {
    explore(|| {
        for hours in [0, 1, 3] {
            let ((near, _far), start) = (pipe(), time::now());
            near.set_read_deadline(Some(start + 2 * HOUR)).unwrap();
            scope(|s| {
                s.spawn(|| assert_eq!(kind(read_byte(&near)), ErrorKind::TimedOut));
                synctest::wait();
                near.set_deadline(Some(start + hours * HOUR)).unwrap();
            });
            assert_eq!(time::now(), start + hours * HOUR);
        }
    });
}

#[test]
fn close_ends_the_calls_at_both_ends() {
    explore(|| {
        for is_reading in [false, true] {
            let (near, far) = pipe();
            scope(|s| {
                if is_reading {
                    s.spawn(|| assert_closed(read_byte(&near)));
                    s.spawn(|| assert_eq!((&far).read(&mut [0]).unwrap(), 0));
                } else {
                    s.spawn(|| assert_closed((&near).write(b"x")));
                    s.spawn(|| assert_eq!(kind((&far).write(b"x")), ErrorKind::BrokenPipe));
                }
                near.close().unwrap();
            });
            assert_closed(near.close());
            assert_closed(near.set_deadline(None));
            assert_eq!(io::read_to_string(far).unwrap(), "");
        }
    });
}

#[test]
fn empty_buffers_do_not_wait() {
    watchdog(|| {
        let (mut near, _far) = pipe();
        assert_eq!(
            (near.write(&[]).unwrap(), near.read(&mut []).unwrap()),
            (0, 0)
        );
    });
}

#[test]
fn a_read_that_nobody_will_answer_is_a_deadlock_under_synctest() {
    let message = watchdog(|| panic_message(|| synctest::run(|| read_byte(&pipe().0).is_ok())));
    assert!(message.contains("deadlock"), "{message}");
}

#[test]
fn a_writer_whose_runtime_is_dropped_gives_up_its_turn() {
    watchdog(|| {
        let ((near, far), doomed) = (pipe(), runtime(1));
        let near = Arc::new(near);
        let writer = Arc::clone(&near);
        doomed.handle().spawn(move || write_byte(&*writer, 1));
        wait_parked_in(&doomed.handle(), 1);
        drop(doomed);
        thread::spawn(move || write_byte(&*near, 2));
        assert_eq!(read_byte(far).unwrap(), 2);
    });
}
