//! What becomes of a goroutine that does not return.

use std::any::Any;
use std::sync::Weak;

use crate::ground::config::OnPanic;
use crate::ground::panic::{Payload, payload_text};
use crate::sched::goroutine::Goroutine;
use crate::sched::{Scheduler, machine};
use crate::services::runs::{PendingPanic, Runs};

/// What a goroutine ends with.
pub(super) type Outcome<T> = Result<T, Box<Failure>>;

pub(super) struct Failure {
    pub(super) payload: Payload,
    /// Who is told if nobody joins the goroutine.
    origin: Option<Origin>,
}

struct Origin {
    runtime: Weak<Scheduler>,
    goroutine: String,
    _pending: PendingPanic,
}

impl Failure {
    /// One that must not go unnoticed.
    #[cold]
    pub(super) fn loud(payload: Payload, record: &Goroutine, runtime: &Scheduler) -> Box<Self> {
        let origin = Some(Origin {
            runtime: runtime.me.clone(),
            goroutine: record.describe().to_string(),
            _pending: PendingPanic::new(record, runtime),
        });
        Box::new(Self { payload, origin })
    }

    /// One that concerns only whoever joins the goroutine.
    #[cold]
    pub(super) fn quiet(payload: Payload) -> Box<Self> {
        Box::new(Self {
            payload,
            origin: None,
        })
    }

    /// Reports it, and ends `run` with it unless the runtime is set to go on.
    #[cold]
    pub(super) fn unjoined(self) {
        let Self { payload, origin } = self;
        let Some(Origin {
            runtime, goroutine, ..
        }) = &origin
        else {
            return;
        };
        let text = payload_text(&payload);
        let report = format!("{goroutine} panicked, and nobody joined it: {text}");
        crate::ground::warn(format_args!("{report}"));
        if let Some(scheduler) = runtime.upgrade()
            && scheduler.config.on_panic == OnPanic::Propagate
        {
            Runs::of(&scheduler).end_in_panic(payload, &report);
        }
    }
}

/// Treats a panic that the calling goroutine has caught as one that nobody joined. Returns whether
/// that ends a `run`.
#[cold]
pub fn report_panic(payload: Box<dyn Any + Send>) -> bool {
    let (failure, ends_run) = machine::with(|machine| {
        let machine = machine.expect("only goroutines report panics");
        let record = machine.current().expect("only goroutines report panics");
        let scheduler = &machine.scheduler;
        let ends_run = scheduler.config.on_panic == OnPanic::Propagate && Runs::of(scheduler).any();
        (Failure::loud(payload, record, scheduler), ends_run)
    });
    failure.unjoined();
    ends_run
}

/// The payload of a goroutine that its runtime gave up on.
#[cold]
pub(super) fn shut_down() -> Payload {
    Box::new(String::from(
        "the runtime shut down before the goroutine finished",
    ))
}

/// With `panic = "abort"` there is no unwinding to catch, so only a hook can name the goroutine.
pub(crate) fn name_goroutines_in_aborts() {
    static INSTALL: std::sync::Once = std::sync::Once::new();
    if cfg!(panic = "abort") && !std::thread::panicking() {
        INSTALL.call_once(|| {
            let earlier = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |info| {
                earlier(info);
                machine::with_goroutine(|record| {
                    record.inspect(|record| {
                        crate::ground::warn(format_args!("{} panicked", record.describe()))
                    });
                });
            }));
        });
    }
}
