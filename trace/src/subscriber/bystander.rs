//! A second subscriber, which takes nothing and is nobody's default. That it exists changes how
//! `tracing` caches what each call site is wanted for, in two ways that a runtime needs.
//!
//! With only one subscriber, `tracing` asks the thread's default about a new call site. While any
//! thread has a scoped default, as workers do, there is none during an event, so a call site that
//! is first reached there would be off for good. With two, it asks the subscribers themselves.
//!
//! Since the two disagree, no call site is always on, and every event begins with `enabled`.
//! Per-layer filters keep their verdicts in a thread-local from then until the event is sent. An
//! event that skipped `enabled` would get those of a goroutine that had parked in between.

use std::sync::LazyLock;

use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Dispatch, Event, Metadata, Subscriber};

/// Makes it, the first time. That asks every subscriber about every call site.
pub(super) fn register() {
    static BYSTANDER: LazyLock<Dispatch> = LazyLock::new(|| Dispatch::new(Bystander));
    LazyLock::force(&BYSTANDER);
}

/// `NoSubscriber` would not do: it gives no level hint, which turns every level on.
struct Bystander;

impl Subscriber for Bystander {
    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::OFF)
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        false
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        unreachable!("it is nobody's default")
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn event(&self, _: &Event<'_>) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
