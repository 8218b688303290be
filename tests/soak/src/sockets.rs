//! Bytes arrive whole and in order, over sockets that this program opens on loopback.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown};
use std::sync::Arc;

use fastrand::Rng;
use gopark::net::{TcpListener, TcpStream, UdpSocket, UnixStream};
use gopark::time;

use crate::actors::{Actor, dawdle, micros, pick};

const ANY_PORT: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);

/// An endless stream of bytes, so that neither end has to keep what was sent.
fn noise(seed: u64) -> impl Iterator<Item = u8> {
    let mut rng = Rng::with_seed(seed);
    std::iter::repeat_with(move || rng.u8(..))
}

/// One connection only, since each keeps a port for a minute after it is closed.
pub fn tcp_echo(rng: &mut Rng) -> usize {
    let listener = TcpListener::bind(ANY_PORT).unwrap();
    let address = listener.local_addr().unwrap();
    let server = Actor::start(rng, move |_| {
        let (stream, _) = listener.accept().unwrap();
        stream.set_nodelay(true).unwrap();
        io::copy(&mut &stream, &mut &stream).unwrap()
    });
    let stream = Arc::new(TcpStream::connect(address).unwrap());
    stream.set_nodelay(true).unwrap();

    let (writes, length) = (rng.usize(1..50), pick(rng, &[16, 16, 20_000]));
    let (outgoing, seed) = (Arc::clone(&stream), rng.u64(..));
    let writer = Actor::start(rng, move |rng| {
        let mut bytes = noise(seed);
        for _ in 0..writes {
            let chunk = Vec::from_iter(bytes.by_ref().take(length));
            (&*outgoing).write_all(&chunk).unwrap();
            dawdle(rng);
        }
        outgoing.shutdown(Shutdown::Write).unwrap();
    });
    let echoed = BufReader::new(&*stream).bytes().map(Result::unwrap);
    assert!(echoed.eq(noise(seed).take(writes * length)));
    writer.join();
    assert_eq!(server.join(), (writes * length) as u64);
    2 * writes
}

/// With one datagram in flight, loopback drops none and a lost edge is a hang.
pub fn udp_ping_pong(rng: &mut Rng) -> usize {
    let sockets = [(); 2].map(|()| UdpSocket::bind(ANY_PORT).unwrap());
    for (socket, peer) in sockets.iter().zip(sockets.iter().rev()) {
        socket.connect(peer.local_addr().unwrap()).unwrap();
    }
    let trips = rng.u8(1..100);
    sockets[0].send(&[0]).unwrap();
    let players = sockets.map(|socket| {
        Actor::start(rng, move |rng| {
            let mut ball = [0];
            while ball[0] < trips {
                let last = ball[0];
                assert_eq!(socket.recv(&mut ball).unwrap(), 1);
                assert!(last == 0 || ball[0] == last + 1);
                dawdle(rng);
                ball[0] += 1;
                socket.send(&ball).unwrap();
            }
            // Open until both are through, or the last send is refused.
            socket
        })
    });
    drop(players.map(Actor::join));
    2 * usize::from(trips)
}

/// Deadlines race with data. A read never times out early, and no byte goes missing.
pub fn deadlines(rng: &mut Rng) -> usize {
    let (mut near, mut far) = UnixStream::pair().unwrap();
    let count = rng.u8(1..40);
    let writer = Actor::start(rng, move |rng| {
        for byte in 0..count {
            time::sleep(micros(rng, 100));
            far.write_all(&[byte]).unwrap();
        }
    });
    let reader = Actor::start(rng, move |rng| {
        let (mut received, mut buffer) = (Vec::new(), [0; 4]);
        loop {
            let deadline = rng.bool().then(|| time::now() + micros(rng, 150));
            near.set_read_deadline(deadline).unwrap();
            match near.read(&mut buffer) {
                Ok(0) => return received,
                Ok(length) => received.extend_from_slice(&buffer[..length]),
                Err(error) => {
                    assert_eq!(error.kind(), ErrorKind::TimedOut);
                    assert!(deadline.is_some_and(|deadline| deadline <= time::now()));
                }
            }
        }
    });
    writer.join();
    assert_eq!(reader.join(), Vec::from_iter(0..count));
    2 * usize::from(count)
}

/// A close ends the calls that wait on a socket, or are about to.
pub fn close_socket(rng: &mut Rng) -> usize {
    let (near, _silent) = UnixStream::pair().unwrap();
    let near = Arc::new(near);
    let start = |_| {
        let socket = Arc::clone(&near);
        Actor::start(rng, move |rng| {
            if rng.bool() {
                (&*socket).read(&mut [0]).map(drop)
            } else {
                io::copy(&mut io::repeat(0), &mut &*socket).map(drop)
            }
        })
    };
    let callers: Vec<_> = (0..3).map(start).collect();
    time::sleep(micros(rng, 200));
    near.close().unwrap();
    let operations = callers.len() + 1;
    for caller in callers {
        caller.join().expect_err("the socket was closed");
    }
    operations
}
