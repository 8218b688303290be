//! Making, accepting and converting sockets of any family.
//!
//! Functions that make a system call outside a `Descriptor` are never inlined: they read `errno`,
//! whose address must not be carried across a park in the caller.

use std::io::{self, ErrorKind};

use socket2::{Domain, SockAddr, SockRef};

use crate::fd::{Descriptor, Direction, View};
use crate::sys;

/// The kernel lowers this to the system's limit (`net.core.somaxconn` on Linux).
const BACKLOG: i32 = i32::MAX;

/// Runs `open`, which makes a std socket, and takes over the result.
#[inline(never)]
pub(super) fn adopt<S: View>(open: impl FnOnce() -> io::Result<S>) -> io::Result<Descriptor<S>> {
    Descriptor::new(open()?.into())
}

#[inline(never)]
pub(super) fn adopt_pair<S: View>(
    open: impl FnOnce() -> io::Result<(S, S)>,
) -> io::Result<(Descriptor<S>, Descriptor<S>)> {
    let (first, second) = open()?;
    Ok((
        Descriptor::new(first.into())?,
        Descriptor::new(second.into())?,
    ))
}

/// As `adopt`, and raises the listener's backlog.
pub(super) fn listen<S: View>(bind: impl FnOnce() -> io::Result<S>) -> io::Result<Descriptor<S>> {
    let listener = adopt(bind)?;
    listener.with(|listener| SockRef::from(listener).listen(BACKLOG))?;
    Ok(listener)
}

#[inline(never)]
pub(super) fn from_std<S: View>(socket: S) -> io::Result<Descriptor<S>> {
    let options = SockRef::from(&socket);
    let (read, write) = (options.read_timeout()?, options.write_timeout()?);
    let socket = Descriptor::new(socket.into())?;
    socket.set_timeout(Direction::Read, read)?;
    socket.set_timeout(Direction::Write, write)?;
    Ok(socket)
}

#[inline(never)]
pub(super) fn into_std<S: View>(socket: Descriptor<S>) -> io::Result<S> {
    let (read, write) = (
        socket.timeout(Direction::Read)?,
        socket.timeout(Direction::Write)?,
    );
    let socket = socket.into_inner()?;
    let options = SockRef::from(&socket);
    options.set_read_timeout(read)?;
    options.set_write_timeout(write)?;
    Ok(socket)
}

/// Opens a non-blocking stream socket that is not connected yet.
#[inline(never)]
pub(super) fn open_stream<S: View>(domain: Domain) -> io::Result<Descriptor<S>> {
    sys::stream_socket(domain).map(|socket| Descriptor::from_nonblocking(socket.into()))
}

#[track_caller]
pub(super) fn accept<L: View, S: View>(
    listener: &Descriptor<L>,
) -> io::Result<(Descriptor<S>, SockAddr)> {
    loop {
        match listener.receive(sys::accept, |_| false) {
            // The client gave up while it was queued, which is no failure of the listener's.
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            result => {
                return result.map(|(s, peer)| (Descriptor::from_nonblocking(s.into()), peer));
            }
        }
    }
}
