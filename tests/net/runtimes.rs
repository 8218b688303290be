//! A socket belongs to no runtime.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::{Arc, Barrier};
use std::{os, thread};

use gopark::net::{TcpListener, UnixStream};
use gopark::{Runtime, go};
use gopark_testkit::{
    build, descriptor_count, isolated, runtime, wait_parked, wait_parked_in, wait_until, watchdog,
};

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
fn a_writer_that_was_woken_before_the_drop_keeps_the_turn_until_it_is_abandoned() {
    watchdog(|| {
        let (near, mut far) = os::unix::net::UnixStream::pair().unwrap();
        let near = Arc::new(UnixStream::from_std(near).unwrap());
        let doomed = build(Runtime::builder().procs(1).max_threads(1));
        let (handle, socket) = (doomed.handle(), Arc::clone(&near));
        handle.spawn(move || (&*socket).write_all(&vec![0; FLOOD]));
        wait_parked_in(&handle, 1);

        // The deadline wakes the writer, which then queues for the only thread.
        let steps = Arc::new(Barrier::new(2));
        let (socket, step) = (Arc::clone(&near), Arc::clone(&steps));
        handle.spawn(move || {
            socket.set_write_deadline(after(HOUR)).unwrap();
            step.wait();
            step.wait();
        });
        steps.wait();
        // Before the drop, which may find the writer another thread.
        far.set_nonblocking(true).unwrap();
        assert_eq!(kind(far.read_to_end(&mut vec![])), ErrorKind::WouldBlock);
        let dropping = thread::spawn(move || drop(doomed));
        wait_until(|| handle.try_spawn(|| ()).is_err());

        near.set_write_timeout(Some(BRIEF)).unwrap();
        assert_eq!(kind((&*near).write(&[7])), ErrorKind::WouldBlock);

        near.set_write_timeout(None).unwrap();
        far.set_nonblocking(false).unwrap();
        let next = blocked_thread(move || (write_byte(&*near, 7), near.close().unwrap()));
        steps.wait();
        dropping.join().unwrap();
        assert!(io::read_to_string(far).unwrap().ends_with("\0\x07"));
        next.join().unwrap();
    });
}

#[test]
fn a_timeout_outlives_a_runtime_whose_timer_function_parks_as_it_is_dropped() {
    struct Parks;
    impl Drop for Parks {
        fn drop(&mut self) {
            gopark::time::sleep(BRIEF);
        }
    }
    watchdog(|| {
        let (near, _far) = tcp_pair();
        near.set_read_timeout(Some(15 * BRIEF)).unwrap();
        let first = near.try_clone().unwrap();
        runtime(1).run(move || {
            let parks = Parks;
            gopark::time::after_func(14 * BRIEF, move || _ = std::hint::black_box(&parks));
            go!(move || read_byte(first));
            gopark::yield_now();
        });
        let live = runtime(1);
        let reader = live.handle().spawn(move || kind(read_byte(near)));
        wait_until(|| reader.is_finished());
        assert_eq!(reader.join().unwrap(), ErrorKind::WouldBlock);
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
