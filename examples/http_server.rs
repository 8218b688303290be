//! An HTTP/1.1 server with a goroutine for each connection.
//!
//! ```text
//! cargo run --release --example http_server -- [ADDRESS [TIMEOUT_SECONDS]]
//! curl http://127.0.0.1:8080/
//! curl --data hello http://127.0.0.1:8080/echo
//! ```
//!
//! Ctrl-C closes the listener and the idle connections, and lets requests under way finish.
//! A second Ctrl-C ends the process at once.

use std::io::{self, ErrorKind, Read, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gopark::context::Context;
use gopark::net::{Shutdown, TcpListener, TcpStream};
use gopark::signal::{self, Signal};
use gopark::sync::{Mutex, WaitGroup};
use gopark::{OnPanic, Runtime, go, time};

const USAGE: &str = "usage: http_server [ADDRESS [TIMEOUT_SECONDS]]   (default: 127.0.0.1:8080 30)";
const MAX_HEAD_BYTES: usize = 16 * 1024;
const MAX_HEADERS: usize = 64;
const MAX_BODY_BYTES: usize = 1024 * 1024;

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().skip(1).collect();
    let args: Vec<_> = args
        .iter()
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
    // Each connection takes a descriptor. If this fails, `accept` reports the lower limit.
    let _ = rlimit::increase_nofile_limit(u64::MAX);

    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::builder().on_panic(OnPanic::Log).build() };
    let timeout = Duration::from_secs_f64(seconds);
    match runtime.and_then(|runtime| runtime.run(move || serve(&address, timeout))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("http_server: {error}");
            ExitCode::FAILURE
        }
    }
}

fn serve(address: &str, timeout: Duration) -> io::Result<()> {
    let listener = TcpListener::bind(address).map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot listen on {address:?}: {error}\n{USAGE}"),
        )
    })?;
    let listener = Arc::new(listener);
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
                // An I/O error ends its connection, and is the client's business.
                connections.go(move || drop(Connection::serve(&ctx, stream, timeout)));
            }
            Err(error) => {
                eprintln!("accept: {error}; trying again");
                time::sleep(Duration::from_millis(100));
            }
        }
    }
    println!("shutting down");
    connections.wait();
    println!("stopped");
    Ok(())
}

struct Request {
    method: String,
    path: String,
    body: Vec<u8>,
    keep_alive: bool,
}

struct Response {
    status: &'static str,
    /// Further header lines.
    headers: &'static str,
    body: Vec<u8>,
}

impl Response {
    fn new(status: &'static str, body: impl Into<Vec<u8>>) -> Self {
        Self {
            status,
            headers: "",
            body: body.into(),
        }
    }
}

fn route(request: Request) -> Response {
    let not_allowed = |headers| Response {
        headers,
        ..Response::new("405 Method Not Allowed", "method not allowed\n")
    };
    match (request.method.as_str(), request.path.split('?').next()) {
        ("GET" | "HEAD", Some("/")) => Response::new("200 OK", "Hello, world!\n"),
        ("POST", Some("/echo")) => Response {
            // The body is the client's, and must never be taken for a page.
            headers: "X-Content-Type-Options: nosniff\r\n",
            ..Response::new("200 OK", request.body)
        },
        (_, Some("/")) => not_allowed("Allow: GET, HEAD\r\n"),
        (_, Some("/echo")) => not_allowed("Allow: POST\r\n"),
        _ => Response::new("404 Not Found", "not found\n"),
    }
}

/// Why no request could be read.
enum Failure {
    Refused(Response),
    Io(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::TimedOut => refuse("408 Request Timeout", "the request took too long"),
            ErrorKind::UnexpectedEof => refuse("400 Bad Request", "the request is cut short"),
            _ => Self::Io(error),
        }
    }
}

fn refuse(status: &'static str, reason: impl std::fmt::Display) -> Failure {
    Failure::Refused(Response::new(status, format!("{reason}\n")))
}

/// The part of a connection that shutdown reaches.
struct Link {
    stream: TcpStream,
    /// Whether the connection is between requests.
    idle: Mutex<bool>,
}

struct Connection<'a> {
    link: &'a Link,
    timeout: Duration,
    /// Received and not yet used. With pipelining, this may hold several requests.
    input: Vec<u8>,
}

impl Connection<'_> {
    fn serve(ctx: &Context, stream: TcpStream, timeout: Duration) -> io::Result<()> {
        let link = Arc::new(Link {
            stream,
            idle: Mutex::new(false),
        });
        let on_shutdown = ctx.after_func({
            let link = Arc::clone(&link);
            move || {
                let idle = link.idle.lock();
                if *idle {
                    let _ = link.stream.set_read_deadline(Some(Instant::now()));
                }
            }
        });
        let result = Connection {
            link: &link,
            timeout,
            input: Vec::new(),
        }
        .answer_all(ctx);
        on_shutdown.stop();
        result
    }

    fn answer_all(&mut self, ctx: &Context) -> io::Result<()> {
        while self.await_request(ctx)? {
            // One deadline covers the whole exchange, so trickling bytes gains a client nothing.
            self.link
                .stream
                .set_deadline(Some(Instant::now() + self.timeout))?;
            match self.read_request() {
                Ok(request) => {
                    let keep_alive = request.keep_alive && ctx.err().is_none();
                    let with_body = request.method != "HEAD";
                    self.send(&route(request), with_body, keep_alive)?;
                    if !keep_alive {
                        return self.linger();
                    }
                }
                Err(Failure::Refused(response)) => {
                    self.link
                        .stream
                        .set_deadline(Some(Instant::now() + self.timeout))?;
                    self.send(&response, true, false)?;
                    return self.linger();
                }
                Err(Failure::Io(error)) => return Err(error),
            }
        }
        Ok(())
    }

    /// Waits for the first bytes of a request. Returns false at shutdown or the end of the stream.
    fn await_request(&mut self, ctx: &Context) -> io::Result<bool> {
        if !self.input.is_empty() {
            return Ok(true);
        }
        self.link
            .stream
            .set_read_deadline(Some(Instant::now() + self.timeout))?;
        *self.link.idle.lock() = true;
        // A shutdown that this check misses finds the connection idle, and ends the read.
        let more = ctx.err().is_none() && self.receive()?;
        *self.link.idle.lock() = false;
        Ok(more)
    }

    /// Adds to `input`. Returns false at the end of the stream.
    fn receive(&mut self) -> io::Result<bool> {
        let mut buf = [0; 2048];
        let count = (&self.link.stream).read(&mut buf)?;
        self.input.extend_from_slice(&buf[..count]);
        Ok(count > 0)
    }

    fn read_request(&mut self) -> Result<Request, Failure> {
        let head = loop {
            match parse_head(&self.input)? {
                Some(head) => break head,
                None if self.receive()? => {}
                None => return Err(io::Error::from(ErrorKind::UnexpectedEof).into()),
            }
        };
        let end = head.len + head.body_len;
        if head.expects_continue && self.input.len() < end {
            (&self.link.stream).write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        while self.input.len() < end {
            if !self.receive()? {
                return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
            }
        }
        let body = self.input[head.len..end].to_vec();
        self.input.drain(..end);
        self.input.shrink_to(MAX_HEAD_BYTES);
        Ok(Request {
            body,
            ..head.request
        })
    }

    fn send(&self, response: &Response, with_body: bool, keep_alive: bool) -> io::Result<()> {
        let Response {
            status,
            headers,
            body,
        } = response;
        let connection = if keep_alive { "keep-alive" } else { "close" };
        let mut output = Vec::with_capacity(256 + body.len());
        write!(
            output,
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; charset=utf-8\r\n\
             Content-Length: {}\r\nConnection: {connection}\r\n{headers}\r\n",
            body.len(),
        )?;
        if with_body {
            output.extend_from_slice(body);
        }
        (&self.link.stream).write_all(&output)
    }

    /// Closing with input unread resets the connection, which may destroy the last response on its
    /// way. So the client gets a moment to close first.
    fn linger(&self) -> io::Result<()> {
        let mut stream = &self.link.stream;
        stream.shutdown(Shutdown::Write)?;
        stream.set_read_deadline(Some(Instant::now() + Duration::from_secs(1)))?;
        io::copy(&mut stream, &mut io::sink()).map(drop)
    }
}

/// A request line and its headers.
struct Head {
    request: Request,
    len: usize,
    body_len: usize,
    expects_continue: bool,
}

/// Returns `None` if `input` does not hold the whole head yet.
fn parse_head(input: &[u8]) -> Result<Option<Head>, Failure> {
    const TOO_LARGE: &str = "431 Request Header Fields Too Large";
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut parsed = httparse::Request::new(&mut headers);
    let len = match parsed.parse(&input[..input.len().min(MAX_HEAD_BYTES)]) {
        Ok(httparse::Status::Complete(len)) => len,
        Ok(httparse::Status::Partial) if input.len() < MAX_HEAD_BYTES => return Ok(None),
        Ok(httparse::Status::Partial) => {
            return Err(refuse(
                TOO_LARGE,
                format!("the headers exceed {MAX_HEAD_BYTES} bytes"),
            ));
        }
        Err(httparse::Error::TooManyHeaders) => {
            return Err(refuse(
                TOO_LARGE,
                format!("there are over {MAX_HEADERS} headers"),
            ));
        }
        Err(error) => return Err(refuse("400 Bad Request", error)),
    };

    let values = |name: &'static str| {
        let named = parsed
            .headers
            .iter()
            .filter(move |h| h.name.eq_ignore_ascii_case(name));
        named
            .flat_map(|header| header.value.split(|&byte| byte == b','))
            .map(<[u8]>::trim_ascii)
    };
    let has = |name, token: &str| values(name).any(|v| v.eq_ignore_ascii_case(token.as_bytes()));
    if values("transfer-encoding").next().is_some() {
        return Err(refuse(
            "411 Length Required",
            "send Content-Length, not Transfer-Encoding",
        ));
    }
    let length = values("content-length").next().unwrap_or(b"0");
    let is_number = !length.is_empty() && length.iter().all(u8::is_ascii_digit);
    if !is_number || values("content-length").any(|other| other != length) {
        return Err(refuse(
            "400 Bad Request",
            "Content-Length must be one whole number",
        ));
    }
    let Ok(body_len @ ..=MAX_BODY_BYTES) = String::from_utf8_lossy(length).parse() else {
        let reason = format!("the body exceeds {MAX_BODY_BYTES} bytes");
        return Err(refuse("413 Content Too Large", reason));
    };

    let is_1_1 = parsed.version == Some(1);
    let request = Request {
        method: parsed.method.unwrap_or_default().to_owned(),
        path: parsed.path.unwrap_or_default().to_owned(),
        body: Vec::new(),
        keep_alive: !has("connection", "close") && (is_1_1 || has("connection", "keep-alive")),
    };
    let expects_continue = is_1_1 && has("expect", "100-continue");
    Ok(Some(Head {
        request,
        len,
        body_len,
        expects_continue,
    }))
}
