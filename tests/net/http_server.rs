use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;

use gopark_testkit::watchdog;

use crate::server::{Server, complaint};

const GET: &str = "GET / HTTP/1.1\r\nHost: test\r\n\r\n";

fn read_through(mut stream: &TcpStream, end: &str) -> String {
    let (mut text, mut byte) = (String::new(), [0]);
    while !text.ends_with(end) {
        stream.read_exact(&mut byte).unwrap();
        text.push(byte[0].into());
    }
    text
}

/// A connection whose request the server has begun to read, and which owes four bytes of body.
fn mid_request(server: &Server) -> TcpStream {
    let mut stream = server.connect();
    let head = "POST /echo HTTP/1.1\r\nContent-Length: 4\r\nExpect: 100-continue\r\n\r\n";
    stream.write_all(head.as_bytes()).unwrap();
    assert_eq!(
        read_through(&stream, "\r\n\r\n"),
        "HTTP/1.1 100 Continue\r\n\r\n"
    );
    stream
}

#[test]
fn pipelined_requests_are_answered_in_order_until_one_says_close() {
    watchdog(|| {
        let answers = Server::start("http_server", &[]).exchange(format!(
            "{GET}POST /echo HTTP/1.1\r\ncontent-length: 5\r\n\r\nhelloHEAD / HTTP/1.1\r\n\r\n\
             GET /missing HTTP/1.1\r\n\r\nPUT / HTTP/1.0\r\n\r\n{GET}"
        ));
        let answers: Vec<_> = (answers.split("HTTP/1.1 ").skip(1))
            .map(|answer| (&answer[..3], answer.split_once("\r\n\r\n").unwrap().1))
            .collect();
        let expected = [
            ("200", "Hello, world!\n"),
            ("200", "hello"),
            ("200", ""),
            ("404", "not found\n"),
            ("405", "method not allowed\n"),
        ];
        assert_eq!(answers, expected);
    });
}

#[test]
fn bad_requests_are_refused_with_a_reason_and_service_goes_on() {
    watchdog(|| {
        let server = Server::start("http_server", &[]);
        let post = |headers: &str| format!("POST /echo HTTP/1.1\r\n{headers}\r\n\r\n");
        for (request, status, reason) in [
            ("\0\x01 nonsense\r\n\r\n".into(), "400", "invalid token"),
            ("GET / HTTP/1.1\r\nHost".into(), "400", "cut short"),
            (post("Content-Length: 9"), "400", "cut short"),
            (post("Content-Length: -1"), "400", "Content-Length"),
            (
                post("Content-Length: 1\r\nContent-Length: 2"),
                "400",
                "Content-Length",
            ),
            (post("Transfer-Encoding: chunked"), "411", "Content-Length"),
            (post("Content-Length: 1048577"), "413", "1048576 bytes"),
            (
                post("Content-Length: 99999999999999999999999"),
                "413",
                "1048576 bytes",
            ),
            (
                post(&format!("Cookie: {}", "x".repeat(200_000))),
                "431",
                "16384 bytes",
            ),
            (post(&"A: b\r\n".repeat(100)), "431", "64 headers"),
        ] {
            let answer = server.exchange(request);
            assert!(
                answer.starts_with(&format!("HTTP/1.1 {status} ")),
                "{answer}"
            );
            assert!(
                answer.split_once("\r\n\r\n").unwrap().1.contains(reason),
                "{answer}"
            );
        }
        assert!(server.exchange(GET).ends_with("Hello, world!\n"));
    });
}

#[test]
fn idle_and_stalled_clients_are_timed_out() {
    watchdog(|| {
        let server = Server::start("http_server", &["1"]);
        let (idle, mut stalled) = (server.connect(), server.connect());
        stalled.write_all(b"GET / HT").unwrap();
        assert_eq!(io::read_to_string(idle).unwrap(), "");
        assert!(
            io::read_to_string(stalled)
                .unwrap()
                .starts_with("HTTP/1.1 408 ")
        );
    });
}

#[test]
fn an_interrupt_closes_idle_connections_and_lets_a_request_finish() {
    watchdog(|| {
        let mut server = Server::start("http_server", &["3600"]);
        let (mut idle, mut busy) = (server.connect(), mid_request(&server));
        idle.write_all(GET.as_bytes()).unwrap();
        read_through(&idle, "Hello, world!\n");

        server.signal(libc::SIGINT);
        server.expect_line("shutting down");
        assert_eq!(io::read_to_string(idle).unwrap(), "");
        busy.write_all(b"late").unwrap();
        let answer = io::read_to_string(busy).unwrap();
        assert!(
            answer.contains("Connection: close") && answer.ends_with("late"),
            "{answer}"
        );
        server.expect_line("stopped");
        assert!(server.wait().success());
    });
}

#[test]
fn a_second_signal_kills() {
    watchdog(|| {
        let mut server = Server::start("http_server", &["3600"]);
        let _busy = mid_request(&server);
        // Not SIGINT, which a test run in the background of a shell inherits as ignored.
        server.signal(libc::SIGTERM);
        server.expect_line("shutting down");
        server.signal(libc::SIGTERM);
        assert_eq!(server.wait().signal(), Some(libc::SIGTERM));
    });
}

#[test]
fn bad_arguments_get_the_usage() {
    watchdog(|| {
        let taken = crate::support::listener();
        let taken = taken.local_addr().unwrap().to_string();
        assert!(complaint("http_server", &[&taken]).contains("in use"));
        for args in [
            &["no-port"][..],
            &["--help"],
            &["127.0.0.1:0", "0"],
            &["127.0.0.1:0", "NaN"],
        ] {
            assert!(complaint("http_server", args).contains("usage: "));
        }
    });
}
