//! The handles that cancel a context.

use std::error::Error as StdError;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use gopark_runtime::plumbing::switch_point;

use super::error::Cause;
use super::node::Node;

/// Cancels a [`Context`](super::Context) and all that were derived from it: Go's `CancelFunc`.
///
/// Dropping it does not cancel, and leaks nothing. For Go's `defer cancel()`, see
/// [`on_drop`](Self::on_drop).
pub struct Cancel(Arc<Node>);

impl Cancel {
    /// Takes over the canceller with which `node` was made.
    pub(super) fn new(node: Arc<Node>) -> Self {
        Self(node)
    }

    /// Cancels the context, unless it is cancelled already or its deadline has passed. Never parks.
    ///
    /// When this returns, every descendant is cancelled too.
    #[track_caller]
    pub fn cancel(&self) {
        switch_point();
        self.0.cancel(None);
    }

    /// [`cancel`](Self::cancel), with an error or a message for
    /// [`Context::cause`](super::Context::cause) to return. Never parks.
    #[track_caller]
    pub fn cancel_with_cause(&self, cause: impl Into<Box<dyn StdError + Send + Sync>>) {
        switch_point();
        let cause = Cause::from(cause.into());
        self.0.cancel(Some(&cause));
    }

    /// A guard that cancels the context when it is dropped, by a panic too. Never parks.
    ///
    /// ```
    /// let (ctx, cancel) = gopark::context::Context::background().with_cancel();
    /// {
    ///     let _cancel = cancel.on_drop();
    ///     assert!(ctx.err().is_none());
    /// }
    /// assert!(ctx.err().is_some());
    /// ```
    pub fn on_drop(self) -> CancelGuard {
        CancelGuard(Some(self))
    }
}

// A panic cannot leave a context half changed.
impl UnwindSafe for Cancel {}
impl RefUnwindSafe for Cancel {}

impl Clone for Cancel {
    fn clone(&self) -> Self {
        self.0.add_canceller();
        Self(Arc::clone(&self.0))
    }
}

impl Drop for Cancel {
    fn drop(&mut self) {
        self.0.release_canceller();
    }
}

impl fmt::Debug for Cancel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cancel")
            .field("err", &self.0.peek_err())
            .finish_non_exhaustive()
    }
}

/// Cancels a context when it is dropped, which never parks. Made by [`Cancel::on_drop`].
#[derive(Debug)]
#[must_use = "the context is cancelled as soon as this guard is dropped"]
pub struct CancelGuard(Option<Cancel>);

impl CancelGuard {
    /// Returns the handle without cancelling. Never parks.
    pub fn disarm(mut self) -> Cancel {
        self.0
            .take()
            .expect("a guard is armed until it is consumed")
    }
}

impl Drop for CancelGuard {
    fn drop(&mut self) {
        if let Some(cancel) = &self.0 {
            cancel.cancel();
        }
    }
}
