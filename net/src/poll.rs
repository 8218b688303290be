//! Reads and writes for async code, and the traits of other crates that are built on them.

use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::task::{Context, Poll};

use crate::fd::{Descriptor, Direction};
use crate::stream::Stream;

/// What those traits have in common. Deadlines and `close` apply, and timeouts and the mode do not.
///
/// # Safety
/// `poll_read` initialises as many bytes at the start of `buf` as it says, and uninitialises none.
#[allow(dead_code, reason = "only features use it")]
pub(crate) unsafe trait PollStream {
    fn poll_read(&self, cx: &Context<'_>, buf: &mut [MaybeUninit<u8>]) -> Poll<io::Result<usize>>;

    fn poll_write(&self, cx: &Context<'_>, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>>;

    fn poll_flush(&self, cx: &Context<'_>) -> Poll<io::Result<()>>;

    /// Ends writing, and leaves reading alone.
    fn poll_shutdown(&self, cx: &Context<'_>) -> Poll<io::Result<()>>;
}

// SAFETY: the count is that of the bytes which the kernel wrote.
unsafe impl<S: Stream> PollStream for Descriptor<S> {
    fn poll_read(&self, cx: &Context<'_>, buf: &mut [MaybeUninit<u8>]) -> Poll<io::Result<usize>> {
        self.poll_call(Direction::Read, cx, |stream| match buf {
            [] => Ok(0),
            _ => stream.read_uninit_once(buf),
        })
    }

    fn poll_write(&self, cx: &Context<'_>, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let first = bufs.iter().position(|buf| !buf.is_empty()).unwrap_or(0);
        self.poll_call(Direction::Write, cx, |stream| match &bufs[first..] {
            [buf] => stream.write_once(buf),
            bufs => stream.write_vectored_once(bufs),
        })
    }

    fn poll_flush(&self, _: &Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(&self, _: &Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.with(|stream| match stream.end_writing() {
            // The peer has gone, so there is nobody left to tell.
            Err(error) if error.kind() == ErrorKind::NotConnected => Ok(()),
            result => result,
        }))
    }
}

/// Gives a stream the `AsyncRead` and `AsyncWrite` of tokio, with the feature `tokio`, and those of
/// futures-io, with the feature `futures-io`.
///
/// It takes a [`TcpStream`](crate::TcpStream), a [`UnixStream`](crate::UnixStream), a
/// [`Pollable`](crate::Pollable) or a [`PipeStream`](crate::PipeStream). They do not have those
/// traits themselves, as `stream.read(..)` would then be ambiguous wherever `AsyncReadExt` is in
/// scope. It works under [`block_on`](gopark_runtime::block_on) and on any other executor, with no
/// tokio runtime. Deadlines and `close` apply. Timeouts and `set_nonblocking` do not.
#[cfg(any(feature = "futures-io", feature = "tokio"))]
#[derive(Debug)]
pub struct Compat<S>(S);

#[cfg(any(feature = "futures-io", feature = "tokio"))]
impl<S> Compat<S> {
    /// Wraps a stream. Never parks.
    pub fn new(stream: S) -> Self {
        Self(stream)
    }

    /// The stream, for its deadlines and options. Never parks.
    pub fn get_ref(&self) -> &S {
        &self.0
    }

    /// Gives the stream back. Nothing is buffered here, so nothing is lost. Never parks.
    pub fn into_inner(self) -> S {
        self.0
    }
}

/// The methods for writing, which the three traits share but for the name of the last.
#[allow(unused_macros, reason = "only features use it")]
macro_rules! write_methods {
    ($shutdown:ident, $($field:tt)+) => {
        fn poll_write(self: std::pin::Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
            self$(.$field)+.poll_write(cx, &[IoSlice::new(buf)])
        }

        fn poll_write_vectored(
            self: std::pin::Pin<&mut Self>,
            cx: &mut Context<'_>,
            bufs: &[IoSlice<'_>],
        ) -> Poll<io::Result<usize>> {
            self$(.$field)+.poll_write(cx, bufs)
        }

        fn poll_flush(self: std::pin::Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
            self$(.$field)+.poll_flush(cx)
        }

        fn $shutdown(self: std::pin::Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
            self$(.$field)+.poll_shutdown(cx)
        }
    };
}

/// For tuple structs over a `PollStream`.
macro_rules! poll_traits {
    ($($type:ty),*) => {$(
        #[cfg(feature = "hyper")]
        impl hyper::rt::Read for $type {
            fn poll_read(
                self: std::pin::Pin<&mut Self>,
                cx: &mut Context<'_>,
                mut buf: hyper::rt::ReadBufCursor<'_>,
            ) -> Poll<io::Result<()>> {
                // SAFETY: by the promise of `PollStream`.
                unsafe { self.0.poll_read(cx, buf.as_mut()).map_ok(|count| buf.advance(count)) }
            }
        }

        #[cfg(feature = "hyper")]
        impl hyper::rt::Write for $type {
            write_methods!(poll_shutdown, 0);

            fn is_write_vectored(&self) -> bool {
                true
            }
        }

        #[cfg(feature = "tokio")]
        impl tokio::io::AsyncRead for Compat<$type> {
            fn poll_read(
                self: std::pin::Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &mut tokio::io::ReadBuf<'_>,
            ) -> Poll<io::Result<()>> {
                // SAFETY: by the promise of `PollStream`.
                unsafe {
                    self.0.0.poll_read(cx, buf.unfilled_mut()).map_ok(|count| {
                        buf.assume_init(count);
                        buf.advance(count);
                    })
                }
            }
        }

        #[cfg(feature = "tokio")]
        impl tokio::io::AsyncWrite for Compat<$type> {
            write_methods!(poll_shutdown, 0 0);

            fn is_write_vectored(&self) -> bool {
                true
            }
        }

        #[cfg(feature = "futures-io")]
        impl futures_io::AsyncRead for Compat<$type> {
            fn poll_read(
                self: std::pin::Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &mut [u8],
            ) -> Poll<io::Result<usize>> {
                // SAFETY: by the promise of `PollStream`, the bytes stay initialised.
                let buf = unsafe { &mut *(std::ptr::from_mut(buf) as *mut [MaybeUninit<u8>]) };
                self.0.0.poll_read(cx, buf)
            }
        }

        #[cfg(feature = "futures-io")]
        impl futures_io::AsyncWrite for Compat<$type> {
            write_methods!(poll_close, 0 0);
        }
    )*};
}
poll_traits!(
    crate::TcpStream,
    crate::UnixStream,
    crate::Pollable,
    crate::PipeStream
);
