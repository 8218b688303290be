use std::io::{self, Read, Write};
use std::thread;

use gopark_testkit::watchdog;

use crate::server::{Server, complaint};

fn command(words: &[&str]) -> String {
    let bulks: String = words
        .iter()
        .map(|word| format!("${}\r\n{word}\r\n", word.len()))
        .collect();
    format!("*{}\r\n{bulks}", words.len())
}

#[test]
fn commands_get_redis_s_replies() {
    watchdog(|| {
        let dialogue = [
            (command(&["PING"]), "+PONG"),
            ("\r\nping hi\n".into(), "$2\r\nhi"),
            (command(&["GET", "k"]), "$-1"),
            (command(&["set", "k", "a\r\nb"]), "+OK"),
            (command(&["GET", "k"]), "$4\r\na\r\nb"),
            (
                command(&["INCR", "k"]),
                "-ERR value is not an integer or out of range",
            ),
            (command(&["INCR", "n"]), ":1"),
            (command(&["SET", "n", &i64::MAX.to_string()]), "+OK"),
            (
                command(&["INCR", "n"]),
                "-ERR increment or decrement would overflow",
            ),
            (
                command(&["GET"]),
                "-ERR wrong number of arguments for 'GET' command",
            ),
            (
                command(&["x\r\n+OK"]),
                r"-ERR unknown command 'x\r\n+OK'; try PING, GET, SET or INCR",
            ),
        ];
        let requests: String = dialogue
            .iter()
            .map(|(request, _)| request.as_str())
            .collect();
        let replies: String = dialogue
            .iter()
            .map(|(_, reply)| format!("{reply}\r\n"))
            .collect();
        assert_eq!(Server::start("kv_server", &[]).exchange(requests), replies);
    });
}

#[test]
fn concurrent_increments_are_all_counted() {
    watchdog(|| {
        let server = Server::start("kv_server", &[]);
        thread::scope(|s| {
            for _ in 0..8 {
                s.spawn(|| {
                    assert_eq!(
                        server.exchange("INCR n\r\n".repeat(1000)).lines().count(),
                        1000
                    )
                });
            }
        });
        assert_eq!(server.exchange("GET n\r\n"), "$4\r\n8000\r\n");
    });
}

#[test]
fn bad_messages_are_refused_with_a_reason_and_change_nothing() {
    watchdog(|| {
        let server = Server::start("kv_server", &[]);
        let half = "x".repeat(600_000);
        for (message, reason) in [
            ("*x\r\n".into(), "expected '*'"),
            ("*1\r\n+PING\r\n".into(), "expected '$'"),
            ("*1\r\n$-5\r\n".into(), "expected '$'"),
            ("*1\r\n$2\r\nPING\r\n".into(), "stated length"),
            ("*99999999999\r\n".into(), "1024 arguments"),
            ("a ".repeat(2000) + "\r\n", "1024 arguments"),
            (format!("*1\r\n${}\r\n", u64::MAX), "1048576 bytes"),
            (command(&["SET", &half, &half]), "1048576 bytes"),
            (half.repeat(2), "1048576 bytes"),
        ] {
            let reply = server.exchange(message);
            assert!(
                reply.starts_with("-ERR Protocol error: ") && reply.contains(reason),
                "{reply}"
            );
        }
        assert_eq!(
            server.exchange("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$9\r\ncut"),
            ""
        );
        assert_eq!(server.exchange("GET k\r\n"), "$-1\r\n");
        assert!(complaint("kv_server", &["no-port"]).contains("usage: "));
    });
}

#[test]
fn a_reply_does_not_wait_for_the_next_command_and_an_interrupt_ends_the_server() {
    watchdog(|| {
        let mut server = Server::start("kv_server", &[]);
        let (mut client, mut reply) = (server.connect(), [0; 7]);
        client.write_all(b"PING\r\n*1\r\n$4\r\nPI").unwrap();
        client.read_exact(&mut reply).unwrap();
        assert_eq!(&reply, b"+PONG\r\n");
        server.signal(libc::SIGINT);
        assert_eq!(io::read_to_string(client).unwrap(), "");
        server.expect_line("shutting down");
        server.expect_line("stopped");
        assert!(server.wait().success());
    });
}
