//! Bytes arrive whole and in order, and no edge is lost.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use gopark::net::{Shutdown, TcpStream, UnixListener, UnixStream};
use gopark::{go, scope};
use gopark_testkit::{on_procs, run, run_serial, wait_parked};
use socket2::SockRef;

use crate::support::*;

#[test]
fn many_connections_echo_at_once() {
    on_procs(|| {
        let listener = listener();
        let address = listener.local_addr().unwrap();
        scope(|s| {
            for client in 0..40 {
                s.spawn(move || {
                    let stream = TcpStream::connect(address).unwrap();
                    for round in 0..100 {
                        write_byte(&stream, client + round);
                        assert_eq!(read_byte(&stream).unwrap(), client + round);
                    }
                });
            }
            for stream in listener.incoming().take(40).map(Result::unwrap) {
                s.spawn(move || assert_eq!(io::copy(&mut &stream, &mut &stream).unwrap(), 100));
            }
        });
    });
}

#[test]
fn both_directions_carry_more_than_the_buffers_hold() {
    on_procs(|| {
        let (near, far) = tcp_pair();
        let (sent, mut received) = (pattern(FLOOD), Vec::new());
        scope(|s| {
            s.spawn(move || io::copy(&mut &far, &mut &far).unwrap());
            s.spawn(|| {
                assert_eq!(
                    (&near).write(&sent).unwrap(),
                    FLOOD,
                    "a blocking write sends it all"
                );
                near.shutdown(Shutdown::Write).unwrap();
            });
            (&near).read_to_end(&mut received).unwrap();
        });
        assert!(received == sent);
    });
}

#[test]
fn random_chunks_between_a_thread_and_a_goroutine_lose_no_edge() {
    on_procs(|| {
        let (near, far) = tcp_pair();
        let echo = thread::spawn(move || io::copy(&mut &far, &mut &far).unwrap());
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let sent = pattern(rng.usize(1..200));
            sent.chunks(rng.usize(20..100))
                .for_each(|chunk| (&near).write_all(chunk).unwrap());
            let mut received = Vec::<u8>::new();
            while received.len() < sent.len() {
                let mut buf = vec![0; rng.usize(1..150)];
                let count = (&near).read(&mut buf).unwrap();
                received.extend(&buf[..count]);
            }
            assert_eq!(received, sent);
        }
        drop(near);
        echo.join().unwrap();
    });
}

/// From its second read on, a socket skips reads that it knows would fail.
fn used_tcp_pair() -> (TcpStream, TcpStream) {
    let (near, far) = tcp_pair();
    write_byte(&far, 0);
    read_byte(&near).unwrap();
    (near, far)
}

#[test]
fn a_reset_is_seen_when_it_shares_an_edge_with_the_last_bytes() {
    run_serial(|| {
        let (near, far) = used_tcp_pair();
        let reader = go!(move || (read_byte(&near).unwrap(), kind(read_byte(&near))));
        wait_parked(1);
        write_byte(&far, 7);
        SockRef::from(&far)
            .set_linger(Some(std::time::Duration::ZERO))
            .unwrap();
        drop(far);
        assert_eq!(reader.join().unwrap(), (7, io::ErrorKind::ConnectionReset));
    });
}

#[test]
fn the_end_of_the_stream_is_seen_when_it_shares_an_edge_with_the_last_bytes() {
    run_serial(|| {
        let (near, mut far) = used_tcp_pair();
        let reader = go!(move || io::read_to_string(near).unwrap());
        wait_parked(1);
        far.write_all(b"last words").unwrap();
        far.shutdown(Shutdown::Write).unwrap();
        assert_eq!(reader.join().unwrap(), "last words");
    });
}

#[test]
fn bytes_behind_urgent_data_are_not_stranded() {
    run_serial(|| {
        let (mut near, mut far) = used_tcp_pair();
        let reader = go!(move || {
            let mut buf = [0; 11];
            near.read_exact(&mut buf).map(|()| buf).unwrap()
        });
        wait_parked(1);
        far.write_all(b"before").unwrap();
        SockRef::from(&far).send_out_of_band(b"!").unwrap();
        far.write_all(b"after").unwrap();
        assert_eq!(&reader.join().unwrap(), b"beforeafter");
    });
}

#[test]
fn concurrent_writes_are_never_interleaved() {
    const LEN: usize = 300_000;
    on_procs(|| {
        let (near, mut far) = UnixStream::pair().unwrap();
        for writer in 0..8 {
            let mut stream = near.try_clone().unwrap();
            let write = move || (0..4).for_each(|_| stream.write_all(&vec![writer; LEN]).unwrap());
            if writer < 6 {
                drop(go!(write))
            } else {
                drop(thread::spawn(write))
            }
        }
        let (mut message, mut counts) = (vec![0; LEN], [0; 8]);
        for _ in 0..32 {
            far.read_exact(&mut message).unwrap();
            assert!(message[1..] == message[..LEN - 1]);
            counts[usize::from(message[0])] += 1;
        }
        assert_eq!(counts, [4; 8]);
    });
}

#[test]
fn a_writer_in_a_loop_does_not_starve_another() {
    run(1, || {
        let (near, far) = UnixStream::pair().unwrap();
        let heard = AtomicBool::new(false);
        scope(|s| {
            s.spawn(|| {
                while !heard.load(Ordering::Relaxed) {
                    (&near).write_all(&vec![0; 1 << 20]).unwrap();
                }
                near.close().unwrap();
            });
            wait_parked(1);
            s.spawn(|| {
                write_byte(&near, 1);
                heard.store(true, Ordering::Relaxed);
            });
            assert_eq!(io::copy(&mut &far, &mut io::sink()).unwrap() % (1 << 20), 1);
        });
    });
}

#[test]
fn concurrent_readers_get_each_byte_once() {
    on_procs(|| {
        let (near, mut far) = tcp_pair();
        let (sent, sum) = (pattern(50_000), AtomicUsize::new(0));
        let add = |bytes: &[u8]| {
            bytes
                .iter()
                .map(|&byte| usize::from(byte) + 1)
                .sum::<usize>()
        };
        scope(|s| {
            for _ in 0..8 {
                s.spawn(|| {
                    let mut buf = [0; 100];
                    while let count @ 1.. = (&near).read(&mut buf).unwrap() {
                        sum.fetch_add(add(&buf[..count]), Ordering::Relaxed);
                    }
                });
            }
            wait_parked(8);
            sent.chunks(130)
                .for_each(|chunk| far.write_all(chunk).unwrap());
            drop(far);
        });
        assert_eq!(sum.into_inner(), add(&sent));
    });
}

#[test]
fn each_of_several_blocked_acceptors_gets_a_connection() {
    on_procs(|| {
        let listener = listener();
        scope(|s| {
            let acceptors: Vec<_> = (0..8)
                .map(|_| s.spawn(|| listener.accept().unwrap().1))
                .collect();
            wait_parked(8);
            let connect = |_| std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let clients: Vec<_> = (0..8).map(connect).collect();
            let mut expected: Vec<_> = clients.iter().map(|c| c.local_addr().unwrap()).collect();
            let mut peers: Vec<_> = acceptors.into_iter().map(|a| a.join().unwrap()).collect();
            expected.sort();
            peers.sort();
            assert_eq!(peers, expected);
        });
    });
}

#[test]
fn vectored_calls_span_buffers_and_cope_with_too_many() {
    everywhere(|| {
        let (mut near, mut far) = tcp_pair();
        let bufs = [&b""[..], b"one", b"two"].map(IoSlice::new);
        assert_eq!(near.write_vectored(&bufs).unwrap(), 6);
        let (mut first, mut second) = ([0; 2], [0; 4]);
        let mut bufs = [IoSliceMut::new(&mut first), IoSliceMut::new(&mut second)];
        assert_eq!(far.read_vectored(&mut bufs).unwrap(), 6);
        assert_eq!((&first, &second), (b"on", b"etwo"));
        assert_eq!(
            near.write_vectored(&[IoSlice::new(b"x"); 5000]).unwrap(),
            1024
        );
    });
}

#[test]
fn empty_buffers_return_at_once() {
    everywhere(|| {
        let (mut near, _far) = tcp_pair();
        assert_eq!(near.read(&mut []).unwrap(), 0);
        assert_eq!(near.read_vectored(&mut []).unwrap(), 0);
        assert_eq!(near.write(&[]).unwrap(), 0);
        assert_eq!(near.write_vectored(&[]).unwrap(), 0);
    });
}

#[test]
fn unix_streams_connect_by_path_and_by_abstract_name() {
    #[cfg(target_os = "linux")]
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::SocketAddr;
    everywhere(|| {
        let path = SocketPath::new();
        let addresses = [
            SocketAddr::from_pathname(&path.0).unwrap(),
            #[cfg(target_os = "linux")]
            SocketAddr::from_abstract_name(path.0.to_str().unwrap()).unwrap(),
        ];
        for address in addresses {
            let listener = UnixListener::bind_addr(&address).unwrap();
            let mut client = UnixStream::connect_addr(&address).unwrap();
            let (server, peer) = listener.accept().unwrap();
            assert!(peer.is_unnamed());
            assert_eq!(
                client.peer_addr().unwrap().as_pathname(),
                address.as_pathname()
            );
            write!(client, "{}", 6 * 7).unwrap();
            drop(client);
            assert_eq!(io::read_to_string(server).unwrap(), "42");
        }
    });
}

#[test]
fn a_unix_client_that_has_closed_is_still_accepted() {
    everywhere(|| {
        let path = SocketPath::new();
        let listener = UnixListener::bind(&path.0).unwrap();
        write_byte(UnixStream::connect(&path.0).unwrap(), 7);
        let (server, peer) = listener.accept().unwrap();
        assert!(peer.is_unnamed());
        assert_eq!(read_byte(server).unwrap(), 7);
    });
}
