//! A hyper server with a goroutine for each connection, and no tokio runtime.
//!
//! ```text
//! cargo run --release -p gopark-interop --example hyper_server -- [ADDRESS [TIMEOUT_SECONDS]]
//! curl http://127.0.0.1:8080/
//! curl --data hello http://127.0.0.1:8080/echo
//! ```
//!
//! It needs gopark's feature `hyper`. Ctrl-C closes the listener and the idle connections, and lets
//! requests under way finish. A second Ctrl-C ends the process at once.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::process::ExitCode;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::{Duration, Instant};

use gopark::chan::RecvFuture;
use gopark::context::Context;
use gopark::net::{TcpListener, TcpStream};
use gopark::signal::{self, Signal};
use gopark::sync::WaitGroup;
use gopark::{block_on, go, time};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};

const USAGE: &str =
    "usage: hyper_server [ADDRESS [TIMEOUT_SECONDS]]   (default: 127.0.0.1:8080 30)";
const MAX_BODY_BYTES: usize = 1024 * 1024;

fn main() -> ExitCode {
    let args: Vec<_> = (std::env::args_os().skip(1))
        .map(|arg| arg.to_string_lossy().into_owned())
        .collect();
    let address = args
        .first()
        .map_or("127.0.0.1:8080", String::as_str)
        .to_owned();
    let seconds = args.get(1).map_or(Ok(30.0), |seconds| seconds.parse());
    let (Ok(seconds @ 0.001..=1e6), 0..=2, false) = (seconds, args.len(), address.starts_with('-'))
    else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    let timeout = Duration::from_secs_f64(seconds);
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    match unsafe { gopark::run(move || listen(&address, timeout)) } {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("hyper_server: {error}");
            ExitCode::FAILURE
        }
    }
}

fn listen(address: &str, timeout: Duration) -> io::Result<()> {
    let listener = Arc::new(TcpListener::bind(address).map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot listen on {address:?}: {error}"),
        )
    })?);
    let (ctx, signals) =
        signal::notify_context(&Context::background(), &[Signal::INT, Signal::TERM])?;
    println!("listening on http://{}", listener.local_addr()?);
    go!([ctx, listener] move || {
        ctx.done().recv();
        signals.stop();
        listener.close()
    });

    let connections = Arc::new(WaitGroup::new());
    for stream in listener.incoming() {
        match stream {
            Ok(stream) => {
                let ctx = ctx.clone();
                // An error ends its connection, and is the client's business.
                connections.go(move || drop(serve(&ctx, stream, timeout)));
            }
            Err(error) => {
                eprintln!("accept: {error}; trying again");
                time::sleep(Duration::from_millis(100));
            }
        }
    }
    connections.wait();
    println!("stopped");
    Ok(())
}

fn serve(ctx: &Context, stream: TcpStream, timeout: Duration) -> hyper::Result<()> {
    let connection = http1::Builder::new()
        .timer(Timer)
        .header_read_timeout(timeout)
        .serve_connection(stream, service_fn(respond));
    let mut connection = pin!(connection);
    let mut done = Some(ctx.done().recv_async());
    block_on(poll_fn(|cx| {
        if done
            .take_if(|done| Pin::new(done).poll(cx).is_ready())
            .is_some()
        {
            connection.as_mut().graceful_shutdown();
        }
        connection.as_mut().poll(cx)
    }))
}

/// This runs in the connection's goroutine, so it may park too: on a lock, a channel or a sleep.
async fn respond(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET, "/") => (StatusCode::OK, "Hello, world!\n".into()),
        (&Method::POST, "/echo") => {
            match Limited::new(request.into_body(), MAX_BODY_BYTES)
                .collect()
                .await
            {
                Ok(body) => (StatusCode::OK, body.to_bytes()),
                Err(error) if error.is::<LengthLimitError>() => (
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "the body is over 1 MiB\n".into(),
                ),
                Err(error) => (StatusCode::BAD_REQUEST, format!("{error}\n").into()),
            }
        }
        _ => (StatusCode::NOT_FOUND, "try GET / or POST /echo\n".into()),
    };
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    Ok(response)
}

/// hyper's timeouts, on gopark's timers.
struct Timer;

impl hyper::rt::Timer for Timer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn hyper::rt::Sleep>> {
        Box::pin(Sleep(time::after(duration).recv_async()))
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn hyper::rt::Sleep>> {
        self.sleep(deadline.saturating_duration_since(self.now()))
    }

    fn now(&self) -> Instant {
        time::now()
    }
}

struct Sleep(RecvFuture<Instant>);

impl hyper::rt::Sleep for Sleep {}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<()> {
        Pin::new(&mut self.0).poll(cx).map(drop)
    }
}
