//! Socket calls that never block, whatever mode a duplicate has put the socket in, and never raise
//! `SIGPIPE`.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem;
use std::os::fd::{AsFd, AsRawFd};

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
#[cfg(target_os = "linux")]
#[inline]
pub fn recv_tcp(socket: &impl AsFd, buf: &mut [u8]) -> io::Result<(usize, bool)> {
    #[repr(C)]
    struct Control {
        header: libc::cmsghdr,
        bytes_left: libc::c_int,
    }

    let fd = socket.as_fd().as_raw_fd();
    let mut buffer = IoSliceMut::new(buf);
    let mut message = message((&raw mut buffer).cast(), 1);
    // SAFETY: all zeroes is a valid `Control`. The message describes it and `buf`, as `IoSliceMut`
    // has the layout of `iovec`. `TCP_INQ` reads one `int`.
    unsafe {
        let mut control: Control = mem::zeroed();
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        let count = count(libc::recvmsg(fd, &mut message, RECV_FLAGS))?;
        if count > 0 && message.msg_controllen == 0 {
            // This is the socket's first data. Without the option, reads are merely slower.
            let (on, len) = (1 as libc::c_int, size_of::<libc::c_int>() as _);
            libc::setsockopt(
                fd,
                libc::SOL_TCP,
                libc::TCP_INQ,
                (&raw const on).cast(),
                len,
            );
        }
        let kind = (control.header.cmsg_level, control.header.cmsg_type);
        let told = kind == (libc::SOL_TCP, libc::TCP_CM_INQ);
        Ok((count, count > 0 && told && control.bytes_left == 0))
    }
}

/// Reads from a TCP socket. This kernel never says that nothing is left.
#[cfg(not(target_os = "linux"))]
pub fn recv_tcp(socket: &impl AsFd, buf: &mut [u8]) -> io::Result<(usize, bool)> {
    recv(socket, buf).map(|count| (count, false))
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
    #[cfg(target_os = "linux")]
    const SHUT_DOWN: libc::c_short = libc::POLLRDHUP;
    #[cfg(not(target_os = "linux"))]
    const SHUT_DOWN: libc::c_short = libc::POLLHUP;

    let fd = socket.as_fd().as_raw_fd();
    let mut entry = libc::pollfd {
        fd,
        events: SHUT_DOWN,
        revents: 0,
    };
    // SAFETY: `poll` is given one entry, and `recv` a buffer of no length.
    unsafe {
        libc::poll(&mut entry, 1, 0) == 1
            && entry.revents & SHUT_DOWN != 0
            && libc::recv(fd, std::ptr::null_mut(), 0, RECV_FLAGS | libc::MSG_PEEK) < 0
    }
}
