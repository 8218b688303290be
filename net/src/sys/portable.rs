//! Every Unix but Linux, and Linux too with `--cfg gopark_portable`.

use std::io::{self, PipeReader, PipeWriter, Write};
use std::os::fd::{AsFd, BorrowedFd};

use rustix::io::ioctl_fionbio;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

pub(crate) fn stream_socket(domain: Domain) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::STREAM, None)?;
    ioctl_fionbio(&socket, true)?;
    Ok(socket)
}

pub(crate) fn accept(listener: &impl AsFd) -> io::Result<(Socket, SockAddr)> {
    let listener = SockRef::from(listener);
    // There socket2 would also set an option, which fails on a connection that has been reset.
    let (socket, peer) = if cfg!(target_vendor = "apple") {
        let (socket, peer) = listener.accept_raw()?;
        // A connection that was reset while it was queued may come with no address.
        if peer.len() == 0 {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        socket.set_cloexec(true)?;
        (socket, peer)
    } else {
        listener.accept()?
    };
    ioctl_fionbio(&socket, true)?;
    Ok((socket, peer))
}

/// A descriptor that becomes readable once it is raised.
pub(crate) struct Flag(PipeReader, PipeWriter);

impl Flag {
    pub(crate) fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        ioctl_fionbio(&writer, true)?;
        Ok(Self(reader, writer))
    }

    pub(crate) fn raise(&self) {
        // Fails only if the pipe is full, and then it is raised already.
        let _ = (&self.1).write(&[0]);
    }
}

impl AsFd for Flag {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// `recv(2)`. The kernel never says that nothing is left.
pub(crate) fn recv_tcp(socket: &impl AsFd, buf: &mut [u8]) -> io::Result<(usize, bool)> {
    Ok((super::recv(socket, buf)?, false))
}
