//! `Read` and `Write`, for the types that carry a stream of bytes.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::{fmt, mem};

use rustix::net::{RecvFlags, Shutdown};

use crate::fd::{Descriptor, Direction, View, Writer};
use crate::sys;

/// The system calls of one kind of stream. The defaults are those of a socket.
pub(super) trait Stream: View {
    /// Returns the count, and whether the kernel's queue is now known to be empty.
    #[inline]
    fn read_once(&self, buf: &mut [u8]) -> io::Result<(usize, bool)> {
        Ok((sys::recv(self, buf)?, false))
    }

    fn read_vectored_once(&self, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        sys::recv_vectored(self, bufs)
    }

    /// Returns how many bytes it has initialised.
    fn read_uninit_once(&self, buf: &mut [MaybeUninit<u8>]) -> io::Result<usize> {
        let ((filled, _), _) = rustix::net::recv(self, buf, RecvFlags::DONTWAIT)?;
        Ok(filled.len())
    }

    #[inline]
    fn write_once(&self, buf: &[u8]) -> io::Result<usize> {
        sys::send(self, buf)
    }

    fn write_vectored_once(&self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
        sys::send_vectored(self, bufs)
    }

    fn end_writing(&self) -> io::Result<()> {
        Ok(rustix::net::shutdown(self, Shutdown::Write)?)
    }
}

impl Stream for TcpStream {
    #[inline]
    fn read_once(&self, buf: &mut [u8]) -> io::Result<(usize, bool)> {
        sys::recv_tcp(self, buf)
    }
}

impl Stream for UnixStream {}

impl Stream for File {
    fn read_once(mut self: &Self, buf: &mut [u8]) -> io::Result<(usize, bool)> {
        Ok((self.read(buf)?, false))
    }

    fn read_vectored_once(mut self: &Self, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        self.read_vectored(bufs)
    }

    fn read_uninit_once(&self, buf: &mut [MaybeUninit<u8>]) -> io::Result<usize> {
        Ok(rustix::io::read(self, buf)?.0.len())
    }

    fn write_once(mut self: &Self, buf: &[u8]) -> io::Result<usize> {
        self.write(buf)
    }

    fn write_vectored_once(mut self: &Self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
        self.write_vectored(bufs)
    }

    /// Only `close` tells the reader of a pipe.
    fn end_writing(&self) -> io::Result<()> {
        Ok(())
    }
}

#[inline]
#[track_caller]
pub(super) fn read<S: Stream>(stream: &Descriptor<S>, buf: &mut [u8]) -> io::Result<usize> {
    if buf.is_empty() {
        return stream.call(Direction::Read, |_| Ok(0));
    }
    let (count, _) = stream.receive(|stream| stream.read_once(buf), |&(_, emptied)| emptied)?;
    Ok(count)
}

#[track_caller]
pub(super) fn read_vectored<S: Stream>(
    stream: &Descriptor<S>,
    bufs: &mut [IoSliceMut<'_>],
) -> io::Result<usize> {
    match bufs.iter().position(|buf| !buf.is_empty()) {
        Some(first) => stream.receive(|s| s.read_vectored_once(&mut bufs[first..]), |_| false),
        None => read(stream, &mut []),
    }
}

#[inline]
#[track_caller]
pub(super) fn read_exact<S: Stream>(stream: &Descriptor<S>, mut buf: &mut [u8]) -> io::Result<()> {
    while !buf.is_empty() {
        match read(stream, buf)? {
            0 => {
                return Err(io::Error::new(
                    ErrorKind::UnexpectedEof,
                    "failed to fill whole buffer",
                ));
            }
            count => buf = &mut mem::take(&mut buf)[count..],
        }
    }
    Ok(())
}

/// Writes until all of `buf` is gone, as a blocking `write(2)` does. An error that follows some
/// progress is left for the next call to meet.
#[inline]
fn write_on<S: Stream>(writer: &mut Writer<'_, S>, buf: &[u8]) -> io::Result<usize> {
    let mut written = writer.call(|stream| stream.write_once(buf))?;
    while written < buf.len() {
        match writer.call(|stream| stream.write_once(&buf[written..])) {
            Ok(0) | Err(_) => break,
            Ok(count) => written += count,
        }
    }
    Ok(written)
}

#[inline]
#[track_caller]
pub(super) fn write<S: Stream>(stream: &Descriptor<S>, buf: &[u8]) -> io::Result<usize> {
    stream.in_turn(|writer| write_on(writer, buf))
}

#[inline]
#[track_caller]
pub(super) fn write_all<S: Stream>(stream: &Descriptor<S>, mut buf: &[u8]) -> io::Result<()> {
    stream.in_turn(|writer| {
        while !buf.is_empty() {
            match writer.call(|stream| stream.write_once(buf))? {
                0 => {
                    return Err(io::Error::new(
                        ErrorKind::WriteZero,
                        "failed to write whole buffer",
                    ));
                }
                count => buf = &buf[count..],
            }
            writer.restart_timeout();
        }
        Ok(())
    })
}

#[track_caller]
pub(super) fn write_vectored<S: Stream>(
    stream: &Descriptor<S>,
    bufs: &[IoSlice<'_>],
) -> io::Result<usize> {
    let first = bufs.iter().position(|buf| !buf.is_empty()).unwrap_or(0);
    stream.in_turn(|writer| writer.call(|stream| stream.write_vectored_once(&bufs[first..])))
}

/// Formats first, so that the text is one packet and is not interleaved with other writers'.
#[track_caller]
pub(super) fn write_fmt<S: Stream>(
    stream: &Descriptor<S>,
    text: fmt::Arguments<'_>,
) -> io::Result<()> {
    match text.as_str() {
        Some(text) => write_all(stream, text.as_bytes()),
        None => write_all(stream, format(text).as_bytes()),
    }
}

/// Never inlined, because the user's `Display` may use thread-locals.
#[inline(never)]
pub(super) fn format(text: fmt::Arguments<'_>) -> String {
    fmt::format(text)
}

macro_rules! stream_traits {
    ($($type:ty),*) => {$(
        /// May park. Several goroutines may read at once, and each byte goes to one of them.
        impl std::io::Read for $type {
            #[inline]
            #[track_caller]
            fn read(&mut self, buf: &mut [u8]) -> std::io::Result<usize> {
                crate::stream::read(&self.0, buf)
            }

            #[track_caller]
            fn read_vectored(&mut self, bufs: &mut [std::io::IoSliceMut<'_>]) -> std::io::Result<usize> {
                crate::stream::read_vectored(&self.0, bufs)
            }

            #[inline]
            #[track_caller]
            fn read_exact(&mut self, buf: &mut [u8]) -> std::io::Result<()> {
                crate::stream::read_exact(&self.0, buf)
            }
        }

        /// May park. Several goroutines may write at once: the bytes of one `write`, `write_all` or
        /// `write!` are never interleaved with another's.
        impl std::io::Write for $type {
            #[inline]
            #[track_caller]
            fn write(&mut self, buf: &[u8]) -> std::io::Result<usize> {
                crate::stream::write(&self.0, buf)
            }

            #[track_caller]
            fn write_vectored(&mut self, bufs: &[std::io::IoSlice<'_>]) -> std::io::Result<usize> {
                crate::stream::write_vectored(&self.0, bufs)
            }

            #[inline]
            #[track_caller]
            fn write_all(&mut self, buf: &[u8]) -> std::io::Result<()> {
                crate::stream::write_all(&self.0, buf)
            }

            #[track_caller]
            fn write_fmt(&mut self, text: std::fmt::Arguments<'_>) -> std::io::Result<()> {
                crate::stream::write_fmt(&self.0, text)
            }

            fn flush(&mut self) -> std::io::Result<()> {
                Ok(())
            }
        }
    )*};
}
