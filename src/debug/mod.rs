//! An HTTP server with profiles, metrics and traces of a running program. It needs the cargo
//! feature `debug`.
//!
//! ```
//! // SAFETY: no goroutine holds a thread-bound value across a call that may park.
//! unsafe { gopark::Runtime::new() }?.run(|| {
//!     let server = gopark::debug::serve("127.0.0.1:0")?;
//!     println!("go tool pprof -top http://{}/debug/pprof/mutex", server.local_addr());
//!     // The program's own work goes here.
//!     std::io::Result::Ok(())
//! })?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! | Path | Has |
//! | --- | --- |
//! | `/` | Links to the rest |
//! | `/debug/pprof/goroutine`, `goroutineleak`, `block`, `mutex` | Go's profiles, with its parameters `debug` and `seconds` |
//! | `/debug/trace?seconds=5`, `/debug/trace?last=10` | The trace page for the next or the last seconds |
//! | `/metrics` | [`Stats`](crate::Stats) and scheduling latency, for Prometheus |
//!
//! **There is no authentication.** Whoever can connect sees the names of functions, files and
//! goroutines, and can make the program do work. Listen on loopback unless the network is trusted.

mod connection;
mod http;
mod listener;
mod metrics;
mod pprof;
mod routes;

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;

use gopark_runtime::Handle;
use gopark_runtime::plumbing::profile::{Sampling, spawn_thread};
use gopark_runtime::plumbing::{Caller, caller};

use routes::Routes;

const SHUT_DOWN: &str = "the runtime has shut down. Keep the Runtime alive for as long as its \
    debug server is used";

/// Serves the caller's runtime on `addr`, until the [`Server`] is dropped. May park, to look up a
/// name.
///
/// It listens on the first address of `addr` that it can, and on no other. It runs on plain threads,
/// so it answers while every P is stuck. As any other thread does, these keep away the report that
/// all goroutines are asleep.
///
/// # Errors
/// Outside a goroutine, under `synctest`, once the runtime has been dropped, and if it cannot
/// listen or start a thread.
pub fn serve(addr: impl ToSocketAddrs) -> io::Result<Server> {
    let failure = |kind, cause: &dyn std::fmt::Display| {
        io::Error::new(kind, format!("cannot start the debug server: {cause}"))
    };
    if caller() == Caller::Synctest {
        let cause = "there is no real network under synctest. Use a Runtime";
        return Err(failure(ErrorKind::Unsupported, &cause));
    }
    let (Some(handle), Some(sampling)) = (Handle::try_current(), Sampling::start()) else {
        let cause = "it serves the caller's runtime, and was called outside a goroutine. Call it \
            inside `runtime.run(|| ..)`, which may return the Server";
        return Err(failure(ErrorKind::Other, &cause));
    };
    if sampling.samples().has_shut_down() {
        return Err(failure(ErrorKind::Other, &SHUT_DOWN));
    }
    crate::net::lookup_host(addr)
        .and_then(|addresses| start(&addresses, handle, sampling))
        .map_err(|error| failure(error.kind(), &error))
}

/// Never inlined, because it uses `errno` and its caller parks.
#[inline(never)]
fn start(addresses: &[SocketAddr], handle: Handle, sampling: Sampling) -> io::Result<Server> {
    let socket = TcpListener::bind(addresses).map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot listen on {addresses:?}: {error}"),
        )
    })?;
    socket.set_nonblocking(true)?;
    let local_addr = socket.local_addr()?;
    let (stop, stopped) = UnixStream::pair()?;
    let routes = Arc::new(Routes::new(handle, sampling.samples().clone()));
    let thread = spawn_thread("gopark-debug", move || {
        listener::run(socket, stopped, routes);
    })?;
    Ok(Server {
        local_addr,
        stop,
        thread: Some(thread),
        sampling,
    })
}

/// A running debug server: see [`serve`].
///
/// Dropping it frees the port, cuts requests short and ends the sampling, which never parks. If it
/// outlives its runtime, it answers each request with an error.
#[must_use = "the server stops as soon as this is dropped"]
pub struct Server {
    local_addr: SocketAddr,
    /// The thread watches the other end of this.
    stop: UnixStream,
    thread: Option<JoinHandle<()>>,
    sampling: Sampling,
}

impl Server {
    /// The address that it listens on, with the port that it was given for port 0. Never parks.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }
}

impl Drop for Server {
    /// Never inlined, because it uses `errno` and its caller may park.
    #[inline(never)]
    fn drop(&mut self) {
        let thread = self.thread.take();
        // In a forked child, the thread and what the socket would stop are the parent's.
        if self.sampling.samples().is_inherited() {
            return std::mem::forget(thread);
        }
        // Closing it would not do while a child has a copy.
        let _ = self.stop.shutdown(Shutdown::Both);
        // The thread never blocks but to wait for that, and the panic hook has told of any panic.
        drop(thread.map(JoinHandle::join));
    }
}

impl std::panic::UnwindSafe for Server {}
impl std::panic::RefUnwindSafe for Server {}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Server")
            .field("local_addr", &self.local_addr)
            .finish_non_exhaustive()
    }
}

#[cfg(doctest)]
#[doc = include_str!("../../docs/debug-server.md")]
struct Manual;
