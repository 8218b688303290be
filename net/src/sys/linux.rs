//! What Linux offers beyond POSIX.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{io, mem};

use rustix::event::{EventfdFlags, eventfd};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

/// Opens a non-blocking stream socket.
pub(crate) fn stream_socket(domain: Domain) -> io::Result<Socket> {
    Socket::new(domain, Type::STREAM.nonblocking(), None)
}

/// Accepts a connection as a non-blocking socket.
pub(crate) fn accept(listener: &impl AsFd) -> io::Result<(Socket, SockAddr)> {
    SockRef::from(listener).accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
}

/// A descriptor that becomes readable once it is raised.
pub(crate) struct Flag(OwnedFd);

impl Flag {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self(eventfd(
            0,
            EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK,
        )?))
    }

    pub(crate) fn raise(&self) {
        // Fails only if the counter is full, and then it is raised already.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }
}

impl AsFd for Flag {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// `recv(2)` on a TCP socket, and whether the kernel said that nothing is left (`TCP_INQ`).
///
/// A short count would not prove that, since a read also stops at urgent data, and a read that
/// fills its buffer exactly would prove nothing.
#[inline]
pub(crate) fn recv_tcp(socket: &impl AsFd, buf: &mut [u8]) -> io::Result<(usize, bool)> {
    #[repr(C)]
    struct Control {
        header: libc::cmsghdr,
        bytes_left: libc::c_int,
    }

    let fd = socket.as_fd().as_raw_fd();
    let mut buffer = libc::iovec {
        iov_base: buf.as_mut_ptr().cast(),
        iov_len: buf.len(),
    };
    // SAFETY: all zeroes is a valid `Control` and an empty message. The message then describes
    // `control` and `buf`. `TCP_INQ` reads one `int`.
    unsafe {
        let (mut message, mut control): (libc::msghdr, Control) = mem::zeroed();
        (message.msg_iov, message.msg_iovlen) = (&raw mut buffer, 1);
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        let count = libc::recvmsg(fd, &mut message, libc::MSG_DONTWAIT);
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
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
