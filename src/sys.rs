//! What sockets and signals need that is specific to an operating system.

pub(crate) use os::{abstract_name, accept, errno, stream_socket};

#[cfg(target_os = "linux")]
mod os {
    use std::io;
    use std::os::fd::AsFd;
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::SocketAddr;

    pub(crate) use libc::__errno_location as errno;
    use socket2::{Domain, SockAddr, SockRef, Socket, Type};

    /// Opens a non-blocking stream socket.
    pub(crate) fn stream_socket(domain: Domain) -> io::Result<Socket> {
        Socket::new(domain, Type::STREAM.nonblocking(), None)
    }

    /// Accepts a connection as a non-blocking socket.
    pub(crate) fn accept(listener: &impl AsFd) -> io::Result<(Socket, SockAddr)> {
        SockRef::from(listener).accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
    }

    pub(crate) fn abstract_name(address: &SocketAddr) -> Option<&[u8]> {
        address.as_abstract_name()
    }
}

#[cfg(not(target_os = "linux"))]
mod os {
    use std::io;
    use std::os::fd::AsFd;
    use std::os::unix::net::SocketAddr;

    pub(crate) use libc::__error as errno;
    use socket2::{Domain, SockAddr, SockRef, Socket, Type};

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
}
