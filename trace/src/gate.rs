//! One flag in front of every hook: whether the process has ever had a subscriber or a recording.
//!
//! `tracing` tells every call site when a subscriber is made, which is before any span can be
//! entered with it. So a call site of ours, which never emits, is how we hear of one.

use std::sync::Once;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata, dispatcher};
use tracing_core::callsite::{self, Callsite};
use tracing_core::{Interest, Kind};

/// `--cfg gopark_no_trace` compiles the hooks out, to measure what they cost.
pub const COMPILED_IN: bool = !cfg!(any(gopark_no_trace, gopark_loom));

static OPEN: AtomicBool = AtomicBool::new(false);

/// Whether the process has ever had a subscriber or a recording.
#[inline(always)]
pub fn is_watched() -> bool {
    COMPILED_IN && OPEN.load(Relaxed)
}

/// Whether the process has ever had a subscriber.
#[inline(always)]
pub fn has_subscriber() -> bool {
    is_watched() && dispatcher::has_been_set()
}

/// How often `tracing` has asked the subscribers about every call site, as it does when one is made
/// or reloads its filter.
#[inline]
pub(crate) fn rebuilds() -> u64 {
    // Pairs with `set_interest`: whoever sees a rebuild also sees the filter that caused it.
    SENTINEL.interests_set.load(SeqCst)
}

pub(crate) fn open() {
    OPEN.store(true, SeqCst);
}

/// Opens the gate if there is a subscriber, or as soon as there is one.
pub(crate) fn open_for_subscribers() {
    static REGISTER: Once = Once::new();
    REGISTER.call_once(|| callsite::register(&SENTINEL));
    // This finds one that was made before the call site was registered, or meanwhile. Such a one
    // may not show until it is installed, so each `run` asks again.
    if dispatcher::has_been_set() || LevelFilter::current() != LevelFilter::OFF {
        open();
    }
}

struct Sentinel {
    /// Registering it sets its interest once, even with no subscriber.
    interests_set: AtomicU64,
}

static SENTINEL: Sentinel = Sentinel {
    interests_set: AtomicU64::new(0),
};

impl Callsite for Sentinel {
    fn set_interest(&self, _: Interest) {
        if self.interests_set.fetch_add(1, SeqCst) > 0 {
            open();
        }
    }

    fn metadata(&self) -> &Metadata<'_> {
        static METADATA: Metadata<'static> = tracing_core::metadata! {
            name: "lookout",
            target: "gopark",
            level: Level::TRACE,
            fields: &[],
            callsite: &SENTINEL,
            kind: Kind::HINT,
        };
        &METADATA
    }
}
