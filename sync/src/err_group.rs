//! A group of goroutines that can fail.

use std::any::Any;
use std::error::Error as StdError;
use std::panic::{self, Location};
use std::sync::Arc;
use std::{fmt, mem, thread};

use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::{
    Caller, PendingPanic, Site, Spawner, caller, catch_panic, checkpoint, on_abandon,
};

use crate::context::{Cancel, Context};
use crate::semaphore::Semaphore;
use crate::wait_group::WaitGroup;

type Describe<E> = fn(&E) -> Box<dyn StdError + Send + Sync>;

/// Goroutines that work on one task and share its first error, like Go's `x/sync/errgroup`.
///
/// Clones are handles to the same group, so members can start further members. If a member panics,
/// the group's context is cancelled at once and [`wait`](Self::wait) raises the panic again. If
/// the group is dropped without a `wait`, the panic counts as one that nobody joined.
///
/// ```
/// use gopark::{context::Context, sync::ErrGroup};
///
/// gopark::synctest::run(|| {
///     let (group, ctx) = ErrGroup::with_context(&Context::background());
///     group.go(move || {
///         ctx.done().recv(); // Ended by the sibling's error.
///         Ok(())
///     });
///     group.go(|| Err("no route to the database"));
///     assert_eq!(group.wait(), Err("no route to the database"));
/// });
/// ```
pub struct ErrGroup<E>(Arc<Shared<E>>);

struct Shared<E> {
    members: WaitGroup,
    limit: Lock<Option<Arc<Semaphore>>>,
    failures: Lock<Failures<E>>,
    cancel: Option<Cancel>,
    describe: Option<Describe<E>>,
}

/// The first of each kind.
struct Failures<E> {
    error: Option<E>,
    panic: Option<Panic>,
}

struct Panic {
    payload: Box<dyn Any + Send>,
    /// Where its member was started.
    site: Site,
    /// The runtime to tell if no `wait` takes it. `None` for a member that did not panic.
    runtime: Option<(Spawner, Option<PendingPanic>)>,
}

impl<E> Failures<E> {
    const NONE: Self = Self {
        error: None,
        panic: None,
    };
}

impl<E> ErrGroup<E> {
    /// A group with no limit, in which an error cancels nothing. Never parks.
    pub fn new() -> Self {
        Self::build(None, None)
    }

    /// A group, and a child of `parent` that is cancelled when a member first fails or when
    /// [`wait`](Self::wait) returns. Never parks.
    ///
    /// The error itself goes to `wait`, so the context's [`cause`](Context::cause) only says where
    /// the failed member was started. See [`with_context_cause`](Self::with_context_cause).
    #[must_use]
    pub fn with_context(parent: &Context) -> (Self, Context) {
        let (context, cancel) = parent.with_cancel();
        (Self::build(Some(cancel), None), context)
    }

    /// [`with_context`](Self::with_context), where the context's cause is a clone of the first
    /// error, as in Go. Never parks.
    #[must_use]
    pub fn with_context_cause(parent: &Context) -> (Self, Context)
    where
        E: Clone + Into<Box<dyn StdError + Send + Sync>>,
    {
        let (context, cancel) = parent.with_cancel();
        let describe: Describe<E> = |error| error.clone().into();
        (Self::build(Some(cancel), Some(describe)), context)
    }

    fn build(cancel: Option<Cancel>, describe: Option<Describe<E>>) -> Self {
        Self(Arc::new(Shared {
            members: WaitGroup::new(),
            limit: Lock::new(None),
            failures: Lock::new(Failures::NONE),
            cancel,
            describe,
        }))
    }

    /// Lets at most `limit` members run at once. Zero lets none start. Never parks.
    ///
    /// # Panics
    ///
    /// If any member is running. The limit is left as it was.
    #[track_caller]
    pub fn set_limit(&self, limit: usize) {
        self.replace_limit(Some(Arc::new(Semaphore::new(limit))));
    }

    /// Removes the limit, as a negative one does in Go. Never parks.
    ///
    /// # Panics
    ///
    /// If any member is running. The limit is left as it was.
    #[track_caller]
    pub fn clear_limit(&self) {
        self.replace_limit(None);
    }

    #[track_caller]
    fn replace_limit(&self, limit: Option<Arc<Semaphore>>) {
        let active = self.0.members.count();
        assert!(
            active == 0,
            "errgroup: modify limit while {active} goroutines in the group are still active; \
             set the limit before the first go, or after wait"
        );
        *self.0.limit.lock() = limit;
    }

    /// Waits for all members, cancels the group's context and returns the first error. May park.
    ///
    /// The error is moved out, so a later `wait` reports only what failed since.
    ///
    /// # Panics
    ///
    /// With the payload of the first member that panicked. A member that never ran or never ended,
    /// because its runtime was dropped or had no stack for it, counts as one.
    #[track_caller]
    pub fn wait(&self) -> Result<(), E> {
        self.wait_catching_panic()
            .unwrap_or_else(|payload| panic::resume_unwind(payload))
    }

    /// [`wait`](Self::wait), but returns a member's panic as `join` does. May park.
    #[track_caller]
    pub fn wait_catching_panic(&self) -> thread::Result<Result<(), E>> {
        self.0.members.wait();
        if let Some(cancel) = &self.0.cancel {
            cancel.cancel();
        }
        let failures = mem::replace(&mut *self.0.failures.lock(), Failures::NONE);
        match failures.panic {
            Some(panic) => Err(panic.payload),
            None => Ok(failures.error.map_or(Ok(()), Err)),
        }
    }
}

impl<E: Send + 'static> ErrGroup<E> {
    /// Runs `f` in a new goroutine, first waiting for the limit to allow it. May park.
    ///
    /// [`capture!`](gopark_runtime::capture) gives `f` clones of its own.
    ///
    /// # Panics
    ///
    /// Outside a goroutine. The group is left as it was.
    #[track_caller]
    pub fn go(
        &self,
        f: impl FnOnce() -> Result<(), E> + Send + 'static, // If it borrows, write `move`.
    ) {
        checkpoint();
        let limit = self.0.limit.lock().clone();
        if let Some(limit) = &limit {
            let acquired = limit.acquire(&Context::background(), 1);
            acquired.expect("the background context is never cancelled");
        }
        self.start(limit, f);
    }

    /// Runs `f` in a new goroutine if the limit allows it now, and returns whether it did.
    /// Never parks.
    ///
    /// # Panics
    ///
    /// Outside a goroutine. The group is left as it was.
    #[track_caller]
    pub fn try_go(&self, f: impl FnOnce() -> Result<(), E> + Send + 'static) -> bool {
        let limit = self.0.limit.lock().clone();
        let allowed = limit.as_ref().is_none_or(|limit| limit.try_acquire(1));
        if allowed {
            self.start(limit, f);
        }
        allowed
    }

    #[track_caller]
    fn start(
        &self,
        limit: Option<Arc<Semaphore>>,
        f: impl FnOnce() -> Result<(), E> + Send + 'static,
    ) {
        self.0.members.add(1);
        let group = Arc::clone(&self.0);
        let site = Location::caller();
        // Outside a goroutine `spawn` panics, which tells the caller already.
        let unstarted = (caller() != Caller::Thread).then_some(site);
        let member = Member {
            group,
            limit,
            unstarted,
        };
        gopark_runtime::spawn(move || member.run(site, f));
    }
}

/// A place in the group and under its limit. Also given up by a goroutine that never starts.
struct Member<E> {
    group: Arc<Shared<E>>,
    limit: Option<Arc<Semaphore>>,
    /// Where the member was started, until it runs.
    unstarted: Option<Site>,
}

impl<E: Send> Member<E> {
    fn run(mut self, site: Site, f: impl FnOnce() -> Result<(), E>) {
        self.unstarted = None;
        let group = &*self.group;
        // An error's `Clone` and `Drop` are the member's code too.
        let body = || {
            if let Err(error) = f() {
                group.record_error(site, error);
            }
        };
        let abandoned = || {
            group.record_loss(site, "never ended", "its runtime was dropped");
            self.leave();
        };
        if let Err(caught) = on_abandon(abandoned, || catch_panic(body)) {
            caught.pending.iter().for_each(PendingPanic::keep);
            let panic = Panic {
                payload: caught.payload,
                site,
                runtime: Some((Spawner::current(), caught.pending)),
            };
            group.record_panic(panic, "panicked");
        }
    }
}

impl<E> Member<E> {
    fn leave(&self) {
        if let Some(limit) = &self.limit {
            limit.release(1);
        }
        self.group.members.done();
    }
}

impl<E> Drop for Member<E> {
    fn drop(&mut self) {
        if let Some(site) = self.unstarted {
            let cause = "its runtime was dropped or had no stack for it";
            self.group.record_loss(site, "never ran", cause);
        }
        self.leave();
    }
}

impl<E> Shared<E> {
    /// Records before it cancels, so that a sibling's "context canceled" cannot come first.
    fn record_error(&self, site: Site, error: E) {
        let described = self.describe.map(|describe| describe(&error));
        let mut failures = self.failures.lock();
        if failures.error.is_some() {
            return;
        }
        failures.error = Some(error);
        drop(failures);
        if let Some(cancel) = &self.cancel {
            let anonymous = || format!("the ErrGroup member started at {site} failed").into();
            cancel.cancel_with_cause(described.unwrap_or_else(anonymous));
        }
    }

    fn record_loss(&self, site: Site, fate: &str, cause: &str) {
        let message = format!("the ErrGroup member started at {site} {fate}: {cause}");
        let panic = Panic {
            payload: Box::new(message),
            site,
            runtime: None,
        };
        self.record_panic(panic, fate);
    }

    fn record_panic(&self, panic: Panic, fate: &str) {
        let site = panic.site;
        let mut failures = self.failures.lock();
        if failures.panic.is_some() {
            return;
        }
        failures.panic = Some(panic);
        drop(failures);
        if let Some(cancel) = &self.cancel {
            cancel.cancel_with_cause(format!("the ErrGroup member started at {site} {fate}"));
        }
    }
}

impl<E> Drop for Shared<E> {
    fn drop(&mut self) {
        if let Some(panic) = self.failures.get_mut().panic.take()
            && let Some((runtime, pending)) = panic.runtime
        {
            runtime.spawn(panic.site, move || {
                let _pending = pending;
                panic::resume_unwind(panic.payload)
            });
        }
    }
}

impl<E> Clone for ErrGroup<E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<E> Default for ErrGroup<E> {
    fn default() -> Self {
        Self::new()
    }
}

impl<E> fmt::Debug for ErrGroup<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ErrGroup")
            .field("active", &self.0.members.count())
            .finish_non_exhaustive()
    }
}
