//! Paths, parameters, bad requests and bounds.

use std::io::{Read, Write};
use std::net::TcpStream;

use gopark_testkit::{run, wait_until};

use crate::support::{Response, begin_get, get, get_text, send, serve, with_server};

#[test]
fn every_link_of_the_index_leads_somewhere() {
    with_server(|address| {
        let index = get_text(address, "/");
        assert_eq!(get_text(address, "/debug/pprof/"), index);
        let links = index.split("href=\"").skip(1);
        let links: Vec<_> = links.map(|rest| rest.split('"').next().unwrap()).collect();
        for page in [
            "goroutine",
            "goroutineleak",
            "block",
            "mutex",
            "metrics",
            "trace?last=10",
        ] {
            assert!(links.iter().any(|link| link.ends_with(page)), "{page}");
        }
        for link in links.iter().filter(|link| !link.contains("trace")) {
            assert_eq!(get(address, link).status, 200, "{link}");
        }
    });
}

#[test]
fn the_last_seconds_need_a_recording() {
    with_server(|address| get(address, "/debug/trace?last=1").assert_error(409, "record"));
}

#[test]
fn the_trace_of_the_next_seconds_is_a_page() {
    run(1, || {
        let server = serve();
        let page = get(server.local_addr(), "/debug/trace?seconds=1");
        assert_eq!(page.status, 200, "{}", page.text());
        assert!(page.head.contains("text/html") && page.text().contains("<script"));
    });
}

#[test]
fn the_trace_of_the_last_seconds_comes_from_the_flight_recorder() {
    run(1, || {
        let (server, window) = (serve(), std::time::Duration::from_secs(60));
        gopark::Handle::current()
            .start_flight_recorder(window)
            .unwrap();
        let earlier = gopark::goroutine::Builder::new().name("before-the-request");
        earlier.spawn(|| ()).join().unwrap();
        let page = get(server.local_addr(), "/debug/trace?last=60");
        assert_eq!(page.status, 200, "{}", page.text());
        assert!(page.text().contains("before-the-request"));
    });
}

#[test]
fn what_only_go_has_says_what_to_use_instead() {
    with_server(|address| {
        for (path, words) in [
            ("/debug/pprof/profile?seconds=30", "perf record"),
            ("/debug/pprof/heap", "heaptrack"),
            ("/debug/pprof/trace", "/debug/trace"),
            ("/debug/pprof/threadcreate", "/metrics"),
            ("/debug/pprof/mutex/", "no such page"),
            ("/<script>", "no such page"),
        ] {
            let response = get(address, path);
            response.assert_error(404, words);
            assert!(response.head.contains("X-Go-Pprof: 1"));
        }
    });
}

#[test]
fn a_bad_parameter_is_named() {
    with_server(|address| {
        for bad in ["0", "-1", "1.5", "301", "99999999999999999999", "%ff"] {
            for path in ["pprof/mutex?seconds", "trace?seconds", "trace?last"] {
                let name = path.rsplit('?').next().unwrap();
                get(address, &format!("/debug/{path}={bad}"))
                    .assert_error(400, &format!("{name:?}"));
            }
        }
        get(address, "/debug/pprof/block?debug=yes").assert_error(400, "\"debug\"");
        get(address, "/debug/pprof/block?debug=1&seconds=1").assert_error(400, "not both");
        get(address, "/debug/trace?last=1&seconds=1").assert_error(400, "not both");
        let text = get_text(
            address,
            "/debug/pprof/mutex?gc=1&seconds=&debug=%31&debug=0",
        );
        assert!(text.starts_with("--- mutex:\n"), "{text}");
    });
}

#[test]
fn a_foreign_host_is_refused_on_loopback() {
    with_server(|address| {
        let status = |host: &str| {
            let request = format!("GET /metrics HTTP/1.1\r\nhost: {host}\r\n\r\n");
            Response::read(send(address, request.as_bytes())).status
        };
        for host in [
            "localhost",
            "LocalHost:1",
            "127.0.0.2:80",
            "[::1]",
            "[::1]:6060",
            "0.0.0.0:1",
        ] {
            assert_eq!(status(host), 200, "{host}");
        }
        for host in [
            "shop.test",
            "localhost.shop.test",
            "127.0.0.1.shop.test:80",
            "localhost:1@shop.test",
            "192.0.2.1",
            "",
        ] {
            assert_eq!(status(host), 403, "{host}");
        }
    });
}

#[test]
fn a_bad_request_is_told_why_and_harms_no_other() {
    with_server(|address| {
        let long = format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(40_000));
        let many = format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(200));
        for (request, status, words) in [
            ("\x16\x03\x01\x02\x00", 400, "not HTTP/1"),
            ("GET / HTTP/1.1\r\n\r\n", 400, "one Host"),
            (
                "GET / HTTP/1.1\r\nHost: localhost\r\nHost: shop.test\r\n\r\n",
                400,
                "one Host",
            ),
            (
                "GET http://shop.test/ HTTP/1.1\r\nHost: localhost\r\n\r\n",
                400,
                "slash",
            ),
            (
                "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n",
                405,
                "GET",
            ),
            (&long, 431, "16384 bytes"),
            (&many, 431, "100 headers"),
        ] {
            Response::read(send(address, request.as_bytes())).assert_error(status, words);
        }
        let head = Response::read(send(address, b"HEAD / HTTP/1.0\r\n\r\n"));
        let length = format!("Content-Length: {}\r\n", get(address, "/").body.len());
        assert!(
            head.head.contains(&length) && head.body.is_empty(),
            "{head:?}"
        );
    });
}

#[test]
fn a_request_may_come_in_pieces() {
    with_server(|address| {
        let mut slow = send(address, b"GET /metrics HT");
        // The server has read the first piece by the time that it answers this.
        get_text(address, "/");
        slow.write_all(b"TP/1.0\r\n\r\n").unwrap();
        assert_eq!(Response::read(slow).status, 200);
    });
}

#[test]
fn idle_connections_give_way_to_newcomers() {
    with_server(|address| {
        let connect = |_| {
            let idle = TcpStream::connect(address).unwrap();
            get_text(address, "/");
            idle
        };
        let mut idle: Vec<_> = (0..80).map(connect).collect();
        idle[0].set_nonblocking(true).unwrap();
        assert_eq!(idle[0].read(&mut [0]).unwrap(), 0, "the oldest is closed");
    });
}

#[test]
fn requests_that_wait_leave_room_for_others_and_end_with_their_clients() {
    with_server(|address| {
        let path = "/debug/pprof/mutex?seconds=300";
        let waiting: Vec<_> = (0..9).map(|_| begin_get(address, path)).collect();
        let is_answered = |stream: &TcpStream| {
            stream.set_nonblocking(true).unwrap();
            stream.peek(&mut [0]).is_ok()
        };
        wait_until(|| waiting.iter().any(is_answered));
        get(address, path).assert_error(503, "8 requests");
        get_text(address, "/metrics");
        drop(waiting);
        wait_until(|| get(address, "/debug/pprof/mutex?seconds=1").status == 200);
    });
}

#[test]
fn a_request_beyond_the_limit_is_told_to_come_back() {
    with_server(|address| {
        // The server lingers over a bad request while its client stays.
        wait_until(|| {
            let _staying: Vec<_> = (0..16).map(|_| send(address, b"?\r\n")).collect();
            let response = get(address, "/");
            response.status == 503 && response.text().contains("16 requests")
        });
        wait_until(|| get(address, "/").status == 200);
    });
}
