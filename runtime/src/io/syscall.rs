//! Socket calls that never block, whatever mode a duplicate has put the socket in, and never raise
//! `SIGPIPE`.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem;
use std::os::fd::{AsFd, AsRawFd};

use crate::sys;

const RECV_FLAGS: libc::c_int = libc::MSG_DONTWAIT;
const SEND_FLAGS: libc::c_int = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;

/// `IOV_MAX`. A call with more buffers fails, so the rest are left for the next one.
const MAX_BUFFERS: usize = 1024;

#[inline]
fn count(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

fn message(buffers: *mut libc::iovec, len: usize) -> libc::msghdr {
    // SAFETY: all zeroes is a message with no address, buffers or control data.
    let mut message: libc::msghdr = unsafe { mem::zeroed() };
    message.msg_iov = buffers;
    message.msg_iovlen = len.min(MAX_BUFFERS) as _;
    message
}

/// One `recv(2)`.
#[inline]
pub fn recv(socket: &impl AsFd, buf: &mut [u8]) -> io::Result<usize> {
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: the pointer and the length describe `buf`.
    count(unsafe { libc::recv(fd, buf.as_mut_ptr().cast(), buf.len(), RECV_FLAGS) })
}

/// Reads from a TCP socket. Also returns whether the kernel said that nothing is left.
///
/// A short count would not prove that, since a read also stops at urgent data, and a read that
/// fills its buffer exactly would prove nothing.
#[inline]
pub fn recv_tcp(socket: &impl AsFd, buf: &mut [u8]) -> io::Result<(usize, bool)> {
    sys::recv_tcp(socket.as_fd().as_raw_fd(), buf, RECV_FLAGS)
}

/// One `send(2)`.
#[inline]
pub fn send(socket: &impl AsFd, buf: &[u8]) -> io::Result<usize> {
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: the pointer and the length describe `buf`.
    count(unsafe { libc::send(fd, buf.as_ptr().cast(), buf.len(), SEND_FLAGS) })
}

/// One `recvmsg(2)`.
pub fn recv_vectored(socket: &impl AsFd, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
    let mut message = message(bufs.as_mut_ptr().cast(), bufs.len());
    // SAFETY: `IoSliceMut` has the layout of `iovec`, and each describes a writable buffer.
    count(unsafe { libc::recvmsg(socket.as_fd().as_raw_fd(), &mut message, RECV_FLAGS) })
}

/// One `sendmsg(2)`.
pub fn send_vectored(socket: &impl AsFd, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
    let message = message(bufs.as_ptr().cast_mut().cast(), bufs.len());
    // SAFETY: `IoSlice` has the layout of `iovec`, and the kernel only reads through it.
    count(unsafe { libc::sendmsg(socket.as_fd().as_raw_fd(), &message, SEND_FLAGS) })
}

/// Whether a datagram socket is shut down for receiving, and has nothing left to receive.
pub fn is_spent(socket: &impl AsFd) -> bool {
    let fd = socket.as_fd().as_raw_fd();
    let mut entry = libc::pollfd {
        fd,
        events: sys::POLL_SHUT_DOWN,
        revents: 0,
    };
    // SAFETY: `poll` is given one entry, and `recv` a buffer of no length.
    unsafe {
        libc::poll(&mut entry, 1, 0) == 1
            && entry.revents & sys::POLL_SHUT_DOWN != 0
            && libc::recv(fd, std::ptr::null_mut(), 0, RECV_FLAGS | libc::MSG_PEEK) < 0
    }
}
