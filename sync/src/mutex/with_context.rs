//! What the lock calls that take a context have in common.

use gopark_runtime::plumbing::{Call, checkpoint, count_locks};
use gopark_sema::plumbing::{Interrupt, Interrupted};

use crate::context::{Context, Error};

/// The start of such a call. May park.
#[inline]
#[track_caller]
pub(crate) fn check_context(context: &Context) -> Result<(), Error> {
    checkpoint();
    context.err().map_or(Ok(()), Err)
}

/// Calls `lock` with an interrupt that `context` fires, if anything can cancel it. May park.
#[cold]
#[inline(never)]
pub(crate) fn wait_for_guard<Guard>(
    context: &Context,
    lock: impl FnOnce(Option<&Interrupt>) -> Result<Guard, Interrupted>,
) -> Result<Guard, Error> {
    let watch = context.watch();
    count_locks(Call::Lock);
    let Ok(guard) = lock(watch.interrupt_if_cancelable()) else {
        count_locks(Call::Unlock);
        return Err(watch.error());
    };
    // A lock that came too late goes to the next waiter as its guard drops.
    context.err().map_or(Ok(guard), Err)
}
