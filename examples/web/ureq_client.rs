//! Fetches URLs with ureq and rustls, each in a goroutine, and prints their statuses and sizes.
//!
//! ```text
//! cargo run --release -p gopark-interop --example ureq_client -- [--root CERTIFICATE.pem] URL...
//! ```
//!
//! ureq's own transport would block a thread for each request. This one is gopark's `TcpStream`, so
//! a request that waits costs only its goroutine. `--root` replaces Mozilla's root certificates.

use std::error::Error as StdError;
use std::io::{self, ErrorKind, Read, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gopark::context::Context;
use gopark::net::{self, TcpStream};
use gopark::{go, time};
use ureq::config::Config;
use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, RustlsConnector, Transport,
};
use ureq::{Agent, Error};

const USAGE: &str = "usage: ureq_client [--root CERTIFICATE.pem] URL...";
const TIMEOUT: Duration = Duration::from_secs(30);

fn main() -> ExitCode {
    let mut urls: Vec<_> = (std::env::args_os().skip(1))
        .map(|arg| arg.to_string_lossy().into_owned())
        .collect();
    let root = match &urls[..] {
        [flag, _, ..] if flag == "--root" => urls.drain(..2).next_back(),
        _ => None,
    };
    if urls.is_empty() || urls.iter().any(|url| url.starts_with('-')) {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    }
    let roots = match root.map(|path| read_root(&path).map_err(|error| (path, error))) {
        None => RootCerts::WebPki,
        Some(Ok(roots)) => roots,
        Some(Err((path, error))) => {
            eprintln!("ureq_client: cannot read a certificate from {path:?}: {error}");
            return ExitCode::FAILURE;
        }
    };
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    unsafe { gopark::run(move || fetch_all(&agent(roots), &urls)) }
}

fn read_root(path: &str) -> Result<RootCerts, Box<dyn StdError>> {
    let certificate = Certificate::from_pem(&std::fs::read(path)?)?;
    Ok(RootCerts::new_with_certs(&[certificate]))
}

fn agent(roots: RootCerts) -> Agent {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds in seconds"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(roots);
    let config = Config::builder()
        .tls_config(tls.build())
        .timeout_global(Some(TIMEOUT))
        .http_status_as_error(false)
        // To use a proxy, start the chain below with ureq's `ConnectProxyConnector`.
        .proxy(None);
    Agent::with_parts(
        config.build(),
        Gopark.chain(RustlsConnector::default()),
        Gopark,
    )
}

fn fetch_all(agent: &Agent, urls: &[String]) -> ExitCode {
    let start = |url: &String| go!([agent, url] move || fetch(&agent, &url));
    let requests: Vec<_> = urls.iter().map(start).collect();
    let mut code = ExitCode::SUCCESS;
    for (url, request) in urls.iter().zip(requests) {
        match request.join().expect("a request does not panic") {
            Ok((status, size)) => println!("{url}: {status}, {size} bytes"),
            Err(error) => {
                eprintln!("{url}: {error}");
                code = ExitCode::FAILURE;
            }
        }
    }
    code
}

fn fetch(agent: &Agent, url: &str) -> Result<(u16, u64), Error> {
    let mut response = agent.get(url).call()?;
    let size = io::copy(&mut response.body_mut().as_reader(), &mut io::sink())?;
    Ok((response.status().as_u16(), size))
}

/// Looks names up and connects, parking meanwhile.
#[derive(Debug)]
struct Gopark;

impl Resolver for Gopark {
    /// Only the C resolver's own timeout applies.
    fn resolve(
        &self,
        uri: &Uri,
        config: &Config,
        _: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, Error> {
        let host = (uri.scheme().zip(uri.authority()))
            .and_then(|(scheme, authority)| DefaultResolver::host_and_port(scheme, authority))
            .ok_or_else(|| {
                Error::BadUri(format!("{uri} does not start with http:// or https://"))
            })?;
        let mut addresses = self.empty();
        let family = config.ip_family();
        let found = family.keep_wanted(net::lookup_host(host)?.into_iter());
        // That is as many as ureq has room for.
        found.take(16).for_each(|address| addresses.push(address));
        Ok(addresses)
    }
}

impl Connector for Gopark {
    type Out = Connection;

    fn connect(
        &self,
        details: &ConnectionDetails,
        _: Option<()>,
    ) -> Result<Option<Connection>, Error> {
        let ConnectionDetails {
            addrs,
            config,
            timeout,
            ..
        } = details;
        let ctx = match deadline(*timeout) {
            Some(deadline) => Context::background().with_deadline(deadline).0,
            None => Context::background(),
        };
        Ok(Some(Connection {
            stream: in_time(TcpStream::connect_context(&ctx, &addrs[..]), *timeout)?,
            buffers: LazyBuffers::new(config.input_buffer_size(), config.output_buffer_size()),
        }))
    }
}

#[derive(Debug)]
struct Connection {
    stream: TcpStream,
    buffers: LazyBuffers,
}

impl Transport for Connection {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        let timeout = timeout.for_write();
        self.stream.set_write_deadline(deadline(timeout))?;
        in_time(
            self.stream.write_all(&self.buffers.output()[..amount]),
            timeout,
        )
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        let timeout = timeout.for_read();
        self.stream.set_read_deadline(deadline(timeout))?;
        let count = in_time(self.stream.read(self.buffers.input_append_buf()), timeout)?;
        self.buffers.input_appended(count);
        Ok(count > 0)
    }

    /// A pooled connection is fit for another request if it has nothing to read, not even its end.
    fn is_open(&mut self) -> bool {
        let peeked = (self.stream.set_read_deadline(None))
            .and_then(|()| self.stream.set_nonblocking(true))
            .and_then(|()| self.stream.peek(&mut [0]));
        self.stream.set_nonblocking(false).is_ok()
            && peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}

fn deadline(timeout: NextTimeout) -> Option<Instant> {
    (!timeout.after.is_not_happening()).then(|| time::now() + *timeout.after)
}

/// Tells ureq which of its timeouts ran out.
fn in_time<T>(result: io::Result<T>, timeout: NextTimeout) -> Result<T, Error> {
    result.map_err(|error| match error.kind() {
        ErrorKind::TimedOut => Error::Timeout(timeout.reason),
        _ => error.into(),
    })
}
