//! One client's socket. Each wait on it has a deadline, and ends if the socket is shut down.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::http::{MOST_HEAD_BYTES, Method, Request, Response};

/// For a whole request, however it is paced.
const READ_TIME: Duration = Duration::from_secs(5);
/// For a whole response, likewise.
const WRITE_TIME: Duration = Duration::from_secs(30);
/// How long the rest of a bad request is read. Closing with bytes unread resets the connection,
/// and the client might lose the response.
const LINGER_TIME: Duration = Duration::from_millis(250);

pub(super) struct Connection {
    stream: Arc<TcpStream>,
    accepted: Instant,
    is_loopback: bool,
    head: Vec<u8>,
}

/// How much of a request has come.
pub(super) enum Progress {
    Partial,
    /// The client has left, or is out of time.
    Closed,
    /// Enough to answer it, or to say what is wrong with it.
    Whole(Result<Request, Response>),
}

impl Connection {
    pub(super) fn new(stream: TcpStream) -> Option<Self> {
        stream.set_nonblocking(true).ok()?;
        stream.set_nodelay(true).ok()?;
        Some(Self {
            is_loopback: stream.local_addr().ok()?.ip().to_canonical().is_loopback(),
            stream: Arc::new(stream),
            accepted: Instant::now(),
            head: Vec::new(),
        })
    }

    /// For shutting it down from another thread.
    pub(super) fn socket(&self) -> Weak<TcpStream> {
        Arc::downgrade(&self.stream)
    }

    /// Whether a response could not be sent any more.
    pub(super) fn is_broken(&self) -> bool {
        let mut watched = [self.readable()];
        let polled = poll_until(&mut watched, Some(Instant::now()));
        polled.is_ok() && watched[0].revents().contains(PollFlags::HUP)
    }

    pub(super) fn readable(&self) -> PollFd<'_> {
        PollFd::new(&self.stream, PollFlags::IN)
    }

    pub(super) fn read_deadline(&self) -> Instant {
        self.accepted + READ_TIME
    }

    /// Takes what has come. Never blocks.
    pub(super) fn read_request(&mut self) -> Progress {
        let before = self.head.len();
        let room = (MOST_HEAD_BYTES - before) as u64;
        let read = (&*self.stream).take(room).read_to_end(&mut self.head);
        if self.head.len() > before
            && let Some(request) = Request::parse(&self.head, self.is_loopback).transpose()
        {
            return Progress::Whole(request);
        }
        let is_open = read.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if is_open && Instant::now() < self.read_deadline() {
            Progress::Partial
        } else {
            Progress::Closed
        }
    }

    /// Lets `time` pass. Fails early if the client leaves or the server is dropped.
    pub(super) fn sleep(&self, time: Duration) -> io::Result<()> {
        match self.discard_until(Instant::now() + time) {
            error if error.kind() == ErrorKind::TimedOut => Ok(()),
            error => Err(error),
        }
    }

    pub(super) fn send(&self, response: &Response, method: Method) -> io::Result<()> {
        let deadline = Instant::now() + WRITE_TIME;
        self.write(response.head().as_bytes(), deadline)?;
        match method {
            Method::Get => self.write(response.body(), deadline),
            Method::Head => Ok(()),
        }
    }

    /// Answers a request that may not have been read to its end.
    pub(super) fn reject(&self, response: &Response) {
        if self.send(response, Method::Get).is_ok() {
            let _ = self.stream.shutdown(Shutdown::Write);
            self.discard_until(Instant::now() + LINGER_TIME);
        }
    }

    /// Sends a response that is short enough for a new socket's buffer. Never blocks.
    pub(super) fn refuse(self, response: &Response) {
        let _ = (&*self.stream).write_all(&[response.head().as_bytes(), response.body()].concat());
    }

    fn write(&self, mut bytes: &[u8], deadline: Instant) -> io::Result<()> {
        while !bytes.is_empty() {
            self.wait(PollFlags::OUT, deadline)?;
            match (&*self.stream).write(bytes) {
                Ok(written) => bytes = &bytes[written..],
                Err(error) if may_retry(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Returns why it stopped reading.
    fn discard_until(&self, deadline: Instant) -> io::Error {
        loop {
            let ready = self.wait(PollFlags::IN, deadline);
            match ready.and_then(|()| (&*self.stream).read(&mut [0; 4096])) {
                Ok(0) => return io::Error::other("the client has closed the connection"),
                Err(error) if !may_retry(&error) => return error,
                _ => {}
            }
        }
    }

    /// It may return before the socket is ready.
    fn wait(&self, events: PollFlags, deadline: Instant) -> io::Result<()> {
        poll_until(&mut [PollFd::new(&self.stream, events)], Some(deadline))?;
        if deadline <= Instant::now() {
            return Err(ErrorKind::TimedOut.into());
        }
        Ok(())
    }
}

fn may_retry(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

/// Waits for an event, the deadline or a signal.
pub(super) fn poll_until(watched: &mut [PollFd<'_>], deadline: Option<Instant>) -> io::Result<()> {
    let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let timeout = left.and_then(|left| Timespec::try_from(left).ok());
    match poll(watched, timeout.as_ref()) {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use gopark_testkit::watchdog;

    use super::*;

    /// The server's end, and the client's.
    fn connect() -> (Connection, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        (
            Connection::new(listener.accept().unwrap().0).unwrap(),
            client,
        )
    }

    #[test]
    fn a_client_that_has_only_finished_sending_can_be_answered() {
        watchdog(|| {
            let (connection, client) = connect();
            client.shutdown(Shutdown::Write).unwrap();
            assert!(connection.sleep(READ_TIME).is_err() && !connection.is_broken());
            connection.stream.shutdown(Shutdown::Both).unwrap();
            assert!(connection.is_broken());
        });
    }

    #[test]
    fn a_sender_that_keeps_trickling_runs_out_of_time() {
        watchdog(|| {
            let (mut connection, mut client) = connect();
            client.write_all(b"GET /").unwrap();
            assert!(matches!(connection.read_request(), Progress::Partial));
            connection.accepted -= READ_TIME;
            client.write_all(b"m").unwrap();
            assert!(matches!(connection.read_request(), Progress::Closed));
        });
    }

    #[test]
    fn a_reader_that_keeps_trickling_runs_out_of_time() {
        watchdog(|| {
            let (connection, mut client) = connect();
            let server = std::thread::spawn(move || {
                let deadline = Instant::now() + Duration::from_millis(50);
                connection.write(&vec![0; 256 << 20], deadline)
            });
            while !server.is_finished() {
                let _ = client.read(&mut [0; 64 << 10]);
                std::thread::sleep(Duration::from_millis(1));
            }
            let error = server.join().unwrap().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::TimedOut);
        });
    }
}
