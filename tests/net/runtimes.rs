//! A socket belongs to no runtime.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use gopark::net::{TcpListener, UnixStream};
use gopark::{Runtime, go};
use gopark_testkit::{descriptor_count, isolated, runtime, wait_parked, watchdog};

use crate::support::*;

/// Leaves `call` parked on a runtime of its own.
fn parked<T: Send + 'static>(
    call: impl FnOnce() -> T + Send + 'static,
) -> (Runtime, gopark::JoinHandle<T>) {
    let runtime = runtime(1);
    let handle = runtime.run(|| {
        let handle = go!(call);
        wait_parked(1);
        handle
    });
    (runtime, handle)
}

#[test]
fn a_socket_serves_one_runtime_after_another_and_then_a_thread() {
    watchdog(|| {
        let (near, far) = tcp_pair();
        near.set_read_deadline(after(HOUR)).unwrap();
        for byte in 0..3 {
            let handle = near.try_clone().unwrap();
            let (_runtime, reader) = parked(move || (&handle).read(&mut [0; 8]).unwrap());
            write_byte(&far, byte);
            assert_eq!(reader.join().unwrap(), 1);
        }
        let reader = blocked_thread(move || read_byte(near).unwrap());
        write_byte(&far, 7);
        assert_eq!(reader.join().unwrap(), 7);
    });
}

#[test]
fn an_abandoned_reader_swallows_nothing_from_a_live_one() {
    watchdog(|| {
        let (near, far) = tcp_pair();
        let handle = near.try_clone().unwrap();
        let (doomed, _) = parked(move || read_byte(handle));
        let (_live, reader) = parked(move || read_byte(near).unwrap());
        drop(doomed);
        write_byte(&far, 7);
        assert_eq!(reader.join().unwrap(), 7);
    });
}

#[test]
fn a_deadline_outlives_the_runtime_that_set_its_timer() {
    watchdog(|| {
        let (near, _far) = tcp_pair();
        let (first, second) = (near.try_clone().unwrap(), near.try_clone().unwrap());
        let doomed = runtime(1);
        doomed.run(move || {
            first.set_read_deadline(after(15 * BRIEF)).unwrap();
            go!(move || read_byte(first));
            gopark::yield_now();
        });
        let live = runtime(1);
        let reader = live.handle().spawn(move || kind(read_byte(second)));
        drop(doomed);
        assert_eq!(reader.join().unwrap(), ErrorKind::TimedOut);
    });
}

#[test]
fn an_abandoned_writer_does_not_keep_the_turn() {
    watchdog(|| {
        let (near, far) = UnixStream::pair().unwrap();
        let handle = near.try_clone().unwrap();
        let (doomed, _) = parked(move || (&handle).write_all(&vec![0; FLOOD]));
        let (_live, _writer) = parked(move || {
            write_byte(&near, 7);
            near.close().unwrap();
        });
        drop(doomed);
        assert!(io::read_to_string(far).unwrap().ends_with("\0\x07"));
    });
}

#[test]
fn close_releases_a_descriptor_on_which_a_goroutine_was_abandoned() {
    isolated(|| {
        let before = descriptor_count();
        let listener = Arc::new(listener());
        let (address, handle) = (listener.local_addr().unwrap(), Arc::clone(&listener));
        drop(parked(move || drop(handle.accept())));
        listener.close().unwrap();
        drop(TcpListener::bind(address).unwrap());
        assert_eq!(descriptor_count(), before);
    });
}
