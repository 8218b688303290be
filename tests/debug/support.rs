//! A client, and a reader of profiles in text.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use gopark::debug::{self, Server};

/// Serves the caller's runtime on a free port.
pub fn serve() -> Server {
    debug::serve("127.0.0.1:0").unwrap()
}

/// Runs `f` on a plain thread, with the address of an idle runtime's server.
pub fn with_server(f: impl FnOnce(SocketAddr) + Send + 'static) {
    gopark_testkit::watchdog(|| {
        let runtime = gopark_testkit::runtime(1);
        let server = runtime.run(serve);
        f(server.local_addr());
    });
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

impl Response {
    pub fn read(mut stream: TcpStream) -> Self {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        let end = bytes.windows(4).position(|four| four == b"\r\n\r\n");
        let body = bytes.split_off(end.expect("a response has a head") + 4);
        let head = String::from_utf8(bytes).unwrap();
        let status = head["HTTP/1.1 ".len()..][..3].parse().unwrap();
        Self { status, head, body }
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// The bytes of a profile in pprof's format, in which its strings can be found.
    pub fn unzipped(&self) -> String {
        let mut bytes = Vec::new();
        (flate2::read::GzDecoder::new(&self.body[..]).read_to_end(&mut bytes)).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, words: &str) {
        let (got, text) = (self.status, self.text());
        assert!(got == status && text.contains(words), "{got}: {text}");
    }
}

pub fn send(address: SocketAddr, request: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(request).unwrap();
    stream
}

pub fn begin_get(address: SocketAddr, path: &str) -> TcpStream {
    send(
        address,
        format!("GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").as_bytes(),
    )
}

pub fn get(address: SocketAddr, path: &str) -> Response {
    Response::read(begin_get(address, path))
}

#[track_caller]
pub fn get_text(address: SocketAddr, path: &str) -> String {
    let response = get(address, path);
    assert_eq!(response.status, 200, "{}", response.text());
    response.text().to_owned()
}

/// One stack of a profile.
#[derive(Debug, Default)]
pub struct Entry {
    pub count: u64,
    pub delay: Duration,
    pub labels: String,
    /// The last part of each function's path, from the innermost.
    pub functions: Vec<String>,
    /// The file and line of each.
    pub places: Vec<String>,
}

#[derive(Debug)]
pub struct Profile(pub Vec<Entry>);

impl Profile {
    pub fn get(address: SocketAddr, name: &str) -> Self {
        let mut entries = Vec::<Entry>::new();
        for line in get_text(address, &format!("/debug/pprof/{name}?debug=1")).lines() {
            if let Some(labels) = line.strip_prefix("# labels: ") {
                entries.last_mut().unwrap().labels = labels.into();
            } else if let Some(frame) = line.strip_prefix("#\t") {
                let (entry, mut fields) = (entries.last_mut().unwrap(), frame.split('\t').skip(1));
                entry
                    .functions
                    .push(fields.next().unwrap().rsplit("::").next().unwrap().into());
                entry.places.push(fields.next().unwrap_or_default().into());
            } else if let Some((values, _)) = line.split_once(" @") {
                let mut values = values.rsplit(' ').map(|value| value.parse().unwrap());
                entries.push(Entry {
                    count: values.next().unwrap(),
                    delay: Duration::from_nanos(values.next().unwrap_or(0)),
                    ..Entry::default()
                });
            }
        }
        Self(entries)
    }

    /// The entries whose innermost function is this one.
    pub fn of(&self, function: &str) -> impl Iterator<Item = &Entry> {
        self.0
            .iter()
            .filter(move |entry| entry.functions[0] == function)
    }

    pub fn count(&self, function: &str) -> u64 {
        self.of(function).map(|entry| entry.count).sum()
    }

    pub fn delay(&self, function: &str) -> Duration {
        self.of(function).map(|entry| entry.delay).sum()
    }
}
