//! Stand-ins for `plumbing::recording`.

use std::io;
use std::time::Duration;

use gopark_runtime::Handle;

pub(super) fn last_page(_: &Handle, _window: Duration) -> io::Result<Vec<u8>> {
    Err(io::Error::other(
        "nothing is being recorded. Set GOPARK_TRACE_LAST=10s",
    ))
}

pub(super) fn next_page(_: &Handle, wait: impl FnOnce()) -> io::Result<Vec<u8>> {
    wait();
    Err(io::Error::other(
        "this build cannot record for the debug server",
    ))
}
