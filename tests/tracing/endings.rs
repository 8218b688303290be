//! A trace is written when a signal or `exit` ends the process, which ends as it would have.

use std::ffi::c_int;
use std::fs::{self, File};
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{env, process, thread};

use gopark::signal::{self, Signal};
use gopark::{Chan, Runtime, goroutine};
use gopark_testkit::{Outcome, build, in_child_with, runtime, thread_count, wait_until};

use crate::support::{Folder, Trace, make_fifo, ping_pong};

fn set_action(signal: c_int, action: libc::sighandler_t) -> libc::sighandler_t {
    // SAFETY: the handlers of these tests only add to an atomic.
    unsafe { libc::signal(signal, action) }
}

fn traced(path: &Path, body: impl FnOnce()) -> Outcome {
    in_child_with(&[("GOPARK_TRACE", path.to_str().unwrap())], || {
        // A shell has its background jobs ignore it.
        set_action(libc::SIGINT, libc::SIG_DFL);
        body();
    })
}

fn raise(signal: c_int) {
    // SAFETY: it takes no pointer.
    unsafe { libc::raise(signal) };
}

fn hang() {
    loop {
        thread::park();
    }
}

/// In the child.
fn is_written() -> bool {
    fs::metadata(env::var("GOPARK_TRACE").unwrap())
        .unwrap()
        .len()
        > 0
}

#[track_caller]
fn assert_ended_by(signal: c_int, outcome: &Outcome, path: &Path) {
    assert_eq!(outcome.status.signal(), Some(signal), "{outcome:?}");
    assert!(!Trace::read(path).runs_of("main").is_empty());
}

#[test]
fn a_signal_writes_every_trace_though_each_p_is_stuck() {
    let folder = Folder::new();
    let cases = [(libc::SIGINT, "int"), (libc::SIGTERM, "term")];
    let outcomes = cases.map(|(signal, name)| {
        traced(&folder.join(&format!("{name}.json")), || {
            let stuck = build(Runtime::builder().procs(1).max_threads(1));
            let _second = runtime(3);
            stuck.run(move || {
                let _stderr = std::io::stderr().lock();
                // As `timeout` does.
                raise(signal);
                raise(signal);
                hang();
            });
        })
    });
    for ((signal, name), outcome) in cases.into_iter().zip(outcomes) {
        assert_ended_by(signal, &outcome, &folder.join(&format!("{name}.json")));
        assert_eq!(
            Trace::read(folder.join(&format!("{name}.2.json"))).header()["procs"],
            3
        );
    }
}

#[test]
fn a_program_that_ends_meanwhile_still_ends_by_the_signal() {
    let folder = Folder::new();
    let paths = ["return.json", "exit.json"].map(|name| folder.join(name));
    let outcomes = [
        traced(&paths[0], || runtime(2).run(|| raise(libc::SIGINT))),
        traced(&paths[1], || {
            runtime(2).run(|| {
                raise(libc::SIGINT);
                process::exit(0)
            })
        }),
    ];
    for (outcome, path) in outcomes.iter().zip(&paths) {
        assert_ended_by(libc::SIGINT, outcome, path);
    }
}

#[test]
fn a_subscription_takes_the_signal_until_it_stops_whichever_came_first() {
    let folder = Folder::new();
    let paths = ["before.json", "after.json"].map(|name| folder.join(name));
    let outcomes = [true, false].map(|is_first| {
        traced(&paths[usize::from(!is_first)], || {
            let chan = Chan::new(1);
            let subscribe = || signal::notify(&chan, &[Signal::TERM]).unwrap();
            let early = is_first.then(subscribe);
            let runtime = runtime(2);
            let subscription = early.unwrap_or_else(subscribe);
            runtime.run(move || {
                raise(libc::SIGTERM);
                assert!(chan.recv().is_some() && !is_written());
                subscription.stop();
                raise(libc::SIGTERM);
                hang();
            });
        })
    });
    for (outcome, path) in outcomes.iter().zip(&paths) {
        assert_ended_by(libc::SIGTERM, outcome, path);
    }
}

#[test]
fn a_signal_that_is_ignored_or_handled_ends_nothing_whichever_came_first() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: c_int) {
        CALLS.fetch_add(1, SeqCst);
    }
    let folder = Folder::new();
    for (action, calls) in [(libc::SIG_IGN, 0), (count as extern "C" fn(_) as usize, 1)] {
        for is_first in [true, false] {
            let outcome = traced(&folder.join("t.json"), || {
                if is_first {
                    set_action(libc::SIGTERM, action);
                }
                let runtime = runtime(1);
                let found = set_action(libc::SIGTERM, action);
                assert_eq!(found == action, is_first);
                raise(libc::SIGTERM);
                drop(runtime);
                assert_eq!(CALLS.load(SeqCst), calls);
                assert_eq!(set_action(libc::SIGTERM, action), action);
            });
            outcome.assert_success();
        }
    }
}

#[test]
fn nothing_is_left_once_the_recording_stops() {
    let folder = Folder::new();
    let outcome = traced(&folder.join("t.json"), || {
        let runtime = runtime(1);
        runtime.handle().stop_trace().unwrap();
        assert_eq!(set_action(libc::SIGINT, libc::SIG_DFL), libc::SIG_DFL);
        wait_until(|| thread_count() == 3);
    });
    outcome.assert_success();
}

#[test]
fn a_file_that_takes_nothing_does_not_keep_the_process_alive() {
    let folder = Folder::new();
    let path = folder.join("stuck.json");
    make_fifo(&path);
    let _never_read = File::options().read(true).write(true).open(&path);
    let outcomes = [true, false].map(|repeats| {
        traced(&path, || {
            runtime(1).run(move || {
                ping_pong(500);
                raise(libc::SIGTERM);
                if repeats {
                    loop {
                        thread::sleep(Duration::from_millis(20));
                        raise(libc::SIGINT);
                    }
                }
                hang();
            });
        })
    });
    let [twice, once] = outcomes;
    assert_eq!(twice.status.signal(), Some(libc::SIGINT), "{twice:?}");
    assert_eq!(once.status.signal(), Some(libc::SIGTERM), "{once:?}");
    assert!(once.stderr.contains("gave up on the trace"), "{once:?}");
}

#[test]
fn exit_writes_the_trace_from_a_stack_that_is_nearly_full() {
    fn descend(until: usize) {
        let frame = black_box([0u8; 256]);
        if frame.as_ptr().addr() < until {
            process::exit(7);
        }
        descend(until);
        black_box(&frame);
    }
    let folder = Folder::new();
    let path = folder.join("t.json");
    let outcome = traced(&path, || {
        runtime(2).run(|| {
            let small = goroutine::Builder::new()
                .name("quitter")
                .stack_size(64 << 10);
            let quit = || {
                let top = black_box([0u8]);
                descend(top.as_ptr().addr() - (48 << 10));
            };
            small.spawn(quit).join().unwrap();
        });
    });
    assert_eq!(outcome.status.code(), Some(7), "{outcome:?}");
    assert_eq!(
        Trace::read(path).runs_of("quitter").last().unwrap()["args"]["stop"],
        "end"
    );
}

#[test]
fn a_forked_child_leaves_its_parents_trace_alone() {
    let folder = Folder::new();
    let outcome = traced(&folder.join("t.json"), || {
        let _runtime = runtime(1);
        for signal in [0, libc::SIGTERM] {
            let mut status = 0;
            // SAFETY: the child only ends, and `status` is valid for the call.
            unsafe {
                let child = libc::fork();
                if child == 0 {
                    raise(signal);
                    libc::exit(0);
                }
                libc::waitpid(child, &mut status, 0);
            }
            assert!(status == signal && !is_written(), "{status}");
        }
    });
    outcome.assert_success();
}
