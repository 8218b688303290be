//! TCP, UDP and Unix sockets that park the goroutine instead of blocking its thread.
//!
//! The types have the methods and traits of their namesakes in [`std::net`] and
//! [`std::os::unix::net`], so changing a `use` line ports a threaded program. They add Go's
//! deadlines and a `close` that wakes blocked calls. [`Pollable`] does the same for pipes and any
//! other descriptor that can be polled.
//!
//! Everything here also works on plain threads, and a socket may be shared by several runtimes and
//! outlive them. Under [`synctest`](crate::synctest), opening a socket or doing I/O on one panics:
//! use a [`pipe`] there.
//!
//! With the feature `hyper`, the streams have hyper's `Read` and `Write`. With `tokio` or
//! `futures-io`, `Compat` gives them that crate's `AsyncRead` and `AsyncWrite`.
//!
//! ```
//! use gopark::net::{TcpListener, TcpStream};
//! use gopark::{Runtime, go};
//! use std::io::{self, Read, Write};
//!
//! // SAFETY: no goroutine holds a thread-bound value across a call that may park.
//! let runtime = unsafe { Runtime::new() }?;
//! runtime.run(|| {
//!     let listener = TcpListener::bind("127.0.0.1:0")?;
//!     let address = listener.local_addr()?;
//!     go!(move || {
//!         for stream in listener.incoming().flatten() {
//!             go!(move || io::copy(&mut &stream, &mut &stream));
//!         }
//!     });
//!
//!     let mut stream = TcpStream::connect(address)?;
//!     stream.write_all(b"hello")?;
//!     let mut echo = [0; 5];
//!     stream.read_exact(&mut echo)?;
//!     assert_eq!(&echo, b"hello");
//!     io::Result::Ok(())
//! })?;
//! # io::Result::Ok(())
//! ```

#[doc(no_inline)]
pub use std::net::{
    AddrParseError, IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, SocketAddrV4, SocketAddrV6,
    ToSocketAddrs,
};

#[cfg(any(feature = "futures-io", feature = "tokio"))]
pub use gopark_net::Compat;
pub use gopark_net::{
    Incoming, PipeStream, Pollable, TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixIncoming,
    UnixListener, UnixStream, is_closed, lookup_host, pipe,
};
