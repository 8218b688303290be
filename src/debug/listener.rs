//! The thread that accepts connections and reads their requests.
//!
//! A connection gets a thread only once its request is whole. Until then it is on a short list,
//! from which a newcomer pushes the oldest, so those that say nothing keep nobody out.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use gopark_runtime::plumbing::profile::spawn_thread;
use rustix::event::{PollFd, PollFlags};

use super::connection::{Connection, Progress, poll_until};
use super::http::{Request, Response, Status};
use super::routes::Routes;

const MOST_UNREAD: usize = 64;
const MOST_REQUESTS: usize = 16;
/// How long to leave the socket alone when the process is out of descriptors or memory.
const PAUSE: Duration = Duration::from_millis(100);

/// Serves until `stopped` is readable.
pub(super) fn run(socket: TcpListener, stopped: UnixStream, routes: Arc<Routes>) {
    let mut answering = Vec::<Weak<TcpStream>>::new();
    let mut unread = VecDeque::<Connection>::new();
    let mut paused_until = None;
    loop {
        paused_until.take_if(|until| *until <= Instant::now());
        let mut watched = vec![PollFd::new(&stopped, PollFlags::IN)];
        watched.extend(
            paused_until
                .is_none()
                .then(|| PollFd::new(&socket, PollFlags::IN)),
        );
        watched.extend(unread.iter().map(Connection::readable));
        let deadlines = unread.front().map(Connection::read_deadline).into_iter();
        if poll_until(&mut watched, deadlines.chain(paused_until).min()).is_err() {
            std::thread::sleep(PAUSE);
        }
        if !watched[0].revents().is_empty() {
            break;
        }

        // One in each round, so that each is read many times before it can be pushed out.
        match socket.accept() {
            Ok((stream, _)) => unread.extend(Connection::new(stream)),
            Err(error) if is_harmless(error.kind()) => {}
            Err(_) => paused_until = Some(Instant::now() + PAUSE),
        }
        for mut connection in std::mem::take(&mut unread) {
            let progress = connection.read_request();
            answering.retain(|socket| socket.strong_count() > 0);
            match progress {
                Progress::Partial => unread.push_back(connection),
                Progress::Closed => {}
                Progress::Whole(request) if answering.len() < MOST_REQUESTS => {
                    answering.push(connection.socket());
                    answer(connection, request, Arc::clone(&routes));
                }
                Progress::Whole(_) => connection.refuse(&Response::error(
                    Status::Unavailable,
                    format_args!("{MOST_REQUESTS} requests are under way. Try again later"),
                )),
            }
        }
        if unread.len() > MOST_UNREAD {
            unread.pop_front();
        }
    }
    for client in answering.iter().filter_map(Weak::upgrade) {
        let _ = client.shutdown(Shutdown::Both);
    }
    // Where the system allows it, this frees the port even while a child has a copy of the socket.
    let _ = rustix::net::shutdown(&socket, rustix::net::Shutdown::Both);
}

fn is_harmless(error: ErrorKind) -> bool {
    use ErrorKind::{ConnectionAborted, Interrupted, WouldBlock};
    matches!(error, ConnectionAborted | Interrupted | WouldBlock)
}

fn answer(connection: Connection, request: Result<Request, Response>, routes: Arc<Routes>) {
    // With no thread to be had, the connection is closed.
    let _ = spawn_thread("gopark-request", move || match request {
        Ok(request) => {
            let response = routes.answer(&request, &connection);
            let _ = connection.send(&response, request.method);
        }
        Err(response) => connection.reject(&response),
    });
}
