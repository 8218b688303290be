//! The examples in `examples/web`, on loopback, and hyper over a pipe.

use std::convert::Infallible;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, process};

use gopark::sync::WaitGroup;
use gopark::{block_on, go, net, synctest, time};
use gopark_testkit::{Outcome, example, run, watchdog};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use rustls::{ServerConnection, StreamOwned};

struct Server {
    child: Child,
    address: String,
}

impl Server {
    fn start(timeout_seconds: &str) -> Self {
        let mut command = Command::new(example("hyper_server"));
        command
            .args(["127.0.0.1:0", timeout_seconds])
            .stdout(Stdio::piped());
        let (mut child, mut line) = (command.spawn().unwrap(), String::new());
        BufReader::new(child.stdout.as_mut().unwrap())
            .read_line(&mut line)
            .unwrap();
        let address = line.trim_end().rsplit('/').next().unwrap().to_owned();
        Self { child, address }
    }

    fn send(&self, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn read_through(mut stream: impl Read, end: &str) {
    let (mut text, mut byte) = (Vec::new(), [0]);
    while !text.ends_with(end.as_bytes()) {
        stream.read_exact(&mut byte).unwrap();
        text.extend(byte);
    }
}

fn client(args: &[&str]) -> Outcome {
    Outcome::of(Command::new(example("ureq_client")).args(args))
}

#[test]
fn the_server_echoes_large_bodies_on_one_connection_and_refuses_larger() {
    watchdog(|| {
        let server = Server::start("60");
        let mut stream = server.send("");
        let post = |len| format!("POST /echo HTTP/1.1\r\ncontent-length: {len}\r\n\r\n");
        for len in [0, 5, 1 << 20] {
            let body = Vec::from_iter((0..len).map(|n| (n % 251) as u8));
            stream
                .write_all(&[post(len).as_bytes(), &body].concat())
                .unwrap();
            read_through(&stream, "200 OK");
            read_through(&stream, "\r\n\r\n");
            let mut echo = vec![0; len];
            stream.read_exact(&mut echo).unwrap();
            assert!(echo == body);
        }
        let len = (1 << 20) + 1;
        stream
            .write_all((post(len) + &"x".repeat(len)).as_bytes())
            .unwrap();
        read_through(&stream, "413 Payload Too Large");
        read_through(server.send("nonsense\r\n\r\n"), "400 Bad Request");
    });
}

#[test]
fn the_server_drops_a_client_that_never_ends_its_headers() {
    watchdog(|| {
        let server = Server::start("0.05");
        let answer = io::read_to_string(server.send("GET / HTTP/1.1\r\n"));
        assert!(!answer.unwrap_or_default().contains("200 OK"));
    });
}

#[test]
fn a_signal_closes_idle_connections_and_lets_a_request_finish() {
    watchdog(|| {
        let mut server = Server::start("600");
        let idle = server.send("GET / HTTP/1.1\r\n\r\n");
        read_through(&idle, "Hello, world!\n");
        let mut busy =
            server.send("POST /echo HTTP/1.1\r\ncontent-length: 4\r\nexpect: 100-continue\r\n\r\n");
        read_through(&busy, "100 Continue\r\n\r\n");
        let script = format!("kill -INT {}", server.child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &script])
                .status()
                .unwrap()
                .success()
        );
        assert_eq!(io::read_to_string(idle).unwrap(), "");
        busy.write_all(b"late").unwrap();
        assert!(io::read_to_string(busy).unwrap().ends_with("\r\n\r\nlate"));
        assert!(server.child.wait().unwrap().success());
    });
}

#[test]
fn the_client_fetches_from_the_server() {
    watchdog(|| {
        let server = Server::start("60");
        let [found, missing] =
            ["", "missing"].map(|path| format!("http://{}/{path}", server.address));
        let outcome = client(&[&found, &missing]);
        outcome.assert_success();
        assert_eq!(
            outcome.stdout,
            format!("{found}: 200, 14 bytes\n{missing}: 404, 24 bytes\n")
        );
    });
}

#[test]
fn the_client_has_all_its_https_requests_under_way_at_once_and_checks_certificates() {
    const REQUESTS: usize = 8;
    run(2, || {
        let (config, _, certificate) = crate::tls::configs();
        let listener = net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!(
            "https://localhost:{}/",
            listener.local_addr().unwrap().port()
        );
        let arrivals = Arc::new(WaitGroup::new());
        arrivals.add(REQUESTS as _);
        go!(move || for stream in listener.incoming() {
            let session = ServerConnection::new(Arc::clone(&config)).unwrap();
            let mut tls = StreamOwned::new(session, stream.unwrap());
            go!([arrivals] move || {
                if tls.conn.complete_io(&mut tls.sock).is_ok() {
                    read_through(&mut tls, "\r\n\r\n");
                    arrivals.done();
                    arrivals.wait();
                    tls.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 6\r\n\r\nsecret").unwrap();
                    tls.flush().unwrap();
                }
            });
        });

        let root = env::temp_dir().join(format!("gopark-root-{}.pem", process::id()));
        fs::write(&root, certificate).unwrap();
        let args = [&["--root", root.to_str().unwrap()][..], &[&*url; REQUESTS]].concat();
        let (trusting, wary) = gopark::blocking(|| (client(&args), client(&[&url])));
        fs::remove_file(&root).unwrap();
        trusting.assert_success();
        assert_eq!(
            trusting.stdout,
            format!("{url}: 200, 6 bytes\n").repeat(REQUESTS)
        );
        assert!(
            wary.stderr.contains("UnknownIssuer") && !wary.status.success(),
            "{wary:?}"
        );
    });
}

#[test]
fn the_examples_say_what_is_wrong_with_their_arguments() {
    for (name, args, complaint) in [
        ("ureq_client", &[][..], "usage"),
        ("ureq_client", &["--root"], "usage"),
        (
            "ureq_client",
            &["--root", "/dev/null", "http://127.0.0.1/"],
            "cannot read a certificate",
        ),
        ("ureq_client", &["/path"], "/path: bad uri"),
        (
            "hyper_server",
            &["127.0.0.1"],
            "cannot listen on \"127.0.0.1\"",
        ),
        ("hyper_server", &["127.0.0.1:0", "never"], "usage"),
    ] {
        let outcome = Outcome::of(Command::new(example(name)).args(args));
        assert!(matches!(outcome.status.code(), Some(1 | 2)), "{outcome:?}");
        assert!(outcome.stderr.contains(complaint), "{outcome:?}");
    }
}

#[test]
fn hyper_serves_a_pipe_under_synctest_with_a_handler_that_parks() {
    watchdog(|| {
        synctest::explore(20, || {
            let (mut client, server) = net::pipe();
            let service = service_fn(|_| async {
                time::sleep(Duration::from_secs(3600));
                Ok::<_, Infallible>(hyper::Response::new("slept".to_owned()))
            });
            let serving =
                go!(move || block_on(http1::Builder::new().serve_connection(server, service)));
            client
                .write_all(b"GET / HTTP/1.1\r\nconnection: close\r\n\r\n")
                .unwrap();
            assert!(
                io::read_to_string(client)
                    .unwrap()
                    .ends_with("\r\n\r\nslept")
            );
            serving.join().unwrap().unwrap();
        });
    });
}
