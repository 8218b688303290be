//! Timers whose thread cannot be started at first. These tests replace `pthread_create`, so they
//! have a binary to themselves.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use gopark_runtime::time::{self, Timer};
use gopark_runtime::{Chan, Runtime};
use gopark_testkit::{in_child, isolated, runtime};

const BRIEF: Duration = Duration::from_millis(5);
const PATIENCE: Duration = Duration::from_secs(20);

/// How many of the next threads fail to start.
static FAILURES: AtomicU32 = AtomicU32::new(0);

type Pointer = *mut c_void;

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(a: Pointer, b: Pointer, c: Pointer, d: Pointer) -> c_int {
    let take = |left: u32| left.checked_sub(1);
    if FAILURES.fetch_update(SeqCst, SeqCst, take).is_ok() {
        // Long enough for the monitor to make a round meanwhile.
        std::thread::sleep(Duration::from_millis(2));
        return libc::EAGAIN;
    }
    // SAFETY: the C library's function has this signature, and gets our caller's arguments.
    unsafe { real_pthread_create()(a, b, c, d) }
}

type Create = unsafe extern "C" fn(Pointer, Pointer, Pointer, Pointer) -> c_int;

#[cfg(not(target_feature = "crt-static"))]
fn real_pthread_create() -> Create {
    // SAFETY: the symbol exists, and is such a function.
    unsafe { std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"pthread_create".as_ptr())) }
}

/// A static program has no `dlsym`, but the function has a second name.
#[cfg(target_feature = "crt-static")]
fn real_pthread_create() -> Create {
    unsafe extern "C" {
        fn __pthread_create(a: Pointer, b: Pointer, c: Pointer, d: Pointer) -> c_int;
    }
    __pthread_create
}

/// Runs `f` while no thread can be started, and checks that it tried to start one.
fn without_threads<T>(f: impl FnOnce() -> T) -> T {
    FAILURES.store(u32::MAX, SeqCst);
    let result = f();
    assert!(FAILURES.swap(0, SeqCst) < u32::MAX);
    result
}

/// A timer whose call is awaited with no help from gopark.
fn callback() -> (Timer, mpsc::Receiver<()>) {
    let (call, called) = mpsc::channel();
    let timer = time::after_func(BRIEF, move || call.send(()).unwrap());
    (timer, called)
}

/// A runtime whose one worker has been started.
fn started_runtime() -> Runtime {
    let runtime = runtime(1);
    runtime.run(|| ());
    runtime
}

#[test]
fn running_out_of_threads_once_loses_no_timer() {
    isolated(|| {
        FAILURES.store(1, SeqCst);
        callback().1.recv_timeout(PATIENCE).unwrap();
    });
}

#[test]
fn running_out_of_threads_for_longer_warns_and_any_runtime_tries_again() {
    let outcome = in_child(|| {
        // Its function runs on the runtime, and so needs no thread of its own.
        let runtime = started_runtime();
        let calls = Chan::new(1);
        let call = calls.sender();
        let timer = runtime.run(|| time::after_func(PATIENCE * 100, move || call.send(())));
        without_threads(|| timer.reset(BRIEF));
        runtime.run(move || calls.recv());
    });
    outcome.assert_success();
    assert_eq!(outcome.stderr.matches("timers are late").count(), 1);
}

#[test]
fn running_out_of_threads_is_made_up_for_by_a_later_runtime() {
    isolated(|| {
        let tick = without_threads(|| time::after(PATIENCE / 100));
        let (got, has_got) = mpsc::channel();
        let runtime = runtime(1);
        runtime.handle().spawn(move || got.send(tick.recv()));
        has_got.recv_timeout(PATIENCE).unwrap();
    });
}

#[test]
fn running_out_of_threads_is_made_up_for_by_a_plain_thread_that_waits() {
    isolated(|| {
        let tick = without_threads(|| time::after(PATIENCE / 100));
        FAILURES.store(3, SeqCst);
        tick.recv().unwrap();
    });
}

#[test]
fn a_runtime_keeps_trying_to_start_a_worker_for_its_timers() {
    isolated(|| {
        runtime(1).run(|| {
            let (_timer, called) = callback();
            FAILURES.store(5, SeqCst);
            gopark_runtime::blocking(|| called.recv_timeout(PATIENCE)).unwrap();
        });
    });
}
