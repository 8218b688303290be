//! A connection in memory.

mod flow;

use std::io::{self, IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;
use std::{fmt, ptr};

use gopark_runtime::plumbing::{checkpoint, switch_point};

use crate::fd::Direction;
use crate::poll::PollStream;
use flow::Flow;

/// Makes the two ends of a connection in memory: Go's `net.Pipe`.
///
/// It has no buffer: a write waits until the other end has read all of it. It uses no descriptor,
/// so it works under [`synctest`](gopark_runtime::synctest), where its deadlines go by the virtual
/// clock.
///
/// Never parks.
///
/// ```
/// use gopark::{go, net, time};
/// use std::io::{ErrorKind, Read, Write};
/// use std::time::Duration;
///
/// gopark::synctest::run(|| {
///     let (mut client, mut server) = net::pipe();
///     server.set_read_deadline(Some(time::now() + Duration::from_secs(60))).unwrap();
///     assert_eq!(server.read(&mut [0]).unwrap_err().kind(), ErrorKind::TimedOut);
///
///     server.set_read_deadline(None).unwrap();
///     go!(move || client.write_all(b"hello"));
///     assert_eq!(std::io::read_to_string(server).unwrap(), "hello");
/// });
/// ```
pub fn pipe() -> (PipeStream, PipeStream) {
    let (there, back) = (Arc::<Flow>::default(), Arc::<Flow>::default());
    let end = |incoming, outgoing| PipeStream(End { incoming, outgoing });
    (end(Arc::clone(&back), Arc::clone(&there)), end(there, back))
}

/// One end of a [`pipe`]. Dropping it closes it.
///
/// `&PipeStream` is `Read` and `Write` too, so goroutines can share one. Once the other end is
/// closed, reads return 0 and writes fail with [`BrokenPipe`](io::ErrorKind::BrokenPipe).
pub struct PipeStream(pub(crate) End);

pub(crate) struct End {
    incoming: Arc<Flow>,
    outgoing: Arc<Flow>,
}

impl PipeStream {
    /// Sets both the read and the write deadline.
    ///
    /// Never parks.
    pub fn set_deadline(&self, deadline: Option<Instant>) -> io::Result<()> {
        self.set_read_deadline(deadline)?;
        self.set_write_deadline(deadline)
    }

    /// Makes reads fail with [`TimedOut`](io::ErrorKind::TimedOut) from `deadline` on, those that are
    /// already blocked included. A later deadline, or `None`, makes them work again.
    ///
    /// Never parks.
    #[track_caller]
    pub fn set_read_deadline(&self, deadline: Option<Instant>) -> io::Result<()> {
        switch_point();
        self.0.incoming.set_deadline(Direction::Read, deadline)
    }

    /// As [`set_read_deadline`](Self::set_read_deadline), for writes. A `write` that times out
    /// returns the count of bytes that were read, if there were any.
    ///
    /// Never parks.
    #[track_caller]
    pub fn set_write_deadline(&self, deadline: Option<Instant>) -> io::Result<()> {
        switch_point();
        self.0.outgoing.set_deadline(Direction::Write, deadline)
    }

    /// Closes this end. Its blocked calls wake, and they and all later ones, a second `close`
    /// included, fail with an error for which [`is_closed`](crate::is_closed) holds.
    ///
    /// Never parks.
    #[track_caller]
    pub fn close(&self) -> io::Result<()> {
        switch_point();
        self.0.close()
    }
}

impl End {
    /// Both directions are closed before anyone hears of either.
    fn close(&self) -> io::Result<()> {
        let result = self.incoming.close(Direction::Read);
        let _ = self.outgoing.close(Direction::Write);
        self.incoming.wake();
        self.outgoing.wake();
        result
    }
}

impl Drop for End {
    fn drop(&mut self) {
        // It may have been closed already.
        let _ = self.close();
    }
}

impl fmt::Debug for PipeStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PipeStream").finish_non_exhaustive()
    }
}

macro_rules! blocking_traits {
    ($($type:ty),*) => {$(
        /// May park. Several goroutines may read at once, and each byte goes to one of them.
        impl Read for $type {
            #[track_caller]
            fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
                checkpoint();
                // SAFETY: only initialised bytes are written to it.
                let buf = unsafe { &mut *(ptr::from_mut(buf) as *mut [MaybeUninit<u8>]) };
                self.0.incoming.read(buf, Location::caller())
            }
        }

        /// May park. Several goroutines may write at once: the bytes of one `write`, `write_all` or
        /// `write!` are never interleaved with another's.
        impl Write for $type {
            #[track_caller]
            fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
                checkpoint();
                match self.0.outgoing.write(buf.to_vec(), Location::caller()) {
                    (0, Err(error)) => Err(error),
                    (count, _) => Ok(count),
                }
            }

            #[track_caller]
            fn write_all(&mut self, buf: &[u8]) -> io::Result<()> {
                checkpoint();
                self.0.outgoing.write(buf.to_vec(), Location::caller()).1
            }

            #[track_caller]
            fn write_fmt(&mut self, text: fmt::Arguments<'_>) -> io::Result<()> {
                self.write_all(crate::stream::format(text).as_bytes())
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }
    )*};
}
blocking_traits!(PipeStream, &PipeStream);

// SAFETY: `Flow` copies that many bytes.
unsafe impl PollStream for End {
    fn poll_read(&self, cx: &Context<'_>, buf: &mut [MaybeUninit<u8>]) -> Poll<io::Result<usize>> {
        self.incoming.poll_read(cx, buf)
    }

    fn poll_write(&self, cx: &Context<'_>, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        self.outgoing.poll_write(cx, bufs)
    }

    fn poll_flush(&self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        self.outgoing.poll_flush(cx)
    }

    fn poll_shutdown(&self, _: &Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.outgoing.shut_down())
    }
}
