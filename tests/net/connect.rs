use std::io;
use std::io::ErrorKind::{AddrInUse, ConnectionRefused, InvalidInput, NotFound, TimedOut};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use gopark::context::{self, Context};
use gopark::net::{self, TcpListener, TcpStream, UnixListener, UnixStream};
use gopark::{go, goroutine};
use gopark_testkit::{isolated, on_procs, run, run_serial, wait_parked};
use socket2::{Domain, SockRef, Socket, Type};

use crate::support::*;

/// A port that is ours, and on which nothing listens.
fn refusing() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket
        .bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

/// A listener whose backlog is full, so that it ignores further handshakes.
fn silent() -> (impl Send, SocketAddr) {
    let (socket, address) = refusing();
    socket.listen(0).unwrap();
    let filler = std::net::TcpStream::connect(address).unwrap();
    let mut queued = libc::pollfd {
        fd: std::os::fd::AsRawFd::as_raw_fd(&socket),
        events: libc::POLLIN,
        revents: 0,
    };
    // SAFETY: `poll` is given one entry.
    assert_eq!(unsafe { libc::poll(&mut queued, 1, -1) }, 1);
    ((socket, filler), address)
}

fn context_error(error: &io::Error) -> Option<&context::Error> {
    error.get_ref()?.downcast_ref()
}

#[test]
fn go_s_defaults_are_set() {
    everywhere(|| {
        let (near, far) = tcp_pair();
        assert!(near.nodelay().unwrap() && far.nodelay().unwrap());
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_listener_has_the_longest_backlog_allowed() {
    everywhere(|| {
        let listener = listener();
        // SAFETY: all zeroes is a valid `tcp_info`, and `len` is its size.
        let info = unsafe {
            let (mut info, mut len) = (
                std::mem::zeroed::<libc::tcp_info>(),
                size_of::<libc::tcp_info>() as _,
            );
            let fd = std::os::fd::AsRawFd::as_raw_fd(&listener);
            libc::getsockopt(
                fd,
                libc::IPPROTO_TCP,
                libc::TCP_INFO,
                (&raw mut info).cast(),
                &mut len,
            );
            info
        };
        // A listener reports its backlog in this field.
        let limit = std::fs::read_to_string("/proc/sys/net/core/somaxconn").unwrap();
        assert_eq!(info.tcpi_sacked.to_string(), limit.trim());
    });
}

#[test]
fn every_address_is_tried() {
    everywhere(|| {
        let ((_port, dead), listener) = (refusing(), listener());
        let live = listener.local_addr().unwrap();
        let (addresses, ctx) = (&[dead, dead, live][..], Context::background());
        assert_eq!(
            TcpStream::connect(addresses).unwrap().peer_addr().unwrap(),
            live
        );
        assert_eq!(
            TcpStream::connect_context(&ctx, addresses)
                .unwrap()
                .peer_addr()
                .unwrap(),
            live
        );
        assert_eq!(kind(TcpStream::connect(dead)), ConnectionRefused);
        assert_eq!(kind(TcpListener::bind(live)), AddrInUse);
        TcpListener::bind(&[live, SocketAddr::new(live.ip(), 0)][..]).unwrap();
    });
}

#[test]
fn bad_addresses_are_errors() {
    everywhere(|| {
        for address in ["", "127.0.0.1", "127.0.0.1:65536", "localhost:port"] {
            assert_eq!(kind(TcpStream::connect(address)), InvalidInput, "{address}");
            assert_eq!(
                kind(TcpStream::connect_context(&Context::background(), address)),
                InvalidInput
            );
        }
        assert_eq!(
            kind(TcpStream::connect(&[][..] as &[SocketAddr])),
            InvalidInput
        );
        assert_eq!(kind(UnixStream::connect(&SocketPath::new().0)), NotFound);
        assert_eq!(kind(UnixListener::bind("x".repeat(200))), InvalidInput);
    });
}

#[test]
fn a_name_resolves_on_the_smallest_stack() {
    isolated(|| {
        run(1, || {
            let smallest = goroutine::Builder::new().stack_size(64 << 10);
            let resolve = smallest.spawn(|| {
                let listener = TcpListener::bind("localhost:0").unwrap();
                let address = listener.local_addr().unwrap();
                let (name, ctx) = (("localhost", address.port()), Context::background());
                assert!(address.ip().is_loopback());
                assert_eq!(
                    TcpStream::connect(name).unwrap().peer_addr().unwrap(),
                    address
                );
                let stream = TcpStream::connect_context(&ctx, name).unwrap();
                assert_eq!(stream.peer_addr().unwrap(), address);
            });
            resolve.join().unwrap();
        });
    });
}

#[test]
fn a_slow_and_deep_resolver_holds_no_p_and_has_a_large_stack() {
    struct Slow(mpsc::Sender<()>, mpsc::Receiver<SocketAddr>, gopark::Handle);
    impl ToSocketAddrs for Slow {
        type Iter = std::option::IntoIter<SocketAddr>;
        fn to_socket_addrs(&self) -> io::Result<Self::Iter> {
            std::hint::black_box(&mut [0u8; 200 << 10]);
            let detached = self.2.stats().detached_threads;
            self.0.send(()).unwrap();
            assert!(
                detached >= 1,
                "the P is given up at once, not when the monitor notices"
            );
            Ok(self.1.recv().ok().into_iter())
        }
    }
    run(1, || {
        let ((asked, question), (answer, answered)) = (mpsc::channel(), mpsc::channel());
        let smallest = goroutine::Builder::new().stack_size(64 << 10);
        let lookup = smallest.spawn(move || {
            net::lookup_host(Slow(asked, answered, gopark::Handle::current())).unwrap()
        });
        gopark_testkit::wait_until(|| question.try_recv().is_ok());
        let address = SocketAddr::from(([127, 0, 0, 1], 1));
        answer.send(address).unwrap();
        assert_eq!(lookup.join().unwrap(), [address]);
    });
}

#[test]
fn connect_timeout_gives_up_on_a_silent_peer() {
    everywhere(|| {
        let ((_silent, address), start) = (silent(), Instant::now());
        assert_eq!(kind(TcpStream::connect_timeout(&address, BRIEF)), TimedOut);
        assert!(start.elapsed() >= BRIEF);
        assert_eq!(
            kind(TcpStream::connect_timeout(&address, Duration::ZERO)),
            InvalidInput
        );
        let listener = listener();
        TcpStream::connect_timeout(&listener.local_addr().unwrap(), Duration::MAX).unwrap();
    });
}

#[test]
fn a_context_s_deadline_ends_a_connect() {
    everywhere(|| {
        let (_silent, address) = silent();
        let (ctx, _cancel) = Context::background().with_timeout(BRIEF);
        let error = TcpStream::connect_context(&ctx, address).unwrap_err();
        assert_eq!(error.kind(), TimedOut);
        assert_eq!(
            context_error(&error),
            Some(&context::Error::DeadlineExceeded)
        );
    });
}

#[test]
fn nothing_is_dialled_after_a_deadline_whose_timer_has_not_run() {
    /// A look-up that outlasts the deadline.
    struct Slow(SocketAddr);
    impl ToSocketAddrs for Slow {
        type Iter = std::option::IntoIter<SocketAddr>;
        fn to_socket_addrs(&self) -> io::Result<Self::Iter> {
            std::thread::sleep(BRIEF);
            self.0.to_socket_addrs()
        }
    }
    // The one thread is kept from its timers.
    run_serial(|| {
        let listener = listener();
        let address = listener.local_addr().unwrap();
        let (during, _) = Context::background().with_timeout(BRIEF);
        let (before, _) = Context::background().with_timeout(BRIEF);
        let first = TcpStream::connect_context(&during, Slow(address));
        let second = TcpStream::connect_context(&before, address);
        assert_eq!([first, second].map(kind), [TimedOut; 2]);
        listener.set_nonblocking(true).unwrap();
        assert_eq!(kind(listener.accept()), io::ErrorKind::WouldBlock);
    });
}

#[test]
fn cancelling_ends_a_connect_but_not_a_connection() {
    on_procs(|| {
        let ((_silent, address), listener) = (silent(), listener());
        let (ctx, cancel) = Context::background().with_cancel();
        let live = listener.local_addr().unwrap();
        let connected = TcpStream::connect_context(&ctx, live).unwrap();
        let connecting = go!([ctx] move || TcpStream::connect_context(&ctx, address));
        wait_parked(1);
        cancel.cancel();
        for result in [
            connecting.join().unwrap(),
            TcpStream::connect_context(&ctx, live),
        ] {
            assert_eq!(
                context_error(&result.unwrap_err()),
                Some(&context::Error::Canceled)
            );
        }
        write_byte(&connected, 7);
        assert_eq!(read_byte(listener.accept().unwrap().0).unwrap(), 7);
    });
}

#[test]
fn a_unix_connect_waits_for_room_in_the_backlog() {
    on_procs(|| {
        let path = SocketPath::new();
        let listener = UnixListener::bind(&path.0).unwrap();
        SockRef::from(&listener).listen(0).unwrap();
        let _filler = UnixStream::connect(&path.0).unwrap();
        let target = path.0.clone();
        go!(move || write_byte(UnixStream::connect(target).unwrap(), 7));
        wait_parked(1);
        listener.accept().unwrap();
        assert_eq!(read_byte(listener.accept().unwrap().0).unwrap(), 7);
    });
}
