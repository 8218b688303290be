//! What requests cost the program in memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use gopark_testkit::{isolated, runtime};

use crate::support::{Response, send, serve};

static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);
static PEAK_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: it leaves the work to `System`, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let before = LIVE_BYTES.fetch_add(layout.size(), Relaxed);
        PEAK_BYTES.fetch_max(before + layout.size(), Relaxed);
        // SAFETY: by the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: by the caller's promise.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[test]
fn requests_for_the_last_seconds_do_not_each_hold_a_copy_of_the_recording() {
    isolated(|| {
        let runtime = runtime(1);
        let window = Duration::from_secs(300);
        runtime.handle().start_flight_recorder(window).unwrap();
        runtime.run(|| (0..10_000).for_each(|_| gopark::yield_now()));
        let server = runtime.run(serve);
        let peak = |requests| {
            let before = LIVE_BYTES.load(Relaxed);
            PEAK_BYTES.store(before, Relaxed);
            let request = b"HEAD /debug/trace?last=300 HTTP/1.0\r\n\r\n";
            let ask = |_| send(server.local_addr(), request);
            for client in (0..requests).map(ask).collect::<Vec<_>>() {
                assert_eq!(Response::read(client).status, 200);
            }
            PEAK_BYTES.load(Relaxed) - before
        };
        let (one, many) = (peak(1), peak(12));
        assert!(many < 3 * one, "{one} bytes, and then {many}");
    });
}
