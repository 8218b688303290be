//! Turning a [`ToSocketAddrs`] into addresses without holding a P.
//!
//! std's trait does not say whether a value is a literal, which takes nanoseconds, or a name, for
//! which the C resolver may block for seconds and use more stack than a goroutine has. So the types
//! that std implements it for are recognised here, and any other is assumed to block.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6, ToSocketAddrs};

use gopark_runtime::{blocking, plumbing};
use gopark_sync::context::Context;

use crate::fd::forbid_synctest;
use crate::resolver::Query;

/// Returns the addresses that `host` stands for, such as `"localhost:80"` or `("localhost", 80)`.
///
/// Unlike [`ToSocketAddrs::to_socket_addrs`], this lets other goroutines run meanwhile, and is safe
/// on the smallest stack. Calls that want the same name at the same time share one look-up.
///
/// May park.
#[track_caller]
pub fn lookup_host(host: impl ToSocketAddrs) -> io::Result<Vec<SocketAddr>> {
    forbid_synctest();
    if is_literal(&host) {
        return collect(&host);
    }
    // With no thread to be had, the caller's own will do.
    if let Some((name, port)) = name_and_port(&host)
        && let Ok(query) = Query::start(name)
    {
        return query.wait(&Context::background(), port);
    }
    let host = SameThread(&host);
    blocking(|| plumbing::on_thread_stack(move || collect(host.into_inner())))
}

/// Carries a reference from a goroutine's stack to its thread's.
struct SameThread<'a, A>(&'a A);

// SAFETY: it is given only to `on_thread_stack`, which changes stacks but not threads.
unsafe impl<A> Send for SameThread<'_, A> {}

impl<'a, A> SameThread<'a, A> {
    fn into_inner(self) -> &'a A {
        self.0
    }
}

/// As `lookup_host`, but gives up when `ctx` is done.
#[track_caller]
pub(super) fn lookup_host_context(
    ctx: &Context,
    host: impl ToSocketAddrs,
) -> io::Result<Vec<SocketAddr>> {
    forbid_synctest();
    check(ctx)?;
    match name_and_port(&host).filter(|_| !is_literal(&host)) {
        Some((name, port)) => Query::start(name)?.wait(ctx, port),
        None => lookup_host(host),
    }
}

/// Fails with the context's error, if it has one.
pub(super) fn check(ctx: &Context) -> io::Result<()> {
    ctx.err().map_or(Ok(()), |error| Err(error.into()))
}

/// Tries each address in turn, and returns the first success or the last failure, as std does.
#[track_caller]
pub(super) fn first_success<T>(
    host: impl ToSocketAddrs,
    mut attempt: impl FnMut(SocketAddr) -> io::Result<T>,
) -> io::Result<T> {
    let mut failure = None;
    for address in lookup_host(host)? {
        match attempt(address) {
            Ok(value) => return Ok(value),
            Err(error) => failure = Some(error),
        }
    }
    Err(failure.unwrap_or_else(no_addresses))
}

/// The first address of `host`. Allocates nothing for a literal.
#[track_caller]
pub(super) fn first_address(host: impl ToSocketAddrs) -> io::Result<SocketAddr> {
    let first = match is_literal(&host) {
        true => first(&host)?,
        false => lookup_host(host)?.first().copied(),
    };
    first.ok_or_else(no_addresses)
}

pub(super) fn no_addresses() -> io::Error {
    io::Error::new(
        ErrorKind::InvalidInput,
        "could not resolve to any addresses",
    )
}

#[inline(never)]
fn collect(host: &impl ToSocketAddrs) -> io::Result<Vec<SocketAddr>> {
    Ok(host.to_socket_addrs()?.collect())
}

#[inline(never)]
fn first(host: &impl ToSocketAddrs) -> io::Result<Option<SocketAddr>> {
    Ok(host.to_socket_addrs()?.next())
}

/// The parts of one of std's textual forms, unless it is malformed: std has the errors for that.
fn name_and_port<A>(host: &A) -> Option<(&str, u16)> {
    match text(host)? {
        (name, Some(port)) => Some((name, port)),
        (both, None) => {
            let (name, port) = both.rsplit_once(':')?;
            Some((name, port.parse().ok()?))
        }
    }
}

fn is_literal<A: ToSocketAddrs>(host: &A) -> bool {
    macro_rules! is_any {
        ($($type:ty),*) => { $(same::<A, $type>() || same::<A, &$type>())||* };
    }
    match text(host) {
        Some((name, Some(_))) => name.parse::<IpAddr>().is_ok(),
        Some((name, None)) => name.parse::<SocketAddr>().is_ok(),
        None => {
            is_any!(SocketAddr, SocketAddrV4, SocketAddrV6, &[SocketAddr])
                || is_any!((IpAddr, u16), (Ipv4Addr, u16), (Ipv6Addr, u16))
        }
    }
}

/// The text in `host` and the port beside it, if `host` is one of std's textual forms.
fn text<A>(host: &A) -> Option<(&str, Option<u16>)> {
    macro_rules! try_as {
        ($($type:ty),* => |$value:ident| $parts:expr) => {$(
            if same::<A, $type>() {
                // SAFETY: `A` is this type up to lifetimes. Each type listed is covariant, and the
                // result borrows from it for no longer than `host` does.
                let $value = unsafe { &*std::ptr::from_ref(host).cast::<$type>() };
                return Some($parts);
            }
        )*};
    }
    try_as!(&str, &&str, String, &String, &&String => |name| (name, None));
    try_as!((&str, u16), &(&str, u16) => |pair| (pair.0, Some(pair.1)));
    try_as!((String, u16), &(String, u16) => |pair| (&pair.0, Some(pair.1)));
    None
}

/// Whether two types are the same, lifetimes aside.
fn same<A, B>() -> bool {
    typeid::of::<A>() == typeid::of::<B>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_are_told_from_names() {
        let address = SocketAddr::from(([127, 0, 0, 1], 80));
        assert!(is_literal(&address) && is_literal(&&address) && is_literal(&&[address][..]));
        assert!(is_literal(&"127.0.0.1:80") && is_literal(&&"[::1]:80".to_owned()));
        assert!(is_literal(&("::1", 80)) && is_literal(&(Ipv4Addr::LOCALHOST, 80)));
        assert!(!is_literal(&"localhost:80") && !is_literal(&("localhost".to_owned(), 80)));
        assert_eq!(text(&&("localhost", 80u16)), Some(("localhost", Some(80))));
    }
}
