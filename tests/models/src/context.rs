//! Contexts: a cancellation reaches whoever races with it, with all that came before it.

use std::time::Duration;

use gopark_runtime::TryRecvError;
use gopark_runtime::plumbing::model::{self, Bounds, ModelRuntime, pass_time, set_up, settle};
use gopark_runtime::plumbing::nanotime;
use gopark_sync::Semaphore;
use gopark_sync::context::{Cancel, Context, Error};

use crate::support::{Plain, Tally, Thread, bounds, thread};

const HOUR: Duration = Duration::from_secs(3600);

/// Cancelled contexts share a channel that is made on first use. Executions have to be alike, so
/// that is done beforehand.
fn check(limits: Bounds, body: fn()) {
    model::check(bounds(0, 0), || {
        let (ctx, cancel) = Context::background().with_cancel();
        cancel.cancel();
        ctx.done();
    });
    model::check(limits, body);
}

/// Writes `message` and then cancels, on a thread of its own.
fn cancel_after(message: &Plain, cancel: Cancel) -> Thread<()> {
    thread(message, move |message| {
        message.bump();
        cancel.cancel();
    })
}

#[test]
fn a_child_and_its_channel_that_are_made_during_a_cancellation_get_it() {
    check(bounds(4, 3), || {
        let ((parent, cancel), message) = (Context::background().with_cancel(), Plain::default());
        let canceller = cancel_after(&message, cancel);
        let (child, _cancel) = parent.with_cancel();
        child.done().recv();
        assert_eq!((child.err(), message.get()), (Some(Error::Canceled), 1));
        canceller.join();
    });
}

#[test]
fn err_and_done_agree() {
    check(bounds(4, 3), || {
        let ((ctx, cancel), message) = (Context::background().with_cancel(), Plain::default());
        let is_closed = || ctx.done().try_recv() == Err(TryRecvError::Closed);
        assert!(!is_closed());
        let canceller = cancel_after(&message, cancel);
        if ctx.err().is_some() {
            assert_eq!(message.get(), 1);
            assert!(is_closed());
        } else if is_closed() {
            assert!(ctx.err().is_some());
        }
        canceller.join();
    });
}

#[test]
fn neither_of_two_cancellations_returns_before_the_descendants_have_it() {
    check(bounds(3, 2), || {
        let (root, cancel_root) = Context::background().with_cancel();
        let (middle, cancel_middle) = root.with_cancel();
        let (leaf, _cancel) = middle.with_cancel();
        let other = thread(&leaf, move |leaf| {
            cancel_middle.cancel();
            assert!(leaf.err().is_some());
        });
        cancel_root.cancel();
        assert!(leaf.err().is_some());
        other.join();
    });
}

#[test]
fn a_cancellation_meets_a_wait_that_is_beginning() {
    check(bounds(4, 3), || {
        let ((ctx, cancel), message) = (Context::background().with_cancel(), Plain::default());
        let canceller = cancel_after(&message, cancel);
        assert_eq!(Semaphore::new(0).acquire(&ctx, 1), Err(Error::Canceled));
        assert_eq!(message.get(), 1);
        canceller.join();
    });
}

#[test]
fn a_function_is_either_stopped_or_run() {
    check(bounds(2, 1), || {
        let (runtime, outcomes) = (ModelRuntime::new(1), Tally::default());
        let (ctx, cancel) = Context::background().with_cancel();
        let (ran, stopped) = (outcomes.task(), outcomes.task());
        runtime.spawn(move || ctx.after_func(ran).stop().then(stopped));
        cancel.cancel();
        assert_eq!(outcomes.settled(), 1);
    });
}

#[test]
fn a_deadline_has_passed_whether_or_not_its_timer_is_ringing() {
    check(bounds(3, 2), || {
        let runtime = ModelRuntime::new(1);
        let child = set_up(|| {
            let deadline = nanotime().after(HOUR).to_instant();
            let expiring = move || Context::background().with_deadline_cause(deadline, "slow");
            let (parent, _) = runtime.spawn(expiring).join().unwrap();
            settle();
            parent.with_cancel().0
        });
        let done = child.done();
        pass_time(2 * HOUR);
        assert_eq!(done.try_recv(), Err(TryRecvError::Closed));
        assert_eq!(child.err(), Some(Error::DeadlineExceeded));
        assert_eq!(child.cause().unwrap().to_string(), "slow");
        settle();
    });
}
