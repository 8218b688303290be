//! With no `/proc`, or no descriptor to read it with.

use std::io::{BufRead, BufReader};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use gopark::signal::{self, Signal};
use gopark::{Chan, Runtime, go};
use gopark_testkit::{build, isolated, panic_message, runtime};
use rlimit::Resource;

use crate::support::{assert_mentions, fail_with, filter, refusal, set_limit};

fn hide_files() {
    let calls = [libc::SYS_openat, libc::SYS_statx, libc::SYS_newfstatat];
    filter(&calls, fail_with(libc::ENOENT));
}

fn leave_no_descriptor() {
    set_limit(Resource::NOFILE, 0);
}

fn compute(duration: Duration) {
    let start = Instant::now();
    while start.elapsed() < duration {}
}

/// Far more goroutines than may compute at once each compute, and then wait for all the others.
fn meet_at_a_barrier() {
    const COUNT: usize = 40;
    let barrier = Arc::new(Barrier::new(COUNT));
    let meet = |_| go!([barrier] move || (compute(Duration::from_millis(8)), barrier.wait()));
    let tasks: Vec<_> = (0..COUNT).map(meet).collect();
    for task in tasks {
        task.join().unwrap();
    }
}

#[test]
fn a_thread_whose_processor_time_stands_still_is_blocked() {
    for procs in [1, 2, 8] {
        let builder = || Runtime::builder().procs(procs).max_computing_threads(4);
        isolated(|| {
            hide_files();
            build(builder()).run(meet_at_a_barrier);
        });
        isolated(|| {
            let runtime = build(builder());
            leave_no_descriptor();
            runtime.run(meet_at_a_barrier);
        });
    }
}

#[test]
fn a_deadlock_is_reported_with_no_descriptor_free() {
    isolated(|| {
        let runtime = runtime(2);
        leave_no_descriptor();
        let message = panic_message(|| runtime.run(|| Chan::<()>::new(0).recv()));
        assert_mentions(&message, &["deadlock"]);
    });
}

#[test]
fn with_no_count_of_threads_a_deadlock_is_warned_of_and_the_program_goes_on() {
    isolated(|| {
        let (stderr, writer) = std::io::pipe().unwrap();
        // SAFETY: both descriptors are open.
        unsafe { libc::dup2(writer.as_raw_fd(), libc::STDERR_FILENO) };
        hide_files();
        let heard = Chan::new(0);
        let sender = heard.clone();
        std::thread::spawn(move || {
            let mut lines = BufReader::new(stderr).lines().map(Result::unwrap);
            let heading = lines.next().unwrap();
            sender.send((heading, lines.any(|line| line.contains("[chan receive"))));
        });
        let (heading, has_dump) = runtime(2).run(move || heard.recv().unwrap());
        assert_mentions(&heading, &["possible deadlock", "the program goes on"]);
        assert!(has_dump);
    });
}

#[test]
fn what_needs_a_descriptor_says_so() {
    isolated(|| {
        leave_no_descriptor();
        assert_mentions(&refusal(Runtime::builder()), &["poller", "open files"]);
        let error = signal::notify(&Chan::new(1), &[Signal::TERM]).unwrap_err();
        assert_mentions(&error.to_string(), &["signals", "open files"]);
    });
}
