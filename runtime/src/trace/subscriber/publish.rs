//! Turns entries into `tracing` events. docs/tracing.md lists the targets and the fields.

use std::sync::Arc;

use tracing::Level;
use tracing_core::callsite::DefaultCallsite;

use crate::record::Site;
use crate::trace::event::SyncEvent;
use crate::trace::fact::{Entry, Fact, Serial};

/// An entry on its way to the subscriber.
pub(super) struct Item {
    pub runtime: u64,
    pub entry: Entry,
    pub thread: Arc<str>,
    /// The name of the goroutine that the entry is about.
    pub name: Option<Box<str>>,
}

/// The fields that only some events have.
#[derive(Default)]
struct Details {
    goroutine: Option<Serial>,
    by: Option<Serial>,
    site: Option<Site>,
    reason: Option<&'static str>,
    queue: Option<&'static str>,
    panicked: Option<bool>,
    victim: Option<usize>,
    count: Option<usize>,
    address: Option<usize>,
    order: Option<&'static str>,
}

impl Details {
    fn of(entry: &Entry) -> Self {
        let mut details = Self::default();
        match entry.fact {
            Fact::Spawn { goroutine, site } => {
                (details.goroutine, details.by) = (Some(goroutine), entry.actor);
                details.site = Some(site);
            }
            Fact::Run { goroutine } => details.goroutine = Some(goroutine),
            Fact::Park {
                goroutine,
                reason,
                site,
            } => {
                details.goroutine = Some(goroutine);
                (details.reason, details.site) = (Some(reason.as_str()), Some(site));
            }
            Fact::Ready { goroutine, queue } => {
                (details.goroutine, details.by) = (Some(goroutine), entry.actor);
                details.queue = Some(queue.as_str());
            }
            Fact::Yield {
                goroutine,
                cause,
                site,
            } => {
                details.goroutine = Some(goroutine);
                (details.reason, details.site) = (Some(cause.as_str()), Some(site));
            }
            Fact::Exit {
                goroutine,
                panicked,
            } => {
                (details.goroutine, details.panicked) = (Some(goroutine), Some(panicked));
            }
            Fact::Steal { victim, count } => {
                (details.victim, details.count) = (Some(victim.index()), Some(count));
            }
            Fact::Relieve { cause } => details.reason = Some(cause.as_str()),
            Fact::ThreadSleep | Fact::ThreadWake => {}
            Fact::Sync(event) => {
                details.goroutine = entry.actor;
                (details.address, details.order) = (Some(event.address()), event.order());
            }
        }
        details
    }
}

/// Gives each kind of event two callsites with the same metadata: the one of `event!`, and a scout
/// whose cached interest the scheduler can read without running any of the subscriber's code.
macro_rules! events {
    ($($scout:ident: $fact:pat => $level:ident $target:literal,)*) => {
        $(static $scout: DefaultCallsite = {
            static METADATA: tracing::Metadata<'static> = tracing_core::metadata! {
                name: $target,
                target: $target,
                level: Level::$level,
                fields: &[
                    "message", "goroutine", "name", "by", "reason", "site", "queue", "panicked", "victim",
                    "count", "address", "order", "proc", "thread", "runtime", "time_ns",
                ],
                callsite: &$scout,
                kind: tracing::metadata::Kind::EVENT,
            };
            DefaultCallsite::new(&METADATA)
        };)*

        /// Asks the subscribers which events they want. Later ones are asked when they are made.
        pub(super) fn register_scouts() {
            $($scout.interest();)*
        }

        /// Whether some subscriber may want this. [`register_scouts`] must have returned.
        #[inline]
        pub(super) fn is_wanted(fact: Fact) -> bool {
            match fact {
                $($fact => !$scout.interest().is_never(),)*
            }
        }

        fn publish(item: &Item) {
            let (entry, details) = (&item.entry, Details::of(&item.entry));
            match entry.fact {
                $($fact => tracing::event!(
                    name: $target,
                    target: $target,
                    parent: None,
                    Level::$level,
                    goroutine = details.goroutine.map(Serial::get),
                    name = item.name.as_deref(),
                    by = details.by.map(Serial::get),
                    reason = details.reason,
                    site = details.site.map(tracing::field::display),
                    queue = details.queue,
                    panicked = details.panicked,
                    victim = details.victim,
                    count = details.count,
                    address = details.address.map(|address| format!("{address:#x}")),
                    order = details.order,
                    proc = entry.proc.map(|proc| proc.index()),
                    thread = &*item.thread,
                    runtime = item.runtime,
                    time_ns = entry.time,
                    "{}",
                    entry.fact.name(),
                ),)*
            }
        }
    };
}

events! {
    SPAWN: Fact::Spawn { .. } => TRACE "gopark::goroutine::spawn",
    RUN: Fact::Run { .. } => TRACE "gopark::goroutine::run",
    PARK: Fact::Park { .. } => TRACE "gopark::goroutine::park",
    READY: Fact::Ready { .. } => TRACE "gopark::goroutine::ready",
    YIELD: Fact::Yield { .. } => TRACE "gopark::goroutine::yield",
    EXIT: Fact::Exit { .. } => TRACE "gopark::goroutine::exit",
    STEAL: Fact::Steal { .. } => TRACE "gopark::sched::steal",
    RELIEVE: Fact::Relieve { .. } => DEBUG "gopark::sched::relieve",
    THREAD: Fact::ThreadSleep | Fact::ThreadWake => TRACE "gopark::sched::thread",
    SEMA: Fact::Sync(SyncEvent::SemaQueue { .. } | SyncEvent::SemaHandoff { .. })
        => TRACE "gopark::sync::sema",
    STARVATION: Fact::Sync(SyncEvent::StarvationEnter { .. } | SyncEvent::StarvationExit { .. })
        => DEBUG "gopark::sync::starvation",
}

/// Something for the subscriber.
pub(super) enum Message {
    Event(Item),
    ThreadLimit { max_threads: usize },
    Dropped { count: u64 },
}

impl Message {
    /// Hands it to the thread's default subscriber.
    pub fn publish(&self) {
        match *self {
            Self::Event(ref item) => publish(item),
            Self::ThreadLimit { max_threads } => tracing::warn!(
                target: "gopark::monitor",
                max_threads,
                "the runtime is at max_threads, so goroutines that block now keep their Ps and others wait"
            ),
            Self::Dropped { count } => tracing::warn!(
                target: "gopark::dropped",
                count,
                "the subscriber fell behind, and scheduler events were dropped. Filter them more \
                 narrowly, or record them with GOPARK_TRACE"
            ),
        }
    }
}
