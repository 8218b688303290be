//! Stack sizes, guards, exhaustion and reuse.
#![cfg_attr(not(target_os = "linux"), allow(unused_imports))]

use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use gopark::{Chan, JoinHandle, Runtime, go, goroutine, yield_now};
use gopark_testkit::{
    Outcome, build, in_child, in_child_with, isolated, panic_message, payload_text, resident_bytes,
    run, run_with, runtime, wait_parked, wait_until,
};

use crate::support::{Tally, assert_mentions, join_all};

const GUARDS: [(&str, &str); 2] = [
    ("GOPARK_STACK_GUARD", "auto"),
    ("GOPARK_STACK_GUARD", "mprotect"),
];
const SMALLEST: usize = 64 << 10;

/// Takes over a KiB of stack for each level.
fn recurse(levels: usize) -> usize {
    let frame = black_box([1_u8; 1024]);
    let below = if levels == 0 { 0 } else { recurse(levels - 1) };
    below + usize::from(black_box(&frame)[0])
}

#[test]
fn stack_sizes_are_as_asked() {
    assert_eq!(run(1, || recurse(2500)), 2501);
    assert_eq!(
        run_with(Runtime::builder().stack_size(4 << 20), || go!(recurse(
            1000
        ))
        .join()
        .unwrap()),
        1001
    );
    let odd_size = goroutine::Builder::new().stack_size((4 << 20) + 1);
    assert_eq!(
        run(1, || odd_size.spawn(|| recurse(1000)).join().unwrap()),
        1001
    );
}

fn overflow(guard: (&str, &str), body: fn() -> usize) -> Outcome {
    in_child_with(&[guard], || {
        let builder = goroutine::Builder::new()
            .name("diver")
            .stack_size(128 << 10);
        runtime(2).run(move || builder.spawn(body).join().unwrap());
    })
}

#[test]
fn an_overflow_aborts_naming_the_goroutine_and_the_remedy() {
    #[inline(never)]
    fn one_huge_frame() -> usize {
        black_box(&[black_box(1_u8); 1 << 20]).len()
    }
    let outcomes = GUARDS.map(|guard| {
        [
            overflow(guard, || recurse(usize::MAX)),
            overflow(guard, one_huge_frame),
        ]
    });
    for outcome in outcomes.iter().flatten() {
        assert_eq!(outcome.status.signal(), Some(libc::SIGABRT), "{outcome:?}");
        assert_mentions(
            &outcome.stderr,
            &[
                "stack overflow",
                "\"diver\"",
                file!(),
                "128 KiB",
                "stack_size",
            ],
        );
    }
}

#[test]
fn other_faults_reach_the_earlier_handler() {
    fn fault() {
        // SAFETY: the access faults, which ends this child process.
        runtime(1).run(|| unsafe {
            std::ptr::without_provenance_mut::<u8>(black_box(64)).write_volatile(1)
        });
    }
    extern "C" fn earlier(_: libc::c_int) {
        // SAFETY: `_exit` may be called from a handler.
        unsafe { libc::_exit(42) }
    }
    let with_handler = |handler| {
        in_child(|| {
            // SAFETY: each is a valid disposition.
            unsafe { libc::signal(libc::SIGSEGV, handler) };
            fault();
        })
    };
    let (handled, unhandled) = (
        with_handler(earlier as *const () as usize),
        with_handler(libc::SIG_DFL),
    );
    let of_thread = in_child(|| {
        runtime(1).run(yield_now);
        std::thread::spawn(|| recurse(usize::MAX)).join().unwrap();
    });
    assert_eq!(handled.status.code(), Some(42), "{handled:?}");
    assert_eq!(
        unhandled.status.signal(),
        Some(libc::SIGSEGV),
        "{unhandled:?}"
    );
    assert_mentions(&of_thread.stderr, &["has overflowed its stack"]);
    assert!(!of_thread.stderr.contains("goroutine"), "{of_thread:?}");
}

#[test]
fn the_smallest_stack_holds_a_full_backtrace_and_the_resolver() {
    let outcome = in_child_with(&[("RUST_BACKTRACE", "full")], || {
        build(Runtime::builder().stack_size(SMALLEST)).run(|| {
            assert_eq!(
                payload_text(go!(|| panic!("traced")).join().unwrap_err()),
                "traced"
            );
            let resolve = || {
                std::net::ToSocketAddrs::to_socket_addrs("localhost:80")
                    .unwrap()
                    .count()
            };
            assert!(go!(resolve).join().unwrap() > 0);
        });
    });
    outcome.assert_success();
    assert_mentions(
        &outcome.stderr,
        &["stack backtrace", "the_smallest_stack_holds"],
    );
}

/// Parks goroutines until one gets no stack, and returns its message. The rest must go on.
#[cfg(target_os = "linux")]
fn exhaust_stacks() -> String {
    let (gate, drops) = (Chan::<()>::new(0), Tally::default());
    let mut parked: Vec<JoinHandle<_>> = Vec::new();
    while !parked.last().is_some_and(JoinHandle::is_finished) {
        let (gate, counted) = (gate.clone(), drops.on_drop());
        parked.push(go!(move || (gate.recv(), drop(counted))));
        yield_now();
    }
    let message = payload_text(parked.pop().unwrap().join().unwrap_err());
    let survivors = parked.len();
    assert!(survivors > 100 && drops.get() == 1);
    gate.close();
    join_all(parked);
    assert_eq!((go!(|| 1).join().unwrap(), drops.get()), (1, survivors + 1));
    message
}

#[cfg(target_os = "linux")]
fn serial_runtime() -> Runtime {
    build(Runtime::builder().procs(1).max_threads(1).time_slice(None))
}

#[cfg(target_os = "linux")]
fn limit_address_space() {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
    let pages: u64 = statm.split(' ').next().unwrap().parse().unwrap();
    let bytes = pages * 4096 + (768 << 20);
    let limit = libc::rlimit {
        rlim_cur: bytes,
        rlim_max: bytes,
    };
    // SAFETY: `limit` is valid for the call.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);
}

#[test]
#[cfg(target_os = "linux")]
fn running_out_of_address_space_fails_one_goroutine() {
    isolated(|| {
        limit_address_space();
        assert_mentions(
            &serial_runtime().run(exhaust_stacks),
            &["out of stacks", "ulimit -v", "stack_size"],
        );
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_detached_goroutine_that_gets_no_stack_ends_run() {
    isolated(|| {
        limit_address_space();
        let message = panic_message(|| {
            serial_runtime().run(|| {
                goroutine::Builder::new().stack_size(1 << 30).spawn(|| ());
                gopark::time::sleep(Duration::MAX);
            });
        });
        assert_mentions(&message, &["out of stacks"]);
    });
}

#[test]
fn the_memory_of_a_burst_goes_back_and_its_stacks_still_have_guards() {
    let outcomes = GUARDS.map(|guard| {
        in_child_with(&[guard], || {
            let runtime = runtime(2);
            let before = resident_bytes();
            let keepers = Chan::<()>::new(0);
            let peak = runtime.run(move || {
                let gate = Chan::<()>::new(0);
                // One in fifty stays, so that slabs cannot simply be unmapped.
                let wait = |n: usize| {
                    go!(if n.is_multiple_of(50) {
                        &keepers
                    } else {
                        &gate
                    }
                    .clone()
                    .recv())
                };
                let burst: Vec<_> = (0..20_000).map(wait).collect();
                wait_parked(burst.len());
                let peak = resident_bytes();
                gate.close();
                peak
            });
            wait_until(|| resident_bytes().saturating_sub(before) < (peak - before) / 2);
            println!("given back");
            runtime.run(|| {
                (0..2000).for_each(|_| drop(go!(crate::support::park_for_ever)));
                wait_parked(2400);
                go!(recurse(300)).join().unwrap()
            });
        })
    });
    for outcome in outcomes {
        assert_mentions(&outcome.stdout, &["given back"]);
        assert_mentions(&outcome.stderr, &["stack overflow"]);
    }
}
