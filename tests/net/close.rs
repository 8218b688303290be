use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, RawFd};
use std::sync::Arc;
use std::thread;

use gopark::net::{TcpListener, UdpSocket, UnixStream};
use gopark::{go, scope};
use gopark_testkit::{descriptor_count, isolated, on_procs, run, run_serial, wait_parked};
use socket2::SockRef;

use crate::support::*;

#[test]
fn close_wakes_every_kind_of_blocked_call() {
    on_procs(|| {
        let (listener, udp) = (listener(), UdpSocket::bind("127.0.0.1:0").unwrap());
        let (near, _far) = UnixStream::pair().unwrap();
        scope(|s| {
            for _ in 0..2 {
                s.spawn(|| assert_closed(listener.accept()));
                s.spawn(|| assert_eq!(listener.incoming().count(), 0));
                s.spawn(|| assert_closed(udp.recv(&mut [0])));
                s.spawn(|| assert_closed(read_byte(&near)));
                s.spawn(|| assert_closed((&near).write_all(&vec![0; FLOOD])));
            }
            wait_parked(10);
            listener.close().unwrap();
            udp.close().unwrap();
            near.close().unwrap();
        });
    });
}

#[test]
fn every_call_after_close_says_so() {
    everywhere(|| {
        let (mut near, mut far) = tcp_pair();
        near.set_deadline(Some(std::time::Instant::now())).unwrap();
        near.try_clone().unwrap().close().unwrap();
        assert_eq!(far.read(&mut [0]).unwrap(), 0);
        assert_closed(near.read(&mut [0]));
        assert_closed(near.write(b"x"));
        assert_closed(near.peer_addr());
        assert_closed(near.set_deadline(None));
        assert_closed(near.try_clone());
        assert_eq!(
            near.close().unwrap_err().to_string(),
            "use of closed network connection"
        );
        assert!(format!("{near:?}").contains("closed"));
        assert_closed(near.into_std());
        assert!(!gopark::net::is_closed(&ErrorKind::NotConnected.into()));
    });
}

/// Gives a socket a number that is free, but for the instants in which the monitor reads `/proc`.
fn renumber<S: AsRawFd + FromRawFd>(socket: S, number: RawFd) -> S {
    loop {
        // SAFETY: the descriptor is open, and nothing else owns its copy.
        let copy = unsafe {
            let copy = libc::fcntl(socket.as_raw_fd(), libc::F_DUPFD_CLOEXEC, number);
            assert!(copy >= 0, "{}", io::Error::last_os_error());
            S::from_raw_fd(copy)
        };
        if copy.as_raw_fd() == number {
            return copy;
        }
        thread::yield_now();
    }
}

#[test]
fn a_woken_call_never_touches_the_descriptor_that_reuses_its_number() {
    isolated(|| {
        run_serial(|| {
            let (old, _peer) = UnixStream::pair().unwrap();
            let (number, old) = (old.as_raw_fd(), Arc::new(old));
            let reader = go!([old] move || read_byte(&*old));
            let writer = go!([old] move || (&*old).write_all(&vec![0; FLOOD]));
            wait_parked(2);
            let (new, mut new_peer) = std::os::unix::net::UnixStream::pair().unwrap();
            old.close().unwrap();

            let new = renumber(new, number);
            write_byte(&new_peer, 7);
            assert_closed(reader.join().unwrap());
            assert_closed(writer.join().unwrap());
            drop(old);

            assert_eq!(read_byte(&new).unwrap(), 7);
            drop(new);
            assert_eq!(new_peer.read(&mut [0]).unwrap(), 0);
        });
    });
}

#[test]
fn close_racing_with_calls_never_reaches_a_later_descriptor() {
    isolated(|| {
        run(4, || {
            for round in 0..1000 {
                let (old, _peer) = UnixStream::pair().unwrap();
                let old = Arc::new(old);
                let flood = |old: Arc<UnixStream>| move || io::copy(&mut io::repeat(1), &mut &*old);
                let (goroutine, thread) = (
                    gopark::spawn(flood(old.clone())),
                    thread::spawn(flood(old.clone())),
                );
                (0..round % 50).for_each(|_| thread::yield_now());
                old.close().unwrap();
                let (new, mut new_peer) = std::os::unix::net::UnixStream::pair().unwrap();
                assert_closed(goroutine.join().unwrap());
                assert_closed(thread.join().unwrap());
                drop(new);
                assert_eq!(new_peer.read(&mut [0]).unwrap(), 0);
            }
        });
    });
}

#[test]
fn close_frees_the_address_at_once_and_a_blocked_thread_leaves_no_descriptor() {
    isolated(|| {
        let before = descriptor_count();
        let listener = Arc::new(listener());
        let (address, handle) = (listener.local_addr().unwrap(), Arc::clone(&listener));
        let acceptor = blocked_thread(move || handle.accept());
        listener.close().unwrap();
        drop(TcpListener::bind(address).unwrap());
        assert_closed(acceptor.join().unwrap());
        assert_eq!(descriptor_count(), before);
    });
}

#[test]
fn a_borrowed_descriptor_stays_harmless_across_close() {
    isolated(|| {
        let before = descriptor_count();
        let (near, mut far) = tcp_pair();
        let borrowed = near.as_fd();
        near.close().unwrap();
        assert_eq!(
            far.read(&mut [0]).unwrap(),
            0,
            "the connection is closed all the same"
        );

        let later = [tcp_pair(), tcp_pair()];
        let mut numbers = later
            .iter()
            .flat_map(|(a, b)| [a.as_raw_fd(), b.as_raw_fd()]);
        assert!(numbers.all(|number| number != borrowed.as_raw_fd()));
        let error = |fd| SockRef::from(&fd).local_addr().unwrap_err().raw_os_error();
        assert_eq!(error(borrowed), Some(libc::ENOTSOCK));
        assert_eq!(error(near.as_fd()), Some(libc::EBADF));
        assert_eq!(near.as_raw_fd(), near.as_fd().as_raw_fd());

        drop((near, far, later));
        assert_eq!(descriptor_count(), before);
    });
}

#[test]
fn dropped_sockets_leave_no_descriptor_or_memory_behind() {
    isolated(|| {
        run(2, || {
            let churn = |rounds| {
                for _ in 0..rounds {
                    let (near, far) = UnixStream::pair().unwrap();
                    near.set_deadline(after(HOUR)).unwrap();
                    go!(move || write_byte(far, 7));
                    assert_eq!(io::read_to_string(near).unwrap(), "\x07");
                }
                gopark_testkit::wait_until(|| gopark::num_goroutines() == 1);
                gopark_testkit::resident_bytes()
            };
            let (descriptors, warm) = (descriptor_count(), churn(1000));
            let growth = churn(20_000).saturating_sub(warm);
            assert!(growth < 2 << 20, "{growth} bytes");
            assert_eq!(descriptor_count(), descriptors);
        });
    });
}

#[test]
fn the_loops_over_incoming_stop_where_an_iterators_do() {
    everywhere(|| {
        let listener = listener();
        let address = listener.local_addr().unwrap();
        let clients = [(); 9].map(|()| std::net::TcpStream::connect(address).unwrap());
        let is = |index: usize, stream: &std::io::Result<gopark::net::TcpStream>| {
            stream.as_ref().unwrap().peer_addr().unwrap() == clients[index].local_addr().unwrap()
        };
        let mut incoming = listener.incoming();
        assert!(is(1, &incoming.find(|stream| is(1, stream)).unwrap()));
        assert!(incoming.any(|stream| is(2, &stream)));
        assert!(!incoming.all(|stream| is(3, &stream)));
        assert_eq!(incoming.position(|stream| is(6, &stream)), Some(1));
        let rest = incoming.fold(7, |index, stream| {
            assert!(is(index, &stream));
            if index == 8 {
                listener.close().unwrap();
            }
            index + 1
        });
        assert_eq!(rest, 9);
        assert!(listener.incoming().all(|_| false));
    });
}
