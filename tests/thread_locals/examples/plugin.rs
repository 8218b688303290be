//! gopark inside a library that is loaded at run time, whose thread-locals are on the heap.

use std::hint::black_box;
use std::ptr;

use gopark_thread_locals::{check_labels, crowd, keep_across_parks, keep_errno, label};

#[inline(never)]
fn address() -> usize {
    thread_local!(static LOCAL: u64 = const { 0 });
    black_box(LOCAL.with(|local| ptr::from_ref(local).addr()))
}

/// Aborts unless every check passes.
#[unsafe(no_mangle)]
pub extern "C" fn check() {
    gopark_testkit::run(2, || {
        crowd(500, label::<0>, check_labels);
        keep_across_parks(address);
        keep_errno();
    });
}
