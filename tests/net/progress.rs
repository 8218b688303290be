//! Sockets are served whatever the other goroutines do.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use gopark::{Chan, go, time, yield_now};
use gopark_testkit::{in_child, isolated, run, runtime, wait_parked, watchdog};

use crate::support::*;

/// Starts an echo goroutine, and returns a std client of it once it is parked.
fn parked_echo() -> std::net::TcpStream {
    let (client, server) = tcp_pair();
    go!(move || io::copy(&mut &server, &mut &server));
    wait_parked(1);
    client.into_std().unwrap()
}

fn converse(client: &std::net::TcpStream) {
    for byte in 0..5 {
        write_byte(client, byte);
        assert_eq!(read_byte(client).unwrap(), byte);
    }
}

/// On one P, `hog` runs until a thread has had its answers from a socket.
fn a_socket_answers_beside(hog: fn(Arc<AtomicBool>)) {
    run(1, move || {
        let (client, done) = (parked_echo(), Arc::new(AtomicBool::new(false)));
        go!(hog(done.clone()));
        let finished = Chan::new(1);
        let report = finished.clone();
        thread::spawn(move || {
            converse(&client);
            done.store(true, Relaxed);
            report.send(());
        });
        finished.recv();
    });
}

#[test]
fn a_socket_answers_beside_an_endless_ping_pong() {
    a_socket_answers_beside(|done| {
        let ball = Chan::new(0);
        go!([ball] move || while ball.recv().is_some() { ball.send(()) });
        while !done.load(Relaxed) {
            ball.send(());
            ball.recv();
        }
    });
}

#[test]
fn a_socket_answers_beside_an_endless_spawn_chain() {
    fn link(done: Arc<AtomicBool>) {
        if !done.load(Relaxed) {
            go!(link(done));
        }
    }
    a_socket_answers_beside(link);
}

#[test]
fn a_socket_answers_beside_an_endless_yield_loop() {
    a_socket_answers_beside(|done| {
        while !done.load(Relaxed) {
            yield_now();
        }
    });
}

#[test]
fn a_socket_answers_beside_a_goroutine_that_only_computes() {
    a_socket_answers_beside(|done| {
        while !done.load(Relaxed) {
            std::hint::spin_loop();
        }
    });
}

#[test]
fn a_socket_answers_after_a_timer_woke_a_goroutine_that_blocks_its_thread() {
    for procs in [1, 2] {
        run(procs, || {
            let client = parked_echo();
            let ((blocking, blocked), (release, released)) = (mpsc::channel(), mpsc::channel());
            thread::spawn(move || {
                blocked.recv().unwrap();
                converse(&client);
                release.send(()).unwrap();
            });
            time::sleep(2 * BRIEF);
            blocking.send(()).unwrap();
            released.recv().unwrap();
        });
    }
}

#[test]
fn calls_that_never_have_to_wait_let_a_bystander_run() {
    watchdog(|| {
        runtime(1).run(|| {
            let ((near, far), ran) = (tcp_pair(), Arc::new(AtomicBool::new(false)));
            go!([ran] move || ran.store(true, Relaxed));
            write_byte(&far, 0);
            while !ran.load(Relaxed) {
                near.peek(&mut [0]).unwrap();
            }
        });
    });
}

#[test]
fn waiting_for_a_descriptor_is_no_deadlock() {
    isolated(|| {
        // The writer is another process, so no thread of ours hides a false report.
        let mut command = std::process::Command::new("sh");
        command
            .args(["-c", "sleep 0.5; echo late"])
            .stdout(std::process::Stdio::piped());
        let mut child = command.spawn().unwrap();
        let output = gopark::net::Pollable::new(child.stdout.take().unwrap()).unwrap();
        assert_eq!(
            runtime(2).run(|| io::read_to_string(output).unwrap()),
            "late\n"
        );
        child.wait().unwrap();
    });
}

#[test]
fn a_socket_that_nobody_waits_for_hides_no_deadlock() {
    let outcome = in_child(|| {
        runtime(2).run(|| {
            let (near, _far) = tcp_pair();
            near.set_read_deadline(after(Duration::from_millis(1)))
                .unwrap();
            read_byte(&near).unwrap_err();
            Chan::<()>::new(0).recv();
        });
    });
    assert!(
        outcome.stderr.contains("all goroutines are asleep"),
        "{}",
        outcome.stderr
    );
}

#[test]
fn the_deadline_of_a_read_that_is_over_hides_no_deadlock() {
    let outcome = in_child(|| {
        runtime(2).run(|| {
            let (near, far) = tcp_pair();
            near.set_read_deadline(after(HOUR)).unwrap();
            gopark::scope(|s| {
                s.spawn(|| read_byte(&near).unwrap());
                wait_parked(1);
                write_byte(&far, 1);
            });
            Chan::<()>::new(0).recv();
        });
    });
    assert!(
        outcome.stderr.contains("all goroutines are asleep"),
        "{}",
        outcome.stderr
    );
}

#[test]
fn waiting_for_the_turn_of_an_abandoned_writer_is_no_deadlock() {
    isolated(|| {
        let (near, _far) = tcp_pair();
        let (first, mut flooder) = (runtime(1), near.try_clone().unwrap());
        first.run(|| {
            go!(move || io::Write::write_all(&mut flooder, &vec![0; FLOOD]));
            wait_parked(1);
        });
        runtime(1).run(move || {
            let writer = go!(move || io::Write::write_all(&mut &near, &[]));
            wait_parked(1);
            let dropper = thread::spawn(move || drop(first));
            writer.join().unwrap().unwrap();
            dropper.join().unwrap();
        });
    });
}

/// The anonymous memory that has been read or written since the last call.
#[cfg(target_os = "linux")]
fn touched_bytes() -> usize {
    use std::io::{BufRead, BufReader};
    // A line at a time: with a mapping for each stack, the whole text would take megabytes.
    let mut maps = BufReader::new(std::fs::File::open("/proc/self/smaps").unwrap());
    let (mut line, mut touched, mut total) = (String::new(), 0, 0);
    let bytes = |value: &str| {
        value
            .trim_end_matches("kB\n")
            .trim()
            .parse::<usize>()
            .unwrap()
            << 10
    };
    while maps.read_line(&mut line).unwrap() > 0 {
        if let Some(value) = line.strip_prefix("Referenced:") {
            touched = bytes(value);
        } else if let Some(value) = line.strip_prefix("Anonymous:") {
            total += bytes(value).min(touched);
        }
        line.clear();
    }
    std::fs::write("/proc/self/clear_refs", "2").unwrap();
    total
}

#[test]
#[cfg(target_os = "linux")]
fn going_idle_touches_no_memory_of_parked_goroutines() {
    const PARKED: usize = 20_000;
    isolated(|| {
        // SAFETY: it takes no pointer. A huge page would count as touched all over.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0) };
        runtime(2).run(|| {
            let ((near, _far), never) = (tcp_pair(), Chan::<()>::new(0));
            (0..PARKED).for_each(|_| drop(go!([never] move || never.recv())));
            wait_parked(PARKED);
            touched_bytes();
            let idle = |_| {
                near.set_read_deadline(after(3 * BRIEF)).unwrap();
                read_byte(&near).unwrap_err();
            };
            // A goroutine's record has 192 bytes. Each is looked at until its stack has been
            // trimmed. From then on none is, even in a time that spans a pass of the trimmer.
            gopark_testkit::wait_until(|| {
                (0..20).for_each(idle);
                touched_bytes() < PARKED * 96
            });
        });
    });
}

/// After brief requests a thread expects the next to be brief too, and calls no other to watch.
#[test]
fn a_socket_and_a_distant_timer_are_watched_when_a_request_turns_out_endless() {
    let builder = gopark::Runtime::builder().procs(2).time_slice(None);
    gopark_testkit::run_with(builder, || {
        let (other, (client, server)) = (parked_echo(), tcp_pair());
        let (client, done) = (client.into_std().unwrap(), Arc::new(AtomicBool::new(false)));
        let (rang, ring) = mpsc::channel();
        let stop = done.clone();
        thread::spawn(move || {
            for byte in [0, 0, 0, 0, 1] {
                thread::sleep(Duration::from_millis(2));
                write_byte(&client, byte);
            }
            ring.recv().unwrap();
            converse(&other);
            stop.store(true, Relaxed);
        });
        while read_byte(&server).unwrap() == 0 {}
        let _timer = time::after_func(BRIEF, move || rang.send(()).unwrap());
        while !done.load(Relaxed) {
            std::hint::spin_loop();
        }
    });
}
