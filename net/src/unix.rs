//! Unix domain sockets.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;

use socket2::{Domain, SockAddr, SockRef};

use crate::fd::{Descriptor, Direction, forbid_synctest};
use crate::{socket, sys};

/// A Unix socket that listens for connections: [`std::os::unix::net::UnixListener`] for goroutines.
///
/// As in std, closing it leaves its file in place.
pub struct UnixListener(Descriptor<net::UnixListener>);

socket_traits!(UnixListener, net::UnixListener);
listener_traits!(UnixListener, UnixIncoming, UnixStream);

impl UnixListener {
    /// Creates a socket at `path` and listens on it, with the largest backlog that the system allows.
    ///
    /// Never parks.
    #[track_caller]
    pub fn bind<P: AsRef<Path>>(path: P) -> io::Result<Self> {
        Self::bind_addr(&SocketAddr::from_pathname(path)?)
    }

    /// As [`bind`](Self::bind), for any address.
    ///
    /// Never parks.
    #[track_caller]
    pub fn bind_addr(socket_addr: &SocketAddr) -> io::Result<Self> {
        forbid_synctest();
        socket::listen(|| net::UnixListener::bind_addr(socket_addr)).map(Self)
    }

    /// Waits for a connection, and returns it and its peer's address.
    ///
    /// May park.
    #[track_caller]
    pub fn accept(&self) -> io::Result<(UnixStream, SocketAddr)> {
        let (stream, raw_peer) = socket::accept(&self.0)?;
        let stream = UnixStream(stream);
        // Only Linux still names a peer that has closed, and it alone has abstract names.
        let peer = stream.peer_addr().or_else(|_| by_path(&raw_peer))?;
        Ok((stream, peer))
    }

    forward! {
        /// Returns the address that this listener is bound to.
        fn local_addr() -> SocketAddr;
    }
}

/// A Unix stream socket: [`std::os::unix::net::UnixStream`] for goroutines.
///
/// ```
/// use gopark::net::UnixStream;
/// use std::io::{self, Write};
///
/// let (mut left, right) = UnixStream::pair()?;
/// left.write_all(b"hello")?;
/// left.close()?;
/// assert_eq!(io::read_to_string(right)?, "hello");
/// # io::Result::Ok(())
/// ```
pub struct UnixStream(pub(crate) Descriptor<net::UnixStream>);

socket_traits!(UnixStream, net::UnixStream);
time_limits!(UnixStream);
stream_traits!(UnixStream, &UnixStream);

impl UnixStream {
    /// Connects to the socket at `path`, waiting while its backlog is full.
    ///
    /// May park.
    #[track_caller]
    pub fn connect<P: AsRef<Path>>(path: P) -> io::Result<Self> {
        Self::connect_addr(&SocketAddr::from_pathname(path)?)
    }

    /// As [`connect`](Self::connect), for any address.
    ///
    /// May park.
    #[track_caller]
    pub fn connect_addr(socket_addr: &SocketAddr) -> io::Result<Self> {
        forbid_synctest();
        let address = raw_address(socket_addr)?;
        let stream = socket::open_stream(Domain::UNIX)?;
        // Nothing announces room in a listener's backlog.
        stream.write_paced(|stream| SockRef::from(stream).connect(&address))?;
        Ok(Self(stream))
    }

    /// Returns two sockets that are connected to each other.
    ///
    /// Never parks.
    #[track_caller]
    pub fn pair() -> io::Result<(Self, Self)> {
        forbid_synctest();
        let (first, second) = socket::adopt_pair(net::UnixStream::pair)?;
        Ok((Self(first), Self(second)))
    }

    forward! {
        /// Returns the address of this end.
        fn local_addr() -> SocketAddr;
        /// Returns the address of the other end.
        fn peer_addr() -> SocketAddr;
        /// Shuts down reading, writing or both, and wakes the calls that this ends.
        fn shutdown(how: Shutdown) -> ();
    }
}

/// Some systems pad the path with zeros. An empty one makes an unnamed address.
fn by_path(address: &SockAddr) -> io::Result<SocketAddr> {
    let padded = address.as_pathname().unwrap_or(Path::new("")).as_os_str();
    let path = padded.as_bytes().split(|&byte| byte == 0).next();
    SocketAddr::from_pathname(OsStr::from_bytes(path.unwrap_or_default()))
}

fn raw_address(address: &SocketAddr) -> io::Result<SockAddr> {
    if let Some(name) = sys::abstract_name(address) {
        return SockAddr::unix(OsStr::from_bytes(&[&[0], name].concat()));
    }
    match address.as_pathname() {
        Some(path) => SockAddr::unix(path),
        None => Err(io::Error::new(
            ErrorKind::InvalidInput,
            "cannot connect to an unnamed socket",
        )),
    }
}

/// A Unix datagram socket: [`std::os::unix::net::UnixDatagram`] for goroutines.
pub struct UnixDatagram(Descriptor<net::UnixDatagram>);

socket_traits!(UnixDatagram, net::UnixDatagram);
time_limits!(UnixDatagram);

impl UnixDatagram {
    /// Creates a socket at `path`.
    ///
    /// Never parks.
    #[track_caller]
    pub fn bind<P: AsRef<Path>>(path: P) -> io::Result<Self> {
        Self::bind_addr(&SocketAddr::from_pathname(path)?)
    }

    /// As [`bind`](Self::bind), for any address.
    ///
    /// Never parks.
    #[track_caller]
    pub fn bind_addr(socket_addr: &SocketAddr) -> io::Result<Self> {
        forbid_synctest();
        socket::adopt(|| net::UnixDatagram::bind_addr(socket_addr)).map(Self)
    }

    /// Creates a socket that has no address.
    ///
    /// Never parks.
    #[track_caller]
    pub fn unbound() -> io::Result<Self> {
        forbid_synctest();
        socket::adopt(net::UnixDatagram::unbound).map(Self)
    }

    /// Returns two sockets that are connected to each other.
    ///
    /// Never parks.
    #[track_caller]
    pub fn pair() -> io::Result<(Self, Self)> {
        forbid_synctest();
        let (first, second) = socket::adopt_pair(net::UnixDatagram::pair)?;
        Ok((Self(first), Self(second)))
    }

    /// Chooses the peer of [`send`](Self::send), and refuses datagrams from any other.
    ///
    /// Never parks.
    pub fn connect<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        self.connect_addr(&SocketAddr::from_pathname(path)?)
    }

    /// Sends one datagram to the socket at `path`, waiting while its queue is full.
    ///
    /// May park.
    #[track_caller]
    pub fn send_to<P: AsRef<Path>>(&self, buf: &[u8], path: P) -> io::Result<usize> {
        self.send_to_addr(buf, &SocketAddr::from_pathname(path)?)
    }

    /// As [`send_to`](Self::send_to), for any address.
    ///
    /// May park.
    #[track_caller]
    pub fn send_to_addr(&self, buf: &[u8], socket_addr: &SocketAddr) -> io::Result<usize> {
        // Only a connected peer announces room in its queue.
        self.0
            .write_paced(|socket| socket.send_to_addr(buf, socket_addr))
    }

    /// Sends one datagram to the connected peer, waiting while its queue is full.
    ///
    /// May park.
    #[track_caller]
    pub fn send(&self, buf: &[u8]) -> io::Result<usize> {
        self.0.call(Direction::Write, |socket| socket.send(buf))
    }

    /// Waits for a datagram, and returns its length and sender. What does not fit in `buf` is lost.
    ///
    /// May park.
    #[track_caller]
    pub fn recv_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.receive(
            |socket| or_end(socket, socket.recv_from(buf), unnamed_end),
            |_| false,
        )
    }

    /// As [`recv_from`](Self::recv_from), without the sender.
    ///
    /// May park.
    #[track_caller]
    pub fn recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.receive(
            |socket| or_end(socket, socket.recv(buf), || Ok(0)),
            |_| false,
        )
    }

    forward! {
        /// As [`connect`](Self::connect), for any address.
        fn connect_addr(socket_addr: &SocketAddr) -> ();
        /// Returns the address that this socket is bound to.
        fn local_addr() -> SocketAddr;
        /// Returns the address of the connected peer.
        fn peer_addr() -> SocketAddr;
        /// Shuts down receiving, sending or both, and wakes the calls that this ends.
        fn shutdown(how: Shutdown) -> ();
    }
}

/// After `shutdown`, a blocking receive on an empty queue returns nothing, but a non-blocking one
/// goes on failing with `WouldBlock`. This turns the second into the first.
fn or_end<T>(
    socket: &net::UnixDatagram,
    result: io::Result<T>,
    end: impl FnOnce() -> io::Result<T>,
) -> io::Result<T> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock && sys::is_spent(socket) => end(),
        result => result,
    }
}

fn unnamed_end() -> io::Result<(usize, SocketAddr)> {
    Ok((0, SocketAddr::from_pathname("")?))
}
