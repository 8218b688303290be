//! Opening TCP connections.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use gopark_sync::context::Context;
use socket2::{Domain, SockRef};

use crate::fd::{Descriptor, Direction, forbid_synctest};
use crate::{resolve, socket};

/// When a deadline is shared among several addresses, each gets at least this, while it lasts.
const MIN_SHARE: Duration = Duration::from_secs(2);

type Stream = Descriptor<TcpStream>;

#[track_caller]
pub(super) fn any(host: impl ToSocketAddrs) -> io::Result<Stream> {
    let mut failure = None;
    for address in resolve::lookup_host(host)? {
        match one(address, None) {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = Some(error),
        }
    }
    Err(failure.unwrap_or_else(resolve::no_addresses))
}

#[track_caller]
pub(super) fn any_context(ctx: &Context, host: impl ToSocketAddrs) -> io::Result<Stream> {
    let addresses = resolve::lookup_host_context(ctx, host)?;
    let mut failure = None;
    for (index, &address) in addresses.iter().enumerate() {
        resolve::check(ctx)?;
        let deadline = ctx
            .deadline()
            .and_then(|end| share(end, addresses.len() - index));
        let result = one_context(ctx, address, deadline);
        resolve::check(ctx)?;
        match result {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = Some(error),
        }
    }
    Err(failure.unwrap_or_else(resolve::no_addresses))
}

/// When to give up on an address that does not answer, so that the others get their chance.
/// `None` leaves it all the time that there is.
fn share(end: Instant, addresses_left: usize) -> Option<Instant> {
    let now = Instant::now();
    let left = end.saturating_duration_since(now);
    let share = (left / addresses_left.try_into().unwrap_or(u32::MAX)).max(MIN_SHARE);
    (share < left).then(|| now + share)
}

#[track_caller]
pub(super) fn one(address: SocketAddr, deadline: Option<Instant>) -> io::Result<Stream> {
    let stream = start(address)?;
    finish(&stream, deadline)?;
    Ok(stream)
}

/// The stream may come back closed if `ctx` is done.
#[track_caller]
fn one_context(
    ctx: &Context,
    address: SocketAddr,
    deadline: Option<Instant>,
) -> io::Result<Stream> {
    let stream = start(address)?;
    let handle = stream.try_clone()?;
    let interrupt = ctx.after_func(move || drop(handle.close()));
    let result = finish(&stream, deadline);
    interrupt.stop();
    result.map(|()| stream)
}

#[track_caller]
fn start(address: SocketAddr) -> io::Result<Stream> {
    forbid_synctest();
    let stream: Stream = socket::open_stream(Domain::for_address(address))?;
    stream.with(|stream| {
        stream.set_nodelay(true)?;
        match SockRef::from(stream).connect(&address.into()) {
            Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => Ok(()),
            result => result,
        }
    })?;
    Ok(stream)
}

#[track_caller]
fn finish(stream: &Stream, deadline: Option<Instant>) -> io::Result<()> {
    stream.set_deadline(Direction::Write, deadline)?;
    // Readiness may be spurious, so only having a peer proves that the handshake is over.
    stream.call(Direction::Write, |stream| match stream.peer_addr() {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::NotConnected => {
            Err(stream.take_error()?.unwrap_or(ErrorKind::WouldBlock.into()))
        }
        // macOS calls the question invalid once the attempt has failed.
        Err(error) => Err(stream.take_error()?.unwrap_or(error)),
    })?;
    stream.set_deadline(Direction::Write, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_is_shared_among_the_addresses_left() {
        let start = Instant::now();
        let end = start + Duration::from_secs(3000);
        let first = share(end, 3).unwrap() - start;
        assert!((1000..1100).contains(&first.as_secs()), "{first:?}");
        assert_eq!(share(end, 1), None);
        assert!(share(end, 1_000_000).unwrap() >= start + MIN_SHARE);
        assert_eq!(share(start + MIN_SHARE, 3), None);
    }
}
