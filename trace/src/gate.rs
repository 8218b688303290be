//! One flag in front of every hook: whether the process has ever had a subscriber or a recording.
//!
//! `tracing` tells every call site when a subscriber is made, which is before any span can be
//! entered with it. So a call site of ours, which never emits, is how we hear of one.

use std::sync::Once;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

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
    registered: AtomicBool,
}

static SENTINEL: Sentinel = Sentinel {
    registered: AtomicBool::new(false),
};

impl Callsite for Sentinel {
    fn set_interest(&self, _: Interest) {
        if self.registered.swap(true, SeqCst) {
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
