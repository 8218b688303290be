//! Profilers unwind the stack from a signal handler, at whatever instruction it interrupts.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use gopark::{Chan, go, time, yield_now};
use gopark_testkit::{isolated, runtime};

use crate::support::handle;

static SAMPLES: AtomicUsize = AtomicUsize::new(0);

extern "C" fn sample(_: c_int) {
    type Visit = extern "C" fn(*mut c_void, *mut c_void) -> c_int;
    unsafe extern "C" {
        fn _Unwind_Backtrace(visit: Visit, data: *mut c_void) -> c_int;
    }
    extern "C" fn go_on(_: *mut c_void, _: *mut c_void) -> c_int {
        0
    }
    // SAFETY: the callback uses neither pointer.
    unsafe { _Unwind_Backtrace(go_on, ptr::null_mut()) };
    SAMPLES.fetch_add(1, SeqCst);
}

/// The unwinder sets itself up at its first use, which a handler must not interrupt.
fn sample_on(signal: c_int) {
    sample(signal);
    handle(signal, sample, libc::SA_RESTART, &[]);
}

/// Starts, parks, wakes, yields and ends.
fn switch_in_every_way() {
    let chan = Chan::new(0);
    let sender = go!([chan] move || (yield_now(), chan.send(())));
    chan.recv();
    sender.join().unwrap();
}

#[test]
fn a_profiler_that_unwinds_on_sigprof_crashes_nothing() {
    isolated(|| {
        sample_on(libc::SIGPROF);
        let period = libc::timeval {
            tv_sec: 0,
            tv_usec: 1000,
        };
        let timer = libc::itimerval {
            it_interval: period,
            it_value: period,
        };
        // SAFETY: `timer` is valid for the call.
        unsafe { libc::syscall(libc::SYS_setitimer, libc::ITIMER_PROF, &timer, 0) };
        for procs in [1, 2, 8] {
            let enough = SAMPLES.load(SeqCst) + 40;
            runtime(procs).run(move || {
                while SAMPLES.load(SeqCst) < enough {
                    (0..100).for_each(|_| switch_in_every_way());
                    time::sleep(Duration::from_micros(10));
                }
            });
        }
    });
}

/// With the trap flag set, the processor raises SIGTRAP after each instruction.
#[cfg(target_arch = "x86_64")]
#[test]
fn the_stack_can_be_unwound_at_every_instruction_of_a_switch() {
    use gopark::Runtime;
    use gopark_runtime::plumbing::on_thread_stack;

    #[inline(never)]
    fn toggle_trap_flag() {
        // SAFETY: SIGTRAP has a handler. The unwinder is told of the push.
        unsafe {
            std::arch::asm!(
                "pushfq",
                ".cfi_remember_state",
                ".cfi_undefined rip",
                "xor qword ptr [rsp], 0x100",
                "popfq",
                ".cfi_restore_state",
            );
        }
    }
    isolated(|| {
        sample_on(libc::SIGTRAP);
        let builder = Runtime::builder().procs(1).max_threads(1).time_slice(None);
        gopark_testkit::build(builder).run(|| {
            switch_in_every_way();
            toggle_trap_flag();
            switch_in_every_way();
            on_thread_stack(|| ());
            toggle_trap_flag();
        });
        assert!(SAMPLES.load(SeqCst) > 500);
    });
}
