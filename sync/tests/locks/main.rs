//! Locks, wait groups, `Once` and `Cond`.

mod abandoned;
mod bounds;
mod cond;
mod formatting;
mod freeing;
mod handed_over;
mod mutex;
mod once;
mod panics;
mod rw_mutex;
mod wait_group;
mod with_context;

use std::fmt::Debug;

/// Runs `count` goroutines to their end.
fn together(count: usize, f: impl Fn(usize) + Sync) {
    let f = &f;
    gopark::scope(|s| (0..count).for_each(|id| drop(s.spawn(move || f(id)))));
}

fn is_starving(lock: &impl Debug) -> bool {
    format!("{lock:?}").contains("starving: true")
}

#[track_caller]
fn assert_panics(start_of_message: &str, f: impl FnOnce()) {
    let message = gopark_testkit::panic_message(f);
    assert!(message.starts_with(start_of_message), "{message}");
}
