//! Socket calls that never block, whatever mode a duplicate has put the socket in, and never raise
//! `SIGPIPE`.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsFd;

use rustix::event::{PollFd, Timespec, poll};
use rustix::net::{self, RecvFlags, SendFlags};

use super::os::POLL_SHUT_DOWN;

const RECV_FLAGS: RecvFlags = RecvFlags::DONTWAIT;
const SEND_FLAGS: SendFlags =
    SendFlags::from_bits_retain((libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL) as u32);

/// `IOV_MAX`. A call with more buffers fails, so the rest are left for the next one.
const MAX_BUFFERS: usize = 1024;

#[inline]
pub(crate) fn recv(socket: &impl AsFd, buf: &mut [u8]) -> io::Result<usize> {
    Ok(net::recv(socket, buf, RECV_FLAGS)?.0)
}

#[inline]
pub(crate) fn send(socket: &impl AsFd, buf: &[u8]) -> io::Result<usize> {
    Ok(net::send(socket, buf, SEND_FLAGS)?)
}

pub(crate) fn recv_vectored(socket: &impl AsFd, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
    let len = bufs.len().min(MAX_BUFFERS);
    Ok(net::recvmsg(
        socket,
        &mut bufs[..len],
        &mut Default::default(),
        RECV_FLAGS,
    )?
    .bytes)
}

pub(crate) fn send_vectored(socket: &impl AsFd, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
    let bufs = &bufs[..bufs.len().min(MAX_BUFFERS)];
    Ok(net::sendmsg(
        socket,
        bufs,
        &mut Default::default(),
        SEND_FLAGS,
    )?)
}

/// Whether a datagram socket is shut down for receiving, and has nothing left to receive.
pub(crate) fn is_spent(socket: &impl AsFd) -> bool {
    let mut entry = [PollFd::new(socket, POLL_SHUT_DOWN)];
    poll(&mut entry, Some(&Timespec::default())) == Ok(1)
        && entry[0].revents().contains(POLL_SHUT_DOWN)
        && net::recv(socket, &mut [0; 0], RECV_FLAGS | RecvFlags::PEEK).is_err()
}
