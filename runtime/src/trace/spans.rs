//! Keeping `tracing`'s current span with its goroutine.

use crate::record::{Extras, Record};

/// The spans that a suspended goroutine is in.
#[derive(Default)]
pub(crate) struct Spans;

/// Called by the spawner, before the goroutine exists.
#[inline]
pub(crate) fn inherit(_extras: &mut Option<Box<Extras>>) {}

/// Called on the scheduler's stack just before a goroutine is resumed.
#[inline]
pub(crate) fn enter(_goroutine: &Record) {}

/// Called on the scheduler's stack just after a goroutine has suspended, before its commit step,
/// which may still hold an internal lock.
#[inline]
pub(crate) fn leave(_goroutine: &Record) {}

/// Called on the scheduler's stack after a goroutine has ended.
#[inline]
pub(crate) fn finish(_goroutine: &Record) {}
