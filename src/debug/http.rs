//! Requests and responses: as much of HTTP/1.1 as one `GET` for each connection needs.

use std::fmt::Display;
use std::net::IpAddr;
use std::time::Duration;

pub(super) const MOST_HEAD_BYTES: usize = 16 << 10;
const MOST_HEADERS: usize = 100;
const MOST_SECONDS: u64 = 300;

#[derive(Clone, Copy)]
pub(super) enum Method {
    Get,
    Head,
}

pub(super) struct Request {
    pub method: Method,
    pub path: String,
    query: String,
}

impl Request {
    /// `None` while more of it is to come.
    pub(super) fn parse(head: &[u8], is_loopback: bool) -> Result<Option<Self>, Response> {
        let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(head) {
            Ok(httparse::Status::Complete(_)) => {}
            Ok(httparse::Status::Partial) if head.len() < MOST_HEAD_BYTES => return Ok(None),
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                return Err(Response::error(
                    Status::HeadTooLarge,
                    format_args!(
                        "a request may have {MOST_HEAD_BYTES} bytes and {MOST_HEADERS} headers"
                    ),
                ));
            }
            Err(error) => return Err(Response::bad_request(format_args!("not HTTP/1: {error}"))),
        }
        check_host(&request, is_loopback)?;
        let method = match request.method {
            Some("GET") => Method::Get,
            Some("HEAD") => Method::Head,
            _ => {
                let response = Response::error(Status::MethodNotAllowed, "use GET or HEAD");
                return Err(response.with_header("Allow", "GET, HEAD"));
            }
        };
        let target = request.path.unwrap_or_default();
        if !target.starts_with('/') {
            return Err(Response::bad_request("the path must begin with a slash"));
        }
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        Ok(Some(Self {
            method,
            path: path.into(),
            query: query.into(),
        }))
    }

    /// As in Go, the first value counts, and an empty one is none.
    fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.query.as_bytes());
        let (_, value) = pairs.find(|(key, _)| key == name)?;
        (!value.is_empty()).then(|| value.into_owned())
    }

    /// The parameter `debug`, which is 0 unless it is given.
    pub(super) fn debug(&self) -> Result<u64, Response> {
        let level = self.parameter("debug").map_or(Ok(0), |text| text.parse());
        level.map_err(|_| Response::bad_request(r#"invalid value for "debug": use 0, 1 or 2"#))
    }

    /// A parameter that is a number of seconds.
    pub(super) fn seconds(&self, name: &str) -> Result<Option<Duration>, Response> {
        match self.parameter(name).map(|text| text.parse()) {
            None => Ok(None),
            Some(Ok(seconds @ 1..=MOST_SECONDS)) => Ok(Some(Duration::from_secs(seconds))),
            Some(_) => Err(Response::bad_request(format_args!(
                "invalid value for {name:?}: use a whole number of seconds from 1 to {MOST_SECONDS}"
            ))),
        }
    }
}

/// A web page can have its own name resolve to loopback, and so read what is served only there. But
/// the browser then sends that name.
fn check_host(request: &httparse::Request<'_, '_>, is_loopback: bool) -> Result<(), Response> {
    let headers = request.headers.iter();
    let mut hosts = headers.filter(|header| header.name.eq_ignore_ascii_case("host"));
    match (hosts.next(), hosts.next()) {
        (None, _) if request.version == Some(0) => Ok(()),
        (Some(host), None) if !is_loopback || str::from_utf8(host.value).is_ok_and(is_local) => {
            Ok(())
        }
        (Some(_), None) => Err(Response::error(
            Status::Forbidden,
            "on loopback, the Host must be localhost or a loopback address",
        )),
        _ => Err(Response::bad_request("a request needs exactly one Host")),
    }
}

/// Any port will do, as a tunnel may have another.
fn is_local(host: &str) -> bool {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => host,
    };
    let bracketed = name
        .strip_prefix('[')
        .and_then(|name| name.strip_suffix(']'));
    match bracketed.unwrap_or(name).parse::<IpAddr>() {
        // The second is what `local_addr` gives for a server that listens everywhere.
        Ok(address) => address.to_canonical().is_loopback() || address.is_unspecified(),
        Err(_) => name.eq_ignore_ascii_case("localhost"),
    }
}

#[derive(Clone, Copy)]
pub(super) enum Status {
    Ok,
    BadRequest,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    Conflict,
    HeadTooLarge,
    Unavailable,
}

impl Status {
    fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "200 OK",
            Self::BadRequest => "400 Bad Request",
            Self::Forbidden => "403 Forbidden",
            Self::NotFound => "404 Not Found",
            Self::MethodNotAllowed => "405 Method Not Allowed",
            Self::Conflict => "409 Conflict",
            Self::HeadTooLarge => "431 Request Header Fields Too Large",
            Self::Unavailable => "503 Service Unavailable",
        }
    }
}

pub(super) struct Response {
    status: Status,
    /// Whole lines. Nothing of a request's goes in them.
    headers: String,
    body: Vec<u8>,
}

impl Response {
    pub(super) fn new(content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        let response = Self {
            status: Status::Ok,
            headers: String::new(),
            body: body.into(),
        };
        response.with_header("Content-Type", content_type)
    }

    pub(super) fn text(body: String) -> Self {
        Self::new("text/plain; charset=utf-8", body)
    }

    pub(super) fn html(body: impl Into<Vec<u8>>) -> Self {
        Self::new("text/html; charset=utf-8", body)
    }

    pub(super) fn error(status: Status, message: impl Display) -> Self {
        // With this header, `go tool pprof` shows the message.
        let response = Self::text(format!("{message}\n")).with_header("X-Go-Pprof", "1");
        Self { status, ..response }
    }

    pub(super) fn bad_request(message: impl Display) -> Self {
        Self::error(Status::BadRequest, message)
    }

    pub(super) fn with_header(mut self, name: &str, value: impl Display) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    pub(super) fn head(&self) -> String {
        format!(
            "HTTP/1.1 {}\r\n{}Content-Length: {}\r\nX-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-store\r\nConnection: close\r\n\r\n",
            self.status.as_str(),
            self.headers,
            self.body.len()
        )
    }

    pub(super) fn body(&self) -> &[u8] {
        &self.body
    }
}
