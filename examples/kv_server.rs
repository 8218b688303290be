//! A key-value server that speaks enough of the Redis protocol for `PING`, `GET`, `SET` and `INCR`,
//! with a goroutine for each connection and one `sync::Map` between them.
//!
//! ```text
//! cargo run --release --example kv_server -- [ADDRESS]
//! redis-cli -p 6380 incr visits
//! redis-benchmark -p 6380 -t ping,set,get,incr
//! ```
//!
//! Ctrl-C answers the commands that have arrived, closes the connections and ends the process.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::mem;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gopark::context::Context;
use gopark::net::{Shutdown, TcpListener, TcpStream};
use gopark::signal::{self, Signal};
use gopark::sync::{Map, WaitGroup};
use gopark::{OnPanic, Runtime, go, time};

const USAGE: &str = "usage: kv_server [ADDRESS]   (default: 127.0.0.1:6380)";
const MAX_MESSAGE_BYTES: u64 = 1024 * 1024;
const MAX_ARGUMENTS: u64 = 1024;
const MAX_UNSENT_BYTES: usize = 16 * 1024;
/// How long a client may leave its replies unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

type Store = Map<Vec<u8>, Arc<[u8]>>;

fn main() -> ExitCode {
    let mut args = std::env::args_os()
        .skip(1)
        .map(|arg| arg.to_string_lossy().into_owned());
    let address = args.next().unwrap_or_else(|| "127.0.0.1:6380".into());
    if address.starts_with('-') || args.next().is_some() {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    }
    // Each connection takes a descriptor. If this fails, `accept` reports the lower limit.
    let _ = rlimit::increase_nofile_limit(u64::MAX);

    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::builder().on_panic(OnPanic::Log).build() };
    match runtime.and_then(|runtime| runtime.run(move || serve(&address))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("kv_server: {error}");
            ExitCode::FAILURE
        }
    }
}

fn serve(address: &str) -> io::Result<()> {
    let listener = TcpListener::bind(address).map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot listen on {address:?}: {error}\n{USAGE}"),
        )
    })?;
    let listener = Arc::new(listener);
    let (ctx, signals) =
        signal::notify_context(&Context::background(), &[Signal::INT, Signal::TERM])?;
    println!("listening on {}", listener.local_addr()?);
    go!([ctx, listener] move || {
        ctx.done().recv();
        signals.stop();
        listener.close()
    });

    let (store, connections) = (Arc::new(Store::new()), Arc::new(WaitGroup::new()));
    for stream in listener.incoming() {
        match stream {
            Ok(stream) => {
                let (ctx, store) = (ctx.clone(), Arc::clone(&store));
                // An I/O error ends its connection, and is the client's business.
                connections.go(move || drop(serve_client(&ctx, &store, &stream)));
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

/// A buffered connection. It sends the replies so far whenever it has to read, so a pipeline is
/// answered in few packets.
struct Client<'a> {
    stream: &'a TcpStream,
    /// On the goroutine's stack, which goes back to the kernel after a burst of connections.
    /// The allocator would keep a `BufReader`'s.
    input: [u8; 1024],
    unread: Range<usize>,
    replies: Vec<u8>,
}

impl Client<'_> {
    fn send_replies(&mut self) -> io::Result<()> {
        self.stream.write_all(&mem::take(&mut self.replies))
    }
}

impl BufRead for Client<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.unread.is_empty() || self.replies.len() > MAX_UNSENT_BYTES {
            self.send_replies()?;
        }
        if self.unread.is_empty() {
            self.unread = 0..self.stream.read(&mut self.input)?;
        }
        Ok(&self.input[self.unread.clone()])
    }

    fn consume(&mut self, count: usize) {
        self.unread.start += count;
    }
}

impl Read for Client<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buf)?;
        self.consume(count);
        Ok(count)
    }
}

fn serve_client(ctx: &Context, store: &Store, stream: &TcpStream) -> io::Result<()> {
    stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    let handle = stream.try_clone()?;
    let on_shutdown = ctx.after_func(move || drop(handle.set_read_deadline(Some(Instant::now()))));
    let result = answer_all(store, stream);
    on_shutdown.stop();
    result
}

fn answer_all(store: &Store, mut stream: &TcpStream) -> io::Result<()> {
    let mut client = Client {
        stream,
        input: [0; _],
        unread: 0..0,
        replies: Vec::new(),
    };
    let error = loop {
        match read_command(&mut client) {
            Ok(command) => execute(store, &command, &mut client.replies)?,
            Err(error) if error.kind() == ErrorKind::InvalidData => break error,
            Err(error) => return Err(error),
        }
    };
    // There is no telling where the next command starts, so the connection ends here.
    write!(client.replies, "-ERR Protocol error: {error}\r\n")?;
    client.send_replies()?;
    // Closing with input unread resets the connection, which may destroy the reply on its way.
    stream.shutdown(Shutdown::Write)?;
    stream.set_read_deadline(Some(Instant::now() + Duration::from_secs(1)))?;
    io::copy(&mut stream, &mut io::sink()).map(drop)
}

fn invalid(reason: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, reason.into())
}

fn too_large() -> io::Error {
    invalid(format!("the message exceeds {MAX_MESSAGE_BYTES} bytes"))
}

/// Reads an array of bulk strings, or a line of words as typed into `nc`.
fn read_command(client: &mut impl BufRead) -> io::Result<Vec<Vec<u8>>> {
    let mut message = client.take(MAX_MESSAGE_BYTES);
    let line = read_line(&mut message)?;
    if !line.starts_with(b"*") {
        let words = line
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty());
        let words: Vec<_> = words
            .take(MAX_ARGUMENTS as usize + 1)
            .map(<[u8]>::to_vec)
            .collect();
        return check_count(words.len() as u64).map(|()| words);
    }
    let count = parse_length(&line, '*')?;
    check_count(count)?;
    (0..count).map(|_| read_bulk(&mut message)).collect()
}

fn check_count(arguments: u64) -> io::Result<()> {
    match arguments {
        ..=MAX_ARGUMENTS => Ok(()),
        _ => Err(invalid(format!("there are over {MAX_ARGUMENTS} arguments"))),
    }
}

fn read_bulk(message: &mut io::Take<impl BufRead>) -> io::Result<Vec<u8>> {
    let len = parse_length(&read_line(message)?, '$')?.saturating_add(2);
    if len > message.limit() {
        return Err(too_large());
    }
    // Memory is taken as the bytes arrive, not on the client's word.
    let mut bulk = Vec::with_capacity(len.min(1024) as usize);
    if (message.take(len).read_to_end(&mut bulk)? as u64) < len {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    if !bulk.ends_with(b"\r\n") {
        return Err(invalid("a bulk string is longer than its stated length"));
    }
    bulk.truncate(bulk.len() - 2);
    Ok(bulk)
}

fn read_line(message: &mut io::Take<impl BufRead>) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    message.read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => Ok(line),
        _ if message.limit() == 0 => Err(too_large()),
        _ => Err(ErrorKind::UnexpectedEof.into()),
    }
}

fn parse_length(line: &[u8], mark: char) -> io::Result<u64> {
    let digits = str::from_utf8(line)
        .ok()
        .and_then(|line| line.trim_end().strip_prefix(mark));
    (digits.and_then(|digits| digits.parse().ok()))
        .ok_or_else(|| invalid(format!("expected '{mark}' and a length")))
}

fn execute(store: &Store, command: &[Vec<u8>], output: &mut impl Write) -> io::Result<()> {
    let Some((name, arguments)) = command.split_first() else {
        return Ok(());
    };
    // Escaped, so that a line break in it cannot pass for a further reply.
    let shown = name[..name.len().min(64)].escape_ascii();
    match (name.to_ascii_uppercase().as_slice(), arguments) {
        (b"PING", []) => output.write_all(b"+PONG\r\n"),
        (b"PING", [text]) => write_bulk(output, text),
        (b"GET", [key]) => match store.load(key) {
            Some(value) => write_bulk(output, &value),
            None => output.write_all(b"$-1\r\n"),
        },
        (b"SET", [key, value]) => {
            store.store(key.clone(), value.as_slice().into());
            output.write_all(b"+OK\r\n")
        }
        (b"INCR", [key]) => match increment(store, key) {
            Ok(count) => write!(output, ":{count}\r\n"),
            Err(reason) => write!(output, "-ERR {reason}\r\n"),
        },
        (b"PING" | b"GET" | b"SET" | b"INCR", _) => {
            write!(
                output,
                "-ERR wrong number of arguments for '{shown}' command\r\n"
            )
        }
        _ => write!(
            output,
            "-ERR unknown command '{shown}'; try PING, GET, SET or INCR\r\n"
        ),
    }
}

fn write_bulk(output: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    write!(output, "${}\r\n", bytes.len())?;
    output.write_all(bytes)?;
    output.write_all(b"\r\n")
}

fn increment(store: &Store, key: &[u8]) -> Result<i64, &'static str> {
    loop {
        let old = match store.load(key) {
            Some(old) => old,
            None => match store.load_or_store(key.to_vec(), b"1".as_slice().into()) {
                (old, true) => old,
                (_, false) => return Ok(1),
            },
        };
        let count = str::from_utf8(&old)
            .ok()
            .and_then(|text| text.parse::<i64>().ok());
        let count = count.ok_or("value is not an integer or out of range")?;
        let count = count
            .checked_add(1)
            .ok_or("increment or decrement would overflow")?;
        if store.compare_and_swap(key, &old, count.to_string().as_bytes().into()) {
            return Ok(count);
        }
    }
}
