//! Stand-ins for what only Linux offers.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::SocketAddr;

pub(crate) use libc::__error as errno;
use rustix::event::PollFlags;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

pub(super) const POLL_SHUT_DOWN: PollFlags = PollFlags::HUP;

pub(crate) fn stream_socket(domain: Domain) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

pub(crate) fn accept(listener: &impl AsFd) -> io::Result<(Socket, SockAddr)> {
    let (socket, peer) = SockRef::from(listener).accept()?;
    socket.set_nonblocking(true)?;
    Ok((socket, peer))
}

pub(crate) fn abstract_name(_: &SocketAddr) -> Option<&[u8]> {
    None
}

pub(crate) fn event_counter() -> Option<OwnedFd> {
    None
}

/// `recv(2)`. The kernel never says that nothing is left.
pub(crate) fn recv_tcp(socket: &impl AsFd, buf: &mut [u8]) -> io::Result<(usize, bool)> {
    Ok((super::recv(socket, buf)?, false))
}
