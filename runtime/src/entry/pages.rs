//! Trace pages in memory, for a server to send. Both calls block their thread.

use std::io;
use std::time::Duration;

use super::Handle;
use crate::ground::sys::process;

/// The page of the last `window` of what is being recorded.
///
/// # Errors
/// If nothing is.
pub fn last_page(handle: &Handle, window: Duration) -> io::Result<Vec<u8>> {
    let scheduler = &*handle.scheduler;
    process::forbid_inherited(scheduler.number, "read a trace");
    scheduler.tracer.last_page(scheduler, window)
}

/// The page of what happens while `wait` runs. It has a recording to itself, beside any others.
///
/// # Errors
/// If the runtime has been dropped.
pub fn next_page(handle: &Handle, wait: impl FnOnce()) -> io::Result<Vec<u8>> {
    let scheduler = &*handle.scheduler;
    process::forbid_inherited(scheduler.number, "record a trace");
    scheduler.tracer.next_page(scheduler, wait)
}
