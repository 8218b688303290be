//! Cancellation, deadlines and request-scoped values, as in Go's `context` package.
//!
//! Contexts form a tree. Cancelling one cancels all that were derived from it, with no goroutine
//! per context. Unlike in Go, a context that is dropped without being cancelled leaks nothing.
//!
//! ```
//! use gopark::context::{Context, Error};
//! use gopark::{Chan, select};
//! use std::time::Duration;
//!
//! gopark::synctest::run(|| {
//!     let replies = Chan::<String>::new(0);
//!     let (ctx, _cancel) = Context::background().with_timeout(Duration::from_secs(5));
//!     let reply = select! {
//!         recv(replies) -> reply => Ok(reply),
//!         recv(ctx.done()) -> _ => Err(ctx.err()),
//!     };
//!     assert_eq!(reply, Err(Some(Error::DeadlineExceeded)));
//! });
//! ```

use std::any::Any;
use std::error::Error as StdError;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use gopark_runtime::plumbing::Cancellation;
use gopark_runtime::{Receiver, time};

mod after_func;
mod cancel;
mod deadline;
mod done;
mod error;
mod node;
mod shards;
mod values;
mod watch;

pub use after_func::AfterFunc;
pub use cancel::{Cancel, CancelGuard};
pub use error::Error;

use deadline::Expiry;
use error::Cause;
use node::{Contention, Node};
use shards::Shards;
use values::Values;
use watch::Watch;

/// Carries a cancellation signal, a deadline and values down a tree of calls.
///
/// Clones are cheap and all see the same state. A cancellation happens before any
/// [`err`](Self::err) or receive from [`done`](Self::done) that observes it.
///
/// A deadline goes by the clock of whoever set it. If that is a `synctest` bubble's, then outside
/// that bubble [`done`](Self::done), [`after_func`](Self::after_func) and calls that wait with the
/// context panic until it is cancelled.
#[derive(Default)]
pub struct Context {
    inherited: Inherited,
    /// Here and not in the node, because the receiver keeps the node alive.
    done: OnceLock<Receiver<()>>,
    shards: Shards,
}

/// Cancellation and values are inherited separately, so neither is searched through the other.
#[derive(Clone, Default)]
struct Inherited {
    /// The nearest context that can be cancelled.
    node: Option<Arc<Node>>,
    values: Values,
}

impl Inherited {
    fn derive(&self, expiry: Option<Expiry>) -> (Self, Cancel, Contention) {
        let (node, contention) = Node::new(self.node.as_ref(), expiry);
        let cancel = Cancel::new(Arc::clone(&node));
        let (node, values) = (Some(node), self.values.clone());
        (Self { node, values }, cancel, contention)
    }
}

impl Context {
    /// The root: never cancelled, with no deadline and no values. Never parks.
    pub const fn background() -> Self {
        Self::new(None, Values::NONE)
    }

    /// Like [`background`](Self::background), but marks a place that should be given a real
    /// context some day. Never parks.
    pub const fn todo() -> Self {
        Self::background()
    }

    const fn new(node: Option<Arc<Node>>, values: Values) -> Self {
        Self {
            inherited: Inherited { node, values },
            done: OnceLock::new(),
            shards: Shards::new(),
        }
    }

    /// A child that is cancelled with this context, or through the returned handle. Never parks.
    ///
    /// ```
    /// use gopark::context::{Context, Error};
    ///
    /// let (parent, cancel) = Context::background().with_cancel();
    /// let (child, _) = parent.with_cancel();
    /// cancel.cancel();
    /// assert_eq!(child.err(), Some(Error::Canceled));
    /// ```
    #[must_use]
    pub fn with_cancel(&self) -> (Self, Cancel) {
        self.derive(None)
    }

    /// A child that is also cancelled at `deadline`, unless this context's own deadline is earlier.
    /// If `deadline` has passed, the child is cancelled already. Never parks.
    #[must_use]
    pub fn with_deadline(&self, deadline: Instant) -> (Self, Cancel) {
        self.derive(Some(Expiry::at(deadline, None)))
    }

    /// [`with_deadline`](Self::with_deadline), with the [`cause`](Self::cause) to report if that
    /// deadline is what cancels the child. Never parks.
    #[must_use]
    pub fn with_deadline_cause(
        &self,
        deadline: Instant,
        cause: impl Into<Box<dyn StdError + Send + Sync>>,
    ) -> (Self, Cancel) {
        self.derive(Some(Expiry::at(deadline, Some(Cause::from(cause.into())))))
    }

    /// A child whose deadline is `timeout` from now. A timeout too long for the clock sets no
    /// deadline. Never parks.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> (Self, Cancel) {
        self.derive(Expiry::after(timeout, None))
    }

    /// [`with_timeout`](Self::with_timeout), with the [`cause`](Self::cause) to report if that
    /// timeout is what cancels the child. Never parks.
    #[must_use]
    pub fn with_timeout_cause(
        &self,
        timeout: Duration,
        cause: impl Into<Box<dyn StdError + Send + Sync>>,
    ) -> (Self, Cancel) {
        self.derive(Expiry::after(timeout, Some(Cause::from(cause.into()))))
    }

    fn derive(&self, expiry: Option<Expiry>) -> (Self, Cancel) {
        let (child, cancel, contention) = self.shards.pick(&self.inherited).derive(expiry);
        if contention == Contention::Met {
            self.shards.enable();
        }
        (Self::new(child.node, child.values), cancel)
    }

    /// A child that also carries `value`, hiding any earlier value of the same type. Never parks.
    ///
    /// The type is the key, so wrap plain data in a type of your own.
    ///
    /// ```
    /// use gopark::context::Context;
    ///
    /// struct RequestId(u64);
    ///
    /// let ctx = Context::background().with_value(RequestId(7));
    /// assert_eq!(ctx.value::<RequestId>().map(|id| id.0), Some(7));
    /// assert!(ctx.value::<u64>().is_none());
    /// ```
    ///
    /// Other goroutines will share the value:
    ///
    /// ```compile_fail,E0277
    /// let _ = gopark::context::Context::background().with_value(std::cell::Cell::new(0));
    /// ```
    #[must_use]
    pub fn with_value<T: Any + Send + Sync>(&self, value: T) -> Self {
        Self::new(
            self.inherited.node.clone(),
            self.inherited.values.with(value),
        )
    }

    /// A child with the same values that is never cancelled and has no deadline. Never parks.
    #[must_use]
    pub fn without_cancel(&self) -> Self {
        Self::new(None, self.inherited.values.clone())
    }

    /// The nearest value of type `T` in this context or its ancestors. Never parks.
    pub fn value<T: Any>(&self) -> Option<&T> {
        self.inherited.values.find()
    }

    /// When this context will be cancelled at the latest, if it has a deadline. Never parks.
    pub fn deadline(&self) -> Option<Instant> {
        self.node()?.deadline()
    }

    /// Why this context was cancelled, or `None` while it is not. Never parks.
    ///
    /// It is `Some` exactly when a receive from [`done`](Self::done) would not wait. That is so from
    /// the deadline on, however late its timer runs: a context that has one reads the clock. Only
    /// a call that finds the timer late takes a lock.
    #[inline]
    pub fn err(&self) -> Option<Error> {
        self.node()?.err()
    }

    /// The cause given by whoever first cancelled this context or an ancestor. It is
    /// [`err`](Self::err) if they gave none, and `None` until then. Never parks.
    ///
    /// ```
    /// let (ctx, cancel) = gopark::context::Context::background().with_cancel();
    /// cancel.cancel_with_cause("the client hung up");
    /// assert_eq!(ctx.cause().unwrap().to_string(), "the client hung up");
    /// ```
    pub fn cause(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        let error = self.err()?;
        let given = self.node()?.cause();
        Some(given.map_or(error.as_static(), |cause| &**cause))
    }

    /// A channel that is closed when this context is cancelled. Never parks.
    ///
    /// It is made on first use. A clone of it still fires after the context has been dropped.
    #[inline]
    pub fn done(&self) -> &Receiver<()> {
        match self.done.get() {
            Some(done) => done,
            None if self.node().is_some_and(|node| node.error().is_some()) => done::closed(),
            None => self.done.get_or_init(|| done::receiver(self.node())),
        }
    }

    /// Runs `f` in a new goroutine once this context is cancelled, or at once if it is already.
    /// Called from a plain thread, it runs `f` on a new thread. Never parks.
    ///
    /// Dropping the result does not stop that, nor does dropping the context. `f` is dropped unrun
    /// when nothing can cancel the context any more.
    ///
    /// ```
    /// use gopark::{Chan, context::Context};
    ///
    /// gopark::synctest::run(|| {
    ///     let (ctx, cancel) = Context::background().with_cancel();
    ///     let cleaned = Chan::new(0);
    ///     let report = cleaned.clone();
    ///     let cleanup = ctx.after_func(move || report.send("cleaned up"));
    ///     cancel.cancel();
    ///     assert_eq!(cleaned.recv(), Some("cleaned up"));
    ///     assert!(!cleanup.stop());
    /// });
    /// ```
    #[track_caller]
    pub fn after_func(
        &self,
        f: impl FnOnce() + Send + 'static, // If it borrows, write `move` before the closure.
    ) -> AfterFunc {
        AfterFunc::new(self.node(), Box::new(f))
    }

    /// Ties a wait to this context, until the result is dropped.
    pub(crate) fn watch(&self) -> Watch<'_> {
        Watch::new(self.node().map(Arc::as_ref))
    }

    #[inline]
    fn node(&self) -> Option<&Arc<Node>> {
        self.inherited.node.as_ref()
    }
}

// A panic cannot leave a context half changed.
impl UnwindSafe for Context {}
impl RefUnwindSafe for Context {}

impl Clone for Context {
    fn clone(&self) -> Self {
        Self::new(self.inherited.node.clone(), self.inherited.values.clone())
    }
}

/// Leaves the values out, since they may be secrets.
impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time_left = |deadline: Instant| deadline.saturating_duration_since(time::now());
        f.debug_struct("Context")
            .field("err", &self.node().and_then(|node| node.peek_err()))
            .field("time_left", &self.deadline().map(time_left))
            .finish_non_exhaustive()
    }
}

impl Cancellation for Context {
    type Error = Error;

    fn signal(&self) -> &Receiver<()> {
        self.done()
    }

    fn error(&self) -> Option<Error> {
        self.err()
    }
}
