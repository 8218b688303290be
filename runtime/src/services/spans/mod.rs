//! Makes `tracing`'s spans follow goroutines.
//!
//! Subscribers keep a stack of entered spans for each thread. When a goroutine is suspended, its
//! spans are exited one by one, and the thread that resumes it enters them again.
//!
//! They are exited after the park's commit step, since an internal lock is held until then. The
//! goroutine may be woken meanwhile, so its list of spans is locked from before that step, and the
//! thread that is to resume it waits there.
//!
//! A goroutine keeps its thread instead, with its spans in place, if it is suspended inside the
//! subscriber (which holds thread-local state then) or if the [`probe`] forbids calling that.

mod probe;

use std::cell::{Cell, RefCell};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use gopark_trace::{Subscription, has_subscriber};
use tracing::Span;
use tracing::dispatcher::{self, DefaultGuard};
use tracing::span::EnteredSpan;
use tracing::subscriber::NoSubscriber;

use self::probe::{Probe, Probes};
use crate::ground::panic::contain_panic;
use crate::sched::goroutine::{Extras, Goroutine, Runnable};
use crate::sched::hook::Observer;
use crate::sched::machine::{self, Machine};
use crate::sched::worker::Next;

/// A span that was entered twice is still current after one exit, and so is any span of a
/// subscriber that ignores exits. After this many, it is taken to be the latter.
const MOST_REENTRIES: usize = 256;
/// The same for a subscriber that always has another span.
const MOST_SPANS: usize = 1 << 16;

/// A goroutine's spans, while no thread has them entered.
#[derive(Default)]
struct Spans {
    /// The span that it was spawned in, until it starts.
    parent: Option<Span>,
    /// Innermost first.
    left: Option<Arc<Mutex<Vec<Span>>>>,
}

fn spans_of(extras: &Extras) -> &RefCell<Spans> {
    extras.extensions.get_or_default()
}

/// What a worker keeps about its default subscriber. The guards are in the order of their release.
#[derive(Default)]
pub(crate) struct ThreadSpans {
    /// Makes the subscriber of the running goroutine's spans the default. It may be an earlier one.
    for_goroutine: RefCell<Option<DefaultGuard>>,
    for_runtime: RefCell<Option<DefaultGuard>>,
    subscription: RefCell<Arc<Subscription>>,
    probe: RefCell<Arc<Probe>>,
    /// If so, the subscriber is not asked for the current span while a queue is locked.
    current_span_may_park: Cell<bool>,
    /// The last goroutine left everything in place.
    is_kept: Cell<bool>,
}

/// Makes the caller's current span the parent of a new goroutine's spans.
#[inline(always)]
pub(crate) fn inherit(extras: &mut Option<Box<Extras>>) {
    #[cold]
    #[inline(never)]
    fn inherit_current(extras: &mut Option<Box<Extras>>) {
        // A worker that fires a timer is in no span.
        if machine::with(|machine| machine.is_some_and(|machine| machine.current().is_none())) {
            return;
        }
        // The goroutine has been counted already, so it must start whatever the subscriber does.
        contain_panic(|| {
            let span = Span::current();
            if !span.is_none() {
                spans_of(extras.get_or_insert_default()).borrow_mut().parent = Some(span);
            }
        });
    }
    if has_subscriber() {
        inherit_current(extras);
    }
}

/// Carries the caller's current span to a thread that is yet to spawn `f`.
#[inline(never)]
pub(crate) fn in_current<T>(f: impl FnOnce() -> T + Send) -> impl FnOnce() -> T + Send {
    let span = Span::current();
    move || span.in_scope(f)
}

/// Keeps the calling goroutine in the span that it was spawned in.
pub(crate) struct Parent(Option<EnteredSpan>);

/// For a goroutine that starts. Entering and closing the span happen on its own stack, where the
/// subscriber may park.
#[inline(always)]
pub(crate) fn enter_parent(goroutine: &Goroutine) -> Parent {
    #[cold]
    #[inline(never)]
    fn enter_inherited(extras: &Extras) -> Option<EnteredSpan> {
        let parent = extras
            .extensions
            .get::<RefCell<Spans>>()?
            .borrow_mut()
            .parent
            .take();
        parent.map(Span::entered)
    }
    Parent(
        goroutine
            .extras()
            .filter(|_| gopark_trace::COMPILED_IN)
            .and_then(enter_inherited),
    )
}

impl Drop for Parent {
    #[inline(always)]
    fn drop(&mut self) {
        /// Not inlined, as the goroutine may have changed threads since it entered the span.
        #[cold]
        #[inline(never)]
        fn exit(parent: &mut Option<EnteredSpan>) {
            *parent = None;
        }
        if self.0.is_some() {
            exit(&mut self.0);
        }
    }
}

/// The [`Observer`] of an ordinary worker.
pub(crate) fn new_observer() -> Box<dyn Observer> {
    Box::<ThreadSpans>::default()
}

impl Observer for ThreadSpans {
    /// Gives the thread the subscriber and the spans of the goroutine that it is about to resume.
    fn before_resume(&self, machine: &Machine, goroutine: &Goroutine) {
        // Under `synctest`, others run while a goroutine is parked inside the subscriber.
        if self.is_kept.take() && (!machine.is_simulated || self.look() == Found::InsideSubscriber)
        {
            return;
        }
        self.follow_runtime(machine);
        let Some(spans) = goroutine.extension::<RefCell<Spans>>() else {
            return;
        };
        let spans = spans.borrow();
        let mut left = spans.left.as_deref().map(lock);
        let outermost = spans.parent.as_ref().or_else(|| left.as_ref()?.last());
        let default = outermost.and_then(|span| {
            span.with_subscriber(|(_, dispatch)| dispatcher::set_default(dispatch))
        });
        self.set_for_goroutine(default);
        if let Some(left) = &mut left {
            contain_panic(|| enter_all(left));
        }
    }

    /// Takes a suspended goroutine's spans off the thread.
    fn after_suspend(
        &self,
        machine: &Machine,
        goroutine: Runnable,
        is_locked: bool,
        release: &dyn Fn(Runnable, bool) -> Next,
    ) -> Next {
        let can_keep = !machine.is_simulated;
        let keep = |goroutine| {
            self.is_kept.set(true);
            release(goroutine, true)
        };
        if can_keep && is_locked {
            return keep(goroutine);
        }
        let probe = self.probe.borrow();
        let may_park = probe.may_park();
        match self.look() {
            Found::InsideSubscriber => keep(goroutine),
            Found::Unknown if can_keep => keep(goroutine),
            Found::Spans if can_keep && may_park != Some(false) => {
                let next = keep(goroutine);
                if may_park.is_none() {
                    contain_panic(|| probe.ask(Span::current()));
                }
                next
            }
            Found::Spans | Found::Unknown => {
                let mut spans = spans_of(goroutine.extras_or_default()).borrow_mut();
                let list = Arc::clone(spans.left.get_or_insert_default());
                drop(spans);
                let mut left = lock(&list);
                let next = release(goroutine, is_locked);
                contain_panic(move || {
                    exit_all(&mut left);
                    if let Some(span) = left.last().filter(|_| probe.has_failed()).cloned() {
                        drop(left);
                        probe.ask(span);
                    }
                });
                self.set_for_goroutine(None);
                next
            }
            Found::Nothing => {
                let next = release(goroutine, is_locked);
                self.set_for_goroutine(None);
                next
            }
        }
    }

    /// Cleans up after a goroutine that has ended, and may have leaked the guard of a span.
    fn after_exit(&self, goroutine: &Goroutine) {
        if let Some(spans) = goroutine.extension::<RefCell<Spans>>() {
            // If it never started, this closes its parent.
            contain_panic(|| drop(spans.take()));
        }
        match self.look() {
            Found::InsideSubscriber => return self.is_kept.set(true),
            Found::Spans | Found::Unknown => contain_panic(|| exit_all(&mut Vec::new())),
            Found::Nothing => {}
        }
        self.set_for_goroutine(None);
    }

    /// Not while the goroutine is handling a `tracing` event.
    fn allows_preemption(&self, _: &Machine) -> bool {
        !has_subscriber() || self.look() != Found::InsideSubscriber
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Found {
    Nothing,
    Spans,
    /// The subscriber cannot be asked.
    Unknown,
    InsideSubscriber,
}

impl ThreadSpans {
    /// Makes the runtime's subscriber the thread's default.
    ///
    /// That is done for a global one too. `tracing` then hides it from the thread while it handles
    /// an event, which is how [`Self::look`] can tell.
    fn follow_runtime(&self, machine: &Machine) {
        let subscriptions = machine.scheduler.tracer.subscriptions();
        if subscriptions.generation() == 0 {
            contain_panic(|| subscriptions.adopt());
        }
        if self.subscription.borrow().generation != subscriptions.generation() {
            let current = subscriptions.current();
            self.set_for_goroutine(None);
            self.for_runtime.take();
            self.for_runtime.replace(current.make_default());
            let probes = Probes::of(&machine.scheduler);
            let probe = probes.get(current.generation);
            self.current_span_may_park
                .set(probes.current_span_may_park(&probe));
            self.probe.replace(probe);
            self.subscription.replace(current);
        }
    }

    /// The guard that this replaces may be the last to hold its subscriber.
    fn set_for_goroutine(&self, default: Option<DefaultGuard>) {
        if let Some(earlier) = self.for_goroutine.replace(default) {
            contain_panic(|| drop(earlier));
        }
    }

    /// Its callers may hold an internal lock, so a panic in `current_span` must end here.
    fn look(&self) -> Found {
        let mut found = Found::Nothing;
        contain_panic(|| found = self.ask_subscriber());
        found
    }

    fn ask_subscriber(&self) -> Found {
        let has_default =
            || self.for_runtime.borrow().is_some() || self.for_goroutine.borrow().is_some();
        dispatcher::get_default(|dispatch| {
            let current = (!self.current_span_may_park.get()).then(|| dispatch.current_span());
            match current {
                Some(current) if current.id().is_some() => Found::Spans,
                Some(current) if current.is_known() => Found::Nothing,
                _ if has_default() && dispatch.is::<NoSubscriber>() => Found::InsideSubscriber,
                Some(_) => Found::Nothing,
                None => Found::Unknown,
            }
        })
    }
}

/// Exits the thread's spans. Each `Span` in `left` keeps its span open until it is entered again.
fn exit_all(left: &mut Vec<Span>) {
    let mut reentries = 0;
    while left.len() < MOST_SPANS {
        let span = Span::current();
        let is_same = left.last().is_some_and(|last| last.id() == span.id());
        reentries = if is_same { reentries + 1 } else { 0 };
        if span.is_none() || reentries == MOST_REENTRIES {
            return;
        }
        left.push_mut(span)
            .with_subscriber(|(id, dispatch)| dispatch.exit(id));
    }
}

fn enter_all(left: &mut Vec<Span>) {
    while let Some(span) = left.pop() {
        span.with_subscriber(|(id, dispatch)| dispatch.enter(id));
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
