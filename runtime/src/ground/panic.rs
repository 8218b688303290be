//! Panics' payloads, and panics that have nowhere to go.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// What a panic carries.
pub(crate) type Payload = Box<dyn Any + Send>;

/// A panic's message, if its payload is a string.
pub(crate) fn payload_message(payload: &Payload) -> Option<&str> {
    let literal = payload.downcast_ref::<&str>().copied();
    literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str))
}

/// What to print for a panic.
pub(crate) fn payload_text(payload: &Payload) -> &str {
    payload_message(payload).unwrap_or("(the payload is not a string)")
}

/// Runs a user's code where a panic has nowhere to go. The panic hook still reports it.
#[inline]
pub(crate) fn contain_panic(f: impl FnOnce()) {
    if let Err(payload) = catch_unwind(AssertUnwindSafe(f)) {
        discard(payload);
    }
}

/// A payload's destructor may panic in its turn.
#[cold]
pub(crate) fn discard(payload: Payload) {
    std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
}
