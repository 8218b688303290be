use std::io::ErrorKind::{ConnectionRefused, TimedOut};

use gopark::net::{Shutdown, UdpSocket, UnixDatagram};
use gopark::{go, scope};
use gopark_testkit::{on_procs, wait_parked};

use crate::support::*;

fn udp() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").unwrap()
}

#[test]
fn datagrams_keep_their_bounds_and_senders() {
    everywhere(|| {
        let (near, far, mut buf) = (udp(), udp(), [0; 4]);
        let (here, there) = (near.local_addr().unwrap(), far.local_addr().unwrap());
        near.send_to(b"ab", there.to_string()).unwrap();
        near.connect(there).unwrap();
        near.send(b"").unwrap();
        near.send(b"too long").unwrap();
        assert_eq!(far.peek_from(&mut buf).unwrap(), (2, here));
        assert_eq!(far.recv_from(&mut buf).unwrap(), (2, here));
        assert_eq!(far.recv(&mut buf).unwrap(), 0);
        assert_eq!((far.recv(&mut buf).unwrap(), &buf), (4, b"too "));
    });
}

#[test]
fn each_blocked_receiver_gets_one_datagram() {
    on_procs(|| {
        let (near, far) = (udp(), udp());
        scope(|s| {
            let receivers: Vec<_> = (0..8)
                .map(|_| s.spawn(|| far.recv(&mut [0; 8]).unwrap()))
                .collect();
            wait_parked(8);
            for len in 0..8 {
                near.send_to(&[0; 8][..len], far.local_addr().unwrap())
                    .unwrap();
            }
            let mut lens: Vec<_> = receivers.into_iter().map(|r| r.join().unwrap()).collect();
            lens.sort();
            assert_eq!(lens, [0, 1, 2, 3, 4, 5, 6, 7]);
        });
    });
}

#[test]
fn a_refused_datagram_wakes_the_blocked_receiver() {
    on_procs(|| {
        let (near, far) = (udp(), udp());
        // Connected to itself, `far` keeps its port and refuses everyone else.
        far.connect(far.local_addr().unwrap()).unwrap();
        near.connect(far.local_addr().unwrap()).unwrap();
        scope(|s| {
            s.spawn(|| assert_eq!(kind(near.recv(&mut [0])), ConnectionRefused));
            wait_parked(1);
            near.send(b"x").unwrap();
        });
    });
}

#[test]
fn unix_senders_wait_for_room_whether_connected_or_not() {
    on_procs(|| {
        for connected in [false, true] {
            let path = SocketPath::new();
            let (receiver, sender) = (
                UnixDatagram::bind(&path.0).unwrap(),
                UnixDatagram::unbound().unwrap(),
            );
            if connected {
                sender.connect(&path.0).unwrap();
            }
            let send = || {
                if connected {
                    sender.send(b"x")
                } else {
                    sender.send_to(b"x", &path.0)
                }
            };
            sender.set_nonblocking(true).unwrap();
            let queued = std::iter::from_fn(|| send().ok()).count();
            sender.set_nonblocking(false).unwrap();
            sender.set_write_deadline(after(BRIEF)).unwrap();
            assert_eq!(kind(send()), TimedOut);
            sender.set_write_deadline(None).unwrap();
            scope(|s| {
                s.spawn(|| send().unwrap());
                wait_parked(1);
                (0..=queued).for_each(|_| assert_eq!(receiver.recv(&mut [0]).unwrap(), 1));
            });
        }
    });
}

#[test]
fn shutdown_ends_a_blocked_unix_receive_as_in_std() {
    on_procs(|| {
        let (near, _far) = UnixDatagram::pair().unwrap();
        let handle = near.try_clone().unwrap();
        let receiver = go!(move || handle.recv(&mut [0]).unwrap());
        wait_parked(1);
        near.shutdown(Shutdown::Read).unwrap();
        assert_eq!(receiver.join().unwrap(), 0);
        assert_eq!(near.recv_from(&mut [0]).unwrap().0, 0);
    });
}
