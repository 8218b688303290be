//! A failure is an `io::Error`, and service goes on afterwards.

use std::fs::File;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset, TimedOut};
use std::io::{self, IoSlice, Read, Write};
use std::time::Duration;

use gopark::net::{Shutdown, TcpListener, TcpStream, UnixStream};
use gopark::{go, scope, synctest};
use gopark_testkit::{isolated, on_procs, panic_message, run, wait_parked, watchdog};
use socket2::SockRef;

use crate::support::*;

fn use_up_descriptors() -> Vec<File> {
    rlimit::Resource::NOFILE.set(64, 64).unwrap();
    std::iter::from_fn(|| File::open("/dev/null").ok()).collect()
}

#[test]
fn service_resumes_after_descriptors_ran_out() {
    isolated(|| {
        run(2, || {
            let listener = listener();
            let address = listener.local_addr().unwrap();
            let client = TcpStream::connect(address).unwrap();
            let hoard = use_up_descriptors();
            for error in [
                listener.accept().unwrap_err(),
                TcpStream::connect(address).unwrap_err(),
                TcpListener::bind("127.0.0.1:0").unwrap_err(),
            ] {
                assert_eq!(error.raw_os_error(), Some(libc::EMFILE));
            }
            drop(hoard);
            write_byte(&client, 7);
            assert_eq!(read_byte(listener.accept().unwrap().0).unwrap(), 7);
        });
    });
}

#[test]
fn a_thread_waits_and_is_woken_with_no_descriptor_to_spare() {
    isolated(|| {
        let (near, mut far) = tcp_pair();
        let _lent = std::os::fd::AsFd::as_fd(&near);
        let _hoard = use_up_descriptors();
        near.set_read_deadline(after(BRIEF)).unwrap();
        assert_eq!(kind(read_byte(&near)), TimedOut);
        near.set_read_deadline(None).unwrap();
        std::thread::scope(|s| {
            s.spawn(|| {
                write_byte(&near, 7);
                assert_closed(read_byte(&near));
            });
            assert_eq!(read_byte(&far).unwrap(), 7);
            std::thread::sleep(BRIEF);
            near.close().unwrap();
        });
        assert_eq!(far.read(&mut [0]).unwrap(), 0);
    });
}

#[test]
fn a_reset_wakes_a_blocked_reader_and_a_blocked_writer() {
    on_procs(|| {
        let calls: [fn(TcpStream) -> io::Result<()>; 2] = [
            |near| read_byte(near).map(drop),
            |mut near| near.write_all(&vec![0; FLOOD]),
        ];
        for call in calls {
            let (near, far) = tcp_pair();
            let blocked = go!(call(near));
            wait_parked(1);
            SockRef::from(&far)
                .set_linger(Some(Duration::ZERO))
                .unwrap();
            drop(far);
            assert_eq!(kind(blocked.join().unwrap()), ConnectionReset);
        }
    });
}

#[test]
fn a_half_closed_connection_still_carries_the_answer() {
    on_procs(|| {
        let (near, far) = tcp_pair();
        go!(move || {
            let question = io::read_to_string(&far).unwrap();
            write!(&far, "{question}!").unwrap();
        });
        (&near).write_all(b"why").unwrap();
        wait_parked(1);
        near.shutdown(Shutdown::Write).unwrap();
        assert_eq!(kind((&near).write(b"x")), BrokenPipe);
        assert_eq!(io::read_to_string(near).unwrap(), "why!");
    });
}

#[test]
fn a_peer_that_never_reads_times_the_writer_out_and_loses_nothing() {
    on_procs(|| {
        let (near, mut far) = tcp_pair();
        let sent = pattern(FLOOD);
        near.set_write_deadline(after(BRIEF)).unwrap();
        let written = (&near).write(&sent).unwrap_or(0);
        assert!(written < FLOOD);
        assert_eq!(kind((&near).write(&sent[written..])), TimedOut);

        near.set_write_deadline(None).unwrap();
        let mut received = vec![0; FLOOD];
        scope(|s| {
            s.spawn(|| (&near).write_all(&sent[written..]).unwrap());
            far.read_exact(&mut received).unwrap();
        });
        assert!(received == sent);
    });
}

#[test]
fn writing_to_a_closed_peer_raises_no_sigpipe() {
    isolated(|| {
        // SAFETY: this only restores the default action, which Rust programs start without.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        let (mut near, _) = UnixStream::pair().unwrap();
        assert_eq!(kind(near.write(b"x")), BrokenPipe);
        assert_eq!(kind(near.write_vectored(&[IoSlice::new(b"x")])), BrokenPipe);
    });
}

#[test]
fn real_io_under_synctest_is_refused_with_the_remedy() {
    watchdog(|| {
        let (near, _far) = tcp_pair();
        let signals =
            || gopark::signal::notify(&gopark::Chan::new(1), &[gopark::signal::Signal::HUP]);
        for message in [
            panic_message(|| synctest::run(|| drop(listener()))),
            panic_message(|| synctest::run(|| drop(UnixStream::pair()))),
            panic_message(move || synctest::run(move || drop(read_byte(near)))),
            panic_message(move || synctest::run(move || drop(signals()))),
        ] {
            assert!(message.contains("real I/O inside synctest"), "{message}");
            assert!(message.contains("use channels"), "{message}");
        }
    });
}
