//! The descriptors, sockets, resolver and signals behind the `gopark` crate. Depend on that one.

#[macro_use]
mod common;
#[macro_use]
mod stream;

mod dial;
mod fd;
mod pipe;
mod poll;
mod pollable;
mod resolve;
mod resolver;
pub mod signal;
mod socket;
mod sys;
mod tcp;
mod udp;
mod unix;

pub use fd::is_closed;
pub use pipe::{PipeStream, pipe};
#[cfg(any(feature = "futures-io", feature = "tokio"))]
pub use poll::Compat;
pub use pollable::Pollable;
pub use resolve::lookup_host;
pub use tcp::{Incoming, TcpListener, TcpStream};
pub use udp::UdpSocket;
pub use unix::{UnixDatagram, UnixIncoming, UnixListener, UnixStream};
