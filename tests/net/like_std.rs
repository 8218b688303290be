//! Changing a `use` line ports a program: the same cases run on std's sockets and on ours.

use std::io::ErrorKind::{InvalidInput, WouldBlock};
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd};
use std::time::{Duration, Instant};

use gopark::net;
use gopark_testkit::{wait_until, watchdog};
use socket2::SockRef;

use crate::support::*;

macro_rules! on_both {
    ($(fn $name:ident($near:ident, $far:ident, $listener:ident) $body:block)*) => {$(
        #[test]
        fn $name() {
            watchdog(on_both!(@case std::net::TcpListener, std::net::TcpStream, $near, $far, $listener, $body));
            everywhere(on_both!(@case net::TcpListener, net::TcpStream, $near, $far, $listener, $body));
        }
    )*};
    (@case $listen:ty, $stream:ty, $near:ident, $far:ident, $listener:ident, $body:block) => {|| {
        let $listener = <$listen>::bind("127.0.0.1:0").unwrap();
        let $near = <$stream>::connect($listener.local_addr().unwrap()).unwrap();
        let $far = $listener.accept().unwrap().0;
        $body
    }};
}

on_both! {
    fn a_read_timeout_starts_anew_with_each_call(near, far, listener) {
        assert_eq!(kind(near.set_read_timeout(Some(Duration::ZERO))), InvalidInput);
        near.set_read_timeout(Some(BRIEF)).unwrap();
        assert_eq!(near.read_timeout().unwrap(), Some(BRIEF));
        for _ in 0..2 {
            let start = Instant::now();
            assert_eq!(kind(read_byte(&near)), WouldBlock);
            assert!(start.elapsed() >= BRIEF / 2);
        }
        near.set_read_timeout(None).unwrap();
        write_byte(&far, 7);
        assert_eq!(read_byte(&near).unwrap(), 7);
    }

    fn a_write_timeout_gives_a_short_count_and_then_an_error(near, _far, listener) {
        near.set_write_timeout(Some(BRIEF)).unwrap();
        assert!((1..FLOOD).contains(&(&near).write(&vec![0; FLOOD]).unwrap()));
        assert_eq!(kind((&near).write_all(&vec![0; FLOOD])), WouldBlock);
    }

    fn nonblocking_calls_fail_instead_of_waiting(near, far, listener) {
        listener.set_nonblocking(true).unwrap();
        near.set_nonblocking(true).unwrap();
        assert_eq!(kind(listener.incoming().next().unwrap()), WouldBlock);
        assert_eq!(kind(read_byte(&near)), WouldBlock);
        assert_eq!(kind((&near).write_all(&vec![0; FLOOD])), WouldBlock);
        write_byte(&far, 7);
        wait_until(|| read_byte(&near).is_ok());
    }

    fn a_clone_shares_the_settings_and_outlives_the_original(near, far, listener) {
        let clone = near.try_clone().unwrap();
        near.set_write_timeout(Some(HOUR)).unwrap();
        near.set_ttl(33).unwrap();
        drop(near);
        assert_eq!((clone.write_timeout().unwrap(), clone.ttl().unwrap()), (Some(HOUR), 33));
        write_byte(clone, 7);
        assert_eq!(std::io::read_to_string(far).unwrap(), "\x07");
    }

    fn peeking_leaves_the_data(near, far, listener) {
        write_byte(&far, 7);
        let mut buf = [0; 8];
        assert_eq!((near.peek(&mut buf).unwrap(), near.peek(&mut buf).unwrap()), (1, 1));
        assert_eq!(((&near).read(&mut buf).unwrap(), buf[0]), (1, 7));
    }

    fn shutdown_through_a_clone_ends_a_blocked_read(near, _far, listener) {
        let clone = near.try_clone().unwrap();
        let stopper = std::thread::spawn(move || {
            std::thread::sleep(BRIEF);
            clone.shutdown(net::Shutdown::Read).unwrap();
        });
        assert_eq!((&near).read(&mut [0]).unwrap(), 0);
        stopper.join().unwrap();
    }
}

#[test]
fn conversions_keep_the_connection_its_number_and_its_timeouts() {
    everywhere(|| {
        let (near, far) = tcp_pair();
        let number = near.as_raw_fd();
        near.set_read_timeout(Some(BRIEF)).unwrap();
        assert_eq!(kind(read_byte(&near)), WouldBlock);

        let near = near.into_std().unwrap();
        assert!(!SockRef::from(&near).nonblocking().unwrap());
        assert_eq!(near.read_timeout().unwrap(), Some(BRIEF));
        let near = net::TcpStream::from(OwnedFd::from(net::TcpStream::from(near)));
        // SAFETY: `into_raw_fd` has just given the descriptor up.
        let near = unsafe { net::TcpStream::from_raw_fd(near.into_raw_fd()) };
        assert_eq!(near.as_raw_fd(), number);
        assert_eq!(kind(read_byte(&near)), WouldBlock);

        near.set_read_timeout(None).unwrap();
        write_byte(&far, 7);
        assert_eq!(read_byte(&near).unwrap(), 7);
    });
}

#[test]
fn giving_a_clone_to_std_leaves_the_stream_its_deadlines() {
    everywhere(|| {
        let (near, far) = tcp_pair();
        let duplicate = near.try_clone().unwrap().into_std().unwrap();
        near.set_read_deadline(after(BRIEF)).unwrap();
        assert_eq!(kind(read_byte(&near)), std::io::ErrorKind::TimedOut);
        drop(near);
        write_byte(duplicate, 7);
        assert_eq!(read_byte(far).unwrap(), 7);
    });
}

#[test]
fn the_types_have_std_s_auto_traits() {
    use std::panic::{RefUnwindSafe, UnwindSafe};
    fn pin<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + std::fmt::Debug>() {}
    pin::<(
        net::TcpListener,
        net::TcpStream,
        net::UdpSocket,
        net::Pollable,
    )>();
    pin::<(net::UnixListener, net::UnixStream, net::UnixDatagram)>();
}
