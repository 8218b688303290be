//! The service with planted bugs. `.ci/pprof` finds each of them with `go tool pprof`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use gopark::defer;
use gopark_testkit::{example, wait_until};

use crate::finish;

#[test]
fn with_every_bug_at_once_the_slow_holder_tops_the_mutex_profile() {
    let mut service = Command::new(example("buggy_service"))
        .args(["--deadlock", "--leak", "--hog", "--hot-lock", "127.0.0.1:0"])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(service.stdout.take().unwrap()).lines();
    defer! {
        service.kill().unwrap();
        service.wait().unwrap();
    }
    let line = gopark_testkit::watchdog(move || lines.next().unwrap().unwrap());
    let address = line.strip_prefix("listening on http://").unwrap();
    wait_until(|| {
        let (mut stream, mut text) = (TcpStream::connect(address).unwrap(), String::new());
        stream.set_read_timeout(Some(gopark_testkit::HANG)).unwrap();
        write!(stream, "GET /debug/pprof/mutex?debug=1 HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut text).unwrap();
        let top = text.lines().find(|line| line.starts_with("#\t"));
        top.is_some_and(|frame| frame.contains("restock_holding_the_lock"))
    });
}

#[test]
fn a_bad_argument_is_an_error() {
    for (argument, code, words) in [("--dedlock", 2, "usage: "), ("nowhere", 1, "cannot start")] {
        let output = finish(Command::new(example("buggy_service")).arg(argument));
        assert_eq!(output.status.code(), Some(code));
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(words),
            "{output:?}"
        );
    }
}
