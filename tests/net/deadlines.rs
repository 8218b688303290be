use std::io::ErrorKind::TimedOut;
use std::io::{Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use gopark::net::{UdpSocket, UnixStream};
use gopark::{go, scope, time};
use gopark_testkit::{on_procs, run, wait_parked, watchdog};

use crate::support::*;

#[test]
fn a_deadline_ends_a_read_no_earlier_and_can_be_cleared() {
    everywhere(|| {
        let (near, far) = tcp_pair();
        let deadline = after(BRIEF);
        near.set_read_deadline(deadline).unwrap();
        assert_eq!(kind(read_byte(&near)), TimedOut);
        assert!(Some(Instant::now()) >= deadline);

        write_byte(&far, 7);
        assert_eq!(
            kind(read_byte(&near)),
            TimedOut,
            "data does not revive an expired deadline"
        );
        write_byte(&near, 8);
        near.set_read_deadline(None).unwrap();
        assert_eq!(
            (read_byte(&near).unwrap(), read_byte(&far).unwrap()),
            (7, 8)
        );
    });
}

#[test]
fn accepts_and_datagrams_have_deadlines() {
    everywhere(|| {
        let (listener, socket) = (listener(), UdpSocket::bind("127.0.0.1:0").unwrap());
        listener.set_deadline(after(BRIEF)).unwrap();
        assert_eq!(kind(listener.accept()), TimedOut);
        socket.set_deadline(after(BRIEF)).unwrap();
        assert_eq!(kind(socket.recv(&mut [0])), TimedOut);
        assert_eq!(
            kind(socket.send_to(b"x", socket.local_addr().unwrap())),
            TimedOut
        );
    });
}

#[test]
fn a_new_deadline_reaches_every_blocked_call() {
    on_procs(|| {
        for (first, then) in [(None, Duration::ZERO), (None, BRIEF), (after(HOUR), BRIEF)] {
            let (near, _far) = UnixStream::pair().unwrap();
            near.set_deadline(first).unwrap();
            scope(|s| {
                for _ in 0..2 {
                    s.spawn(|| assert_eq!(kind(read_byte(&near)), TimedOut));
                    s.spawn(|| assert_eq!(kind((&near).write_all(&vec![0; FLOOD])), TimedOut));
                }
                wait_parked(4);
                near.set_deadline(after(then)).unwrap();
            });
        }
    });
}

#[test]
fn a_new_deadline_reaches_a_blocked_thread() {
    watchdog(|| {
        let (near, _far) = tcp_pair();
        let handle = near.try_clone().unwrap();
        let reader = blocked_thread(move || read_byte(handle));
        near.set_read_deadline(after(BRIEF)).unwrap();
        assert_eq!(kind(reader.join().unwrap()), TimedOut);
    });
}

#[test]
fn a_blocked_call_outlives_a_deadline_that_was_moved_or_cleared() {
    on_procs(|| {
        for then in [None, after(HOUR)] {
            let (near, far) = tcp_pair();
            let near = Arc::new(near);
            let reader = go!([near] move || read_byte(&*near));
            wait_parked(1);
            let first = Instant::now() + BRIEF;
            near.set_read_deadline(Some(first)).unwrap();
            gopark::yield_now();
            near.set_read_deadline(then).unwrap();
            let moved_in_time = Instant::now() < first;
            time::sleep(2 * BRIEF);
            write_byte(&far, 7);
            match reader.join().unwrap() {
                Ok(byte) => assert_eq!(byte, 7),
                Err(error) => assert!(!moved_in_time && error.kind() == TimedOut, "{error}"),
            }
        }
    });
}

#[test]
fn the_timer_of_an_earlier_wait_neither_ends_nor_replaces_a_later_deadline() {
    run(1, || {
        let (mut near, _far) = UnixStream::pair().unwrap();
        let handle = near.try_clone().unwrap();
        let deadline = after(4 * BRIEF);
        near.set_read_deadline(deadline).unwrap();
        near.set_write_deadline(after(BRIEF)).unwrap();
        let writer = go!(move || kind((&handle).write_all(&vec![0; FLOOD])));
        assert_eq!(kind(near.read(&mut [0])), TimedOut);
        assert!(Some(Instant::now()) >= deadline);
        assert_eq!(writer.join().unwrap(), TimedOut);
    });
}

#[test]
fn distant_limits_do_not_overflow() {
    on_procs(|| {
        let (near, far) = tcp_pair();
        near.set_read_deadline(after(HOUR * 24 * 365 * 1000))
            .unwrap();
        near.set_read_timeout(Some(Duration::MAX)).unwrap();
        let reader = go!(move || read_byte(near).unwrap());
        wait_parked(1);
        write_byte(&far, 7);
        assert_eq!(reader.join().unwrap(), 7);
    });
}
