//! TCP listeners and streams.

use std::io::{self, ErrorKind};
use std::net::{self, Shutdown, SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use gopark_sync::context::Context;

use crate::fd::{Descriptor, Direction};
use crate::{dial, resolve, socket};

/// A TCP socket that listens for connections: [`std::net::TcpListener`] for goroutines.
///
/// Several goroutines may accept at once. The [module's docs](super) show a server.
pub struct TcpListener(Descriptor<net::TcpListener>);

socket_traits!(TcpListener, net::TcpListener);
listener_traits!(TcpListener, Incoming, TcpStream);

impl TcpListener {
    /// Listens on the first of `addr`'s addresses that can be bound, with the largest backlog that
    /// the system allows. Port 0 picks a free port.
    ///
    /// May park, to resolve a host name.
    #[track_caller]
    pub fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        resolve::first_success(addr, |addr| socket::listen(|| net::TcpListener::bind(addr)))
            .map(Self)
    }

    /// Waits for a connection, and returns it, with `TCP_NODELAY` on, and its peer's address.
    ///
    /// If the process is out of descriptors this fails at once, and the connection stays queued.
    /// Pause briefly and call it again.
    ///
    /// May park.
    #[track_caller]
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (stream, peer) = socket::accept(&self.0)?;
        let peer = peer.as_socket().ok_or_else(|| {
            io::Error::new(ErrorKind::InvalidInput, "the listener is not a TCP socket")
        })?;
        let stream = TcpStream(stream);
        // This can fail only on a connection that is already broken, which its first read reports.
        let _ = stream.set_nodelay(true);
        Ok((stream, peer))
    }

    forward! {
        /// Returns the address that this listener is bound to.
        fn local_addr() -> SocketAddr;
        /// Sets the time to live of outgoing packets (`IP_TTL`).
        fn set_ttl(ttl: u32) -> ();
        /// Returns the time to live of outgoing packets.
        fn ttl() -> u32;
    }
}

/// A TCP connection: [`std::net::TcpStream`] for goroutines.
///
/// `&TcpStream` is `Read` and `Write` too, so goroutines can share one.
///
/// ```
/// use gopark::net::{TcpListener, TcpStream};
/// use std::io::{ErrorKind, Read};
/// use std::time::{Duration, Instant};
///
/// let silent = TcpListener::bind("127.0.0.1:0")?;
/// let mut stream = TcpStream::connect(silent.local_addr()?)?;
/// stream.set_read_deadline(Some(Instant::now() + Duration::from_millis(10)))?;
/// assert_eq!(stream.read(&mut [0; 64]).unwrap_err().kind(), ErrorKind::TimedOut);
/// # std::io::Result::Ok(())
/// ```
pub struct TcpStream(pub(crate) Descriptor<net::TcpStream>);

socket_traits!(TcpStream, net::TcpStream);
time_limits!(TcpStream);
stream_traits!(TcpStream, &TcpStream);

impl TcpStream {
    /// Connects to the first of `addr`'s addresses that answers, with `TCP_NODELAY` on. If none
    /// does, returns the last one's error.
    ///
    /// May park.
    #[track_caller]
    pub fn connect<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        dial::any(addr).map(Self)
    }

    /// Connects to `addr`, or fails with [`ErrorKind::TimedOut`] after `timeout`, which must not be
    /// zero.
    ///
    /// May park.
    #[track_caller]
    pub fn connect_timeout(addr: &SocketAddr, timeout: Duration) -> io::Result<Self> {
        if timeout.is_zero() {
            let message = "cannot set a 0 duration timeout; call connect to wait without a limit";
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        dial::one(*addr, Instant::now().checked_add(timeout)).map(Self)
    }

    /// As [`connect`](Self::connect), but gives up when `ctx` is done, even while it resolves a name
    /// given as text. The context has no effect on the connection afterwards.
    ///
    /// The error then wraps the [`context::Error`](gopark_sync::context::Error), and its kind is
    /// [`ErrorKind::TimedOut`] for a deadline and [`ErrorKind::Other`] for a cancellation. The time
    /// until a deadline is shared among the addresses, so a silent one does not use it all.
    ///
    /// May park.
    #[track_caller]
    pub fn connect_context<A: ToSocketAddrs>(ctx: &Context, addr: A) -> io::Result<Self> {
        dial::any_context(ctx, addr).map(Self)
    }

    /// Waits for data and copies it into `buf`, leaving it to be read again.
    ///
    /// May park.
    #[track_caller]
    pub fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.call(Direction::Read, |stream| stream.peek(buf))
    }

    forward! {
        /// Returns the address of this end.
        fn local_addr() -> SocketAddr;
        /// Returns the address of the other end.
        fn peer_addr() -> SocketAddr;
        /// Shuts down reading, writing or both, and wakes the calls that this ends.
        fn shutdown(how: Shutdown) -> ();
        /// Sets whether small writes are sent at once (`TCP_NODELAY`).
        fn set_nodelay(nodelay: bool) -> ();
        /// Returns whether small writes are sent at once.
        fn nodelay() -> bool;
        /// Sets the time to live of outgoing packets (`IP_TTL`).
        fn set_ttl(ttl: u32) -> ();
        /// Returns the time to live of outgoing packets.
        fn ttl() -> u32;
    }
}
