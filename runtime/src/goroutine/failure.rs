//! What becomes of a goroutine that does not return.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Weak;

use crate::record::Record;
use crate::runtime::OnPanic;
use crate::sched::{Shared, machine};

/// What a panic carries.
pub(crate) type Payload = Box<dyn Any + Send>;

/// What a goroutine ends with.
pub(super) type Outcome<T> = Result<T, Box<Failure>>;

pub(super) struct Failure {
    pub(super) payload: Payload,
    /// Who is told if nobody joins the goroutine.
    witness: Option<Witness>,
}

struct Witness {
    runtime: Weak<Shared>,
    goroutine: String,
}

impl Failure {
    /// One that must not go unnoticed.
    #[cold]
    pub(super) fn loud(payload: Payload, record: &Record, runtime: &Shared) -> Box<Self> {
        let witness = Some(Witness {
            runtime: runtime.me.clone(),
            goroutine: record.describe().to_string(),
        });
        Box::new(Self { payload, witness })
    }

    /// One that concerns only whoever joins the goroutine.
    #[cold]
    pub(super) fn quiet(payload: Payload) -> Box<Self> {
        Box::new(Self {
            payload,
            witness: None,
        })
    }

    /// Reports it, and ends `run` with it unless the runtime is set to go on.
    #[cold]
    pub(super) fn unjoined(self) {
        let Self { payload, witness } = self;
        let Some(Witness { runtime, goroutine }) = witness else {
            return;
        };
        let text = payload_text(&payload);
        let report = format!("{goroutine} panicked, and nobody joined it: {text}");
        crate::warn(format_args!("{report}"));
        if let Some(shared) = runtime.upgrade()
            && shared.config.on_panic == OnPanic::Propagate
        {
            shared.runs.end_in_panic(payload, &report);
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
        let shared = &machine.shared;
        let ends_run = shared.config.on_panic == OnPanic::Propagate && shared.runs.any();
        (Failure::loud(payload, record, shared), ends_run)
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

/// A panic's message, if its payload is a string.
pub(crate) fn payload_message(payload: &Payload) -> Option<&str> {
    let literal = payload.downcast_ref::<&str>().copied();
    literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str))
}

/// What to print for a panic.
pub(super) fn payload_text(payload: &Payload) -> &str {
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
pub(super) fn discard(payload: Payload) {
    std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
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
                        crate::warn(format_args!("{} panicked", record.describe()))
                    });
                });
            }));
        });
    }
}
