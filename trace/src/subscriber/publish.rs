//! Turns events into `tracing` events. docs/tracing.md lists the targets and the fields.

use std::sync::Arc;

use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_core::callsite::DefaultCallsite;

use crate::{Event, EventKind, Serial, Site, SyncEvent};

/// An event on its way to the subscriber.
pub(super) struct Item {
    pub runtime: u64,
    pub event: Event,
    pub thread: Arc<str>,
    /// The name of the goroutine that the event is about.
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
    fn of(event: &Event) -> Self {
        let mut details = Self::default();
        match event.kind {
            EventKind::Spawn { goroutine, site } => {
                (details.goroutine, details.by) = (Some(goroutine), event.actor);
                details.site = Some(site);
            }
            EventKind::Run { goroutine } => details.goroutine = Some(goroutine),
            EventKind::Park {
                goroutine,
                reason,
                site,
            } => {
                details.goroutine = Some(goroutine);
                (details.reason, details.site) = (Some(reason.as_str()), Some(site));
            }
            EventKind::Ready { goroutine, queue } => {
                (details.goroutine, details.by) = (Some(goroutine), event.actor);
                details.queue = Some(queue.as_str());
            }
            EventKind::Yield {
                goroutine,
                cause,
                site,
            } => {
                details.goroutine = Some(goroutine);
                (details.reason, details.site) = (Some(cause.as_str()), Some(site));
            }
            EventKind::Exit {
                goroutine,
                panicked,
            } => {
                (details.goroutine, details.panicked) = (Some(goroutine), Some(panicked));
            }
            EventKind::Steal { victim, count } => {
                (details.victim, details.count) = (Some(victim.index()), Some(count));
            }
            EventKind::Relieve { cause } => details.reason = Some(cause.as_str()),
            EventKind::ThreadSleep | EventKind::ThreadWake => {}
            EventKind::Sync(sync) => {
                details.goroutine = event.actor;
                (details.address, details.order) = (Some(sync.address()), sync.order());
            }
        }
        details
    }
}

/// Gives each kind of event two callsites with the same metadata: the one of `event!`, and a twin
/// whose cached interest the scheduler can read without running any of the subscriber's code.
macro_rules! events {
    ($($variant:ident: $kind:pat => $level:ident $target:literal,)*) => {
        /// The kinds of event that a filter can tell apart.
        #[derive(Clone, Copy)]
        pub(super) enum Target {
            $($variant,)*
        }

        impl Target {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            #[inline]
            pub fn of(kind: EventKind) -> Self {
                match kind {
                    $($kind => Self::$variant,)*
                }
            }

            /// Whether any subscriber in the process takes events of its level.
            #[inline]
            pub fn is_level_on(self) -> bool {
                let level = match self {
                    $(Self::$variant => Level::$level,)*
                };
                level <= tracing::level_filters::STATIC_MAX_LEVEL && level <= LevelFilter::current()
            }

            #[inline]
            fn twin(self) -> &'static DefaultCallsite {
                match self {
                    $(Self::$variant => {
                        static TWIN: DefaultCallsite = DefaultCallsite::new(&METADATA);
                        static METADATA: tracing::Metadata<'static> = tracing_core::metadata! {
                            name: $target,
                            target: $target,
                            level: Level::$level,
                            fields: &[
                                "message", "goroutine", "name", "by", "reason", "site", "queue",
                                "panicked", "victim", "count", "address", "order", "proc", "thread",
                                "runtime", "time_ns",
                            ],
                            callsite: &TWIN,
                            kind: tracing::metadata::Kind::EVENT,
                        };
                        &TWIN
                    })*
                }
            }
        }

        /// Hands an event to the thread's default subscriber, and returns whether it was enabled.
        fn publish(item: &Item) -> bool {
            let mut was_enabled = false;
            let (event, details) = (&item.event, Details::of(&item.event));
            match event.kind {
                $($kind => tracing::event!(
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
                    proc = event.proc.map(|proc| proc.index()),
                    thread = &*item.thread,
                    runtime = item.runtime,
                    time_ns = {
                        was_enabled = true;
                        event.time
                    },
                    "{}",
                    event.kind.name(),
                ),)*
            }
            was_enabled
        }
    };
}

events! {
    Spawn: EventKind::Spawn { .. } => TRACE "gopark::goroutine::spawn",
    Run: EventKind::Run { .. } => TRACE "gopark::goroutine::run",
    Park: EventKind::Park { .. } => TRACE "gopark::goroutine::park",
    Ready: EventKind::Ready { .. } => TRACE "gopark::goroutine::ready",
    Yield: EventKind::Yield { .. } => TRACE "gopark::goroutine::yield",
    Exit: EventKind::Exit { .. } => TRACE "gopark::goroutine::exit",
    Steal: EventKind::Steal { .. } => TRACE "gopark::sched::steal",
    Relieve: EventKind::Relieve { .. } => DEBUG "gopark::sched::relieve",
    Thread: EventKind::ThreadSleep | EventKind::ThreadWake => TRACE "gopark::sched::thread",
    Sema: EventKind::Sync(
        SyncEvent::SemaQueue { .. } | SyncEvent::SemaRelease { .. } | SyncEvent::SemaHandoff { .. }
    ) => TRACE "gopark::sync::sema",
    Starvation: EventKind::Sync(SyncEvent::StarvationEnter { .. } | SyncEvent::StarvationExit { .. })
        => DEBUG "gopark::sync::starvation",
}

impl Target {
    /// Whether no subscriber will ever want it. [`register_callsites`] must have returned.
    #[inline]
    pub fn is_never_wanted(self) -> bool {
        self.twin().interest().is_never()
    }
}

/// Asks the subscribers which events they want. Later ones are asked when they are made.
pub(super) fn register_callsites() {
    for target in Target::ALL {
        target.twin().interest();
    }
}

/// Something for the subscriber.
pub(super) enum Message {
    Event(Item),
    ThreadLimit { max_threads: usize },
    Dropped { count: u64 },
}

impl Message {
    /// Hands it to the thread's default subscriber, and tells `note` whether an event was enabled.
    pub fn publish(&self, note: impl FnOnce(&Event, bool)) {
        match *self {
            Self::Event(ref item) => note(&item.event, publish(item)),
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
