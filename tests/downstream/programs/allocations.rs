use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use gopark::{Chan, Runtime, go, select};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: it passes every call on.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promise is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn main() {
    let builder = Runtime::builder().procs(1).max_threads(1).time_slice(None);
    // SAFETY: with one thread, no goroutine migrates.
    let count = unsafe { builder.build() }.unwrap().run(|| {
        let (ping, pong, idle) = (Chan::new(0), Chan::new(0), Chan::<u8>::new(1));
        go!([ping, pong] move || ping.iter().for_each(|n| pong.send(n)));
        let rally = || {
            for n in 0..1000 {
                select! { send(ping, n) => {} recv(idle) => unreachable!() }
                select! { recv(pong) -> back => assert_eq!(back, Some(n)), recv(idle) => unreachable!() }
                select! { recv(idle) => unreachable!(), recv(pong) => unreachable!(), default => {} }
            }
        };
        rally();
        let before = ALLOCATIONS.get();
        rally();
        ALLOCATIONS.get() - before
    });
    println!("{count} allocations");
}
