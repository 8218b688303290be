//! UDP sockets.

use std::io;
use std::net::{self, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use crate::fd::{Descriptor, Direction};
use crate::{resolve, socket};

/// A UDP socket: [`std::net::UdpSocket`] for goroutines.
///
/// Several goroutines may send and receive at once, and each datagram goes to one of them.
///
/// ```
/// use gopark::net::UdpSocket;
///
/// let (server, client) = (UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?);
/// client.send_to(b"ping", server.local_addr()?)?;
/// let mut buf = [0; 16];
/// let (len, sender) = server.recv_from(&mut buf)?;
/// assert_eq!((&buf[..len], sender), (&b"ping"[..], client.local_addr()?));
/// # std::io::Result::Ok(())
/// ```
pub struct UdpSocket(Descriptor<net::UdpSocket>);

socket_traits!(UdpSocket, net::UdpSocket);
time_limits!(UdpSocket);

impl UdpSocket {
    /// Binds to the first of `addr`'s addresses that can be bound. Port 0 picks a free port.
    ///
    /// May park, to resolve a host name.
    #[track_caller]
    pub fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        resolve::first_success(addr, |addr| socket::adopt(|| net::UdpSocket::bind(addr))).map(Self)
    }

    /// Chooses the peer of [`send`](Self::send), and ignores datagrams from any other.
    ///
    /// May park, to resolve a host name.
    #[track_caller]
    pub fn connect<A: ToSocketAddrs>(&self, addr: A) -> io::Result<()> {
        resolve::first_success(addr, |addr| self.0.with(|socket| socket.connect(addr)))
    }

    /// Sends one datagram to the first of `addr`'s addresses.
    ///
    /// May park.
    #[track_caller]
    pub fn send_to<A: ToSocketAddrs>(&self, buf: &[u8], addr: A) -> io::Result<usize> {
        let addr = resolve::first_address(addr)?;
        self.0
            .call(Direction::Write, |socket| socket.send_to(buf, addr))
    }

    /// Sends one datagram to the connected peer.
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
        self.0.receive(|socket| socket.recv_from(buf), |_| false)
    }

    /// As [`recv_from`](Self::recv_from), without the sender.
    ///
    /// May park.
    #[track_caller]
    pub fn recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.receive(|socket| socket.recv(buf), |_| false)
    }

    /// As [`recv_from`](Self::recv_from), but leaves the datagram to be received again.
    ///
    /// May park.
    #[track_caller]
    pub fn peek_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.receive(|socket| socket.peek_from(buf), |_| false)
    }

    /// As [`recv`](Self::recv), but leaves the datagram to be received again.
    ///
    /// May park.
    #[track_caller]
    pub fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.receive(|socket| socket.peek(buf), |_| false)
    }

    forward! {
        /// Returns the address that this socket is bound to.
        fn local_addr() -> SocketAddr;
        /// Returns the address of the connected peer.
        fn peer_addr() -> SocketAddr;
        /// Sets whether datagrams may be sent to a broadcast address (`SO_BROADCAST`).
        fn set_broadcast(broadcast: bool) -> ();
        /// Returns whether datagrams may be sent to a broadcast address.
        fn broadcast() -> bool;
        /// Sets the time to live of outgoing packets (`IP_TTL`).
        fn set_ttl(ttl: u32) -> ();
        /// Returns the time to live of outgoing packets.
        fn ttl() -> u32;
        /// Sets whether IPv4 multicasts come back to this host (`IP_MULTICAST_LOOP`).
        fn set_multicast_loop_v4(multicast_loop_v4: bool) -> ();
        /// Returns whether IPv4 multicasts come back to this host.
        fn multicast_loop_v4() -> bool;
        /// Sets the time to live of IPv4 multicasts (`IP_MULTICAST_TTL`).
        fn set_multicast_ttl_v4(multicast_ttl_v4: u32) -> ();
        /// Returns the time to live of IPv4 multicasts.
        fn multicast_ttl_v4() -> u32;
        /// Sets whether IPv6 multicasts come back to this host (`IPV6_MULTICAST_LOOP`).
        fn set_multicast_loop_v6(multicast_loop_v6: bool) -> ();
        /// Returns whether IPv6 multicasts come back to this host.
        fn multicast_loop_v6() -> bool;
        /// Joins an IPv4 multicast group on the interface with that address.
        fn join_multicast_v4(multiaddr: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        /// Leaves an IPv4 multicast group.
        fn leave_multicast_v4(multiaddr: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        /// Joins an IPv6 multicast group on the interface with that index, or on any for 0.
        fn join_multicast_v6(multiaddr: &Ipv6Addr, interface: u32) -> ();
        /// Leaves an IPv6 multicast group.
        fn leave_multicast_v6(multiaddr: &Ipv6Addr, interface: u32) -> ();
    }
}
