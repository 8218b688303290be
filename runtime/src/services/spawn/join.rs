//! Waiting for a goroutine's result.

use std::marker::PhantomData;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::{fmt, thread};

use gopark_trace::WaitReason;

use super::failure::{self, Outcome};
use crate::ground::sys::process;
use crate::sched;
use crate::sched::goroutine::{JoinRef, Joiner};
use crate::services::chan::{Chan, Receiver, Select};
use crate::services::current::Id;

/// The right to wait for a goroutine and take its result.
///
/// Dropping it detaches the goroutine. A panic that is never joined is not lost: see
/// [`OnPanic`](crate::OnPanic).
///
/// It is also a [`Future`], so async code on any executor can await a goroutine.
pub struct JoinHandle<T> {
    /// `None` once the result has been taken.
    claim: Option<JoinRef>,
    id: Id,
    result: PhantomData<Outcome<T>>,
}

// SAFETY: a shared reference gives no access to the result.
unsafe impl<T: Send> Sync for JoinHandle<T> {}
impl<T> Unpin for JoinHandle<T> {}
impl<T> std::panic::UnwindSafe for JoinHandle<T> {}
impl<T> std::panic::RefUnwindSafe for JoinHandle<T> {}

/// What can call a wait off. `Context` is the one implementation.
#[doc(hidden)]
pub trait Cancellation {
    /// Why it was called off.
    type Error;
    /// A channel that is closed when it is.
    fn signal(&self) -> &Receiver<()>;
    /// `Some` from the moment that `signal` is closed.
    fn error(&self) -> Option<Self::Error>;
}

impl<T> JoinHandle<T> {
    /// # Safety
    /// The goroutine must finish with an `Outcome<T>`.
    #[inline]
    pub(super) unsafe fn new(claim: JoinRef, runtime: u64) -> Self {
        let serial = claim.record().serial();
        Self {
            claim: Some(claim),
            id: Id { runtime, serial },
            result: PhantomData,
        }
    }

    /// The goroutine's id. Never parks.
    pub fn id(&self) -> Id {
        self.id
    }

    /// Whether [`join`](Self::join) would return at once. Never parks.
    pub fn is_finished(&self) -> bool {
        self.claim.as_ref().is_none_or(JoinRef::has_ended)
    }

    /// Waits for the goroutine to end, and returns its result. May park.
    ///
    /// # Errors
    /// The payload, if it panicked. A `String` that says so, if it could get no stack or its
    /// runtime was dropped first.
    #[track_caller]
    pub fn join(mut self) -> thread::Result<T> {
        sched::checkpoint();
        if let Some(claim) = self.claim.as_mut().filter(|claim| !claim.has_ended()) {
            process::forbid_inherited(self.id.runtime, "join a goroutine");
            drop(claim.take_joiner());
            // SAFETY: there is no joiner now, and we leave the claim alone while parked.
            let set_joiner = unsafe { claim.joiner_setter() };
            let commit = move |wakeup| {
                if let Some(Joiner::Parked(wakeup)) = set_joiner(Joiner::Parked(wakeup)) {
                    wakeup.wake();
                }
            };
            // SAFETY: `commit` refers to nothing on this stack, and wakes nothing but the caller.
            unsafe { sched::park(WaitReason::Join, Location::caller(), commit) };
        }
        self.take_result()
    }

    /// Waits until the goroutine has ended or the `Context` is done. May park.
    ///
    /// After `Ok`, [`join`](Self::join) returns at once. The goroutine runs on either way.
    ///
    /// # Errors
    /// The context's error, if it is done first.
    #[track_caller]
    pub fn wait_context<C: Cancellation>(&mut self, context: &C) -> Result<(), C::Error> {
        struct Ended(Chan<()>);
        impl Wake for Ended {
            fn wake(self: Arc<Self>) {
                self.0.close();
            }
        }
        let ended = Chan::new(0);
        if self.wake_at_end(Arc::new(Ended(ended.clone())).into()) {
            let (mut first, mut second) = (None, None);
            let mut select = Select::new();
            select.recv(&ended, &mut first);
            select.recv(context.signal(), &mut second);
            select.wait();
        }
        context
            .error()
            .filter(|_| !self.is_finished())
            .map_or(Ok(()), Err)
    }

    /// Has `waker` woken when the goroutine ends. Returns false if it has already.
    pub(crate) fn wake_at_end(&mut self, waker: Waker) -> bool {
        if !self.is_finished() {
            process::forbid_inherited(self.id.runtime, "wait for a goroutine");
        }
        self.claim.as_mut().is_some_and(|claim| {
            drop(claim.take_joiner());
            // SAFETY: there is no joiner now, and the setter is used at once.
            (unsafe { claim.joiner_setter() })(Joiner::Task(waker)).is_none()
        })
    }

    /// Gives up the claim. There is no outcome if the goroutine has not finished.
    #[inline]
    fn settle(&mut self, is_lost: impl FnOnce(&Outcome<T>) -> bool) -> Option<Outcome<T>> {
        let mut claim = self.claim.take()?;
        let joiner = claim.take_joiner();
        // SAFETY: by the promise made to `new`.
        let outcome = unsafe { claim.settle(is_lost) };
        drop(joiner);
        outcome
    }

    #[track_caller]
    fn take_result(&mut self) -> thread::Result<T> {
        assert!(
            self.claim.is_some(),
            "this JoinHandle was already awaited to its end"
        );
        match self.settle(|_| false) {
            Some(outcome) => outcome.map_err(|failure| failure.payload),
            None => Err(failure::shut_down()),
        }
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = thread::Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if self.wake_at_end(context.waker().clone()) {
            Poll::Pending
        } else {
            Poll::Ready(self.take_result())
        }
    }
}

impl<T> Drop for JoinHandle<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(Err(failure)) = self.settle(Result::is_err) {
            failure.unjoined();
        }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut handle = f.debug_struct("JoinHandle");
        handle
            .field("id", &self.id)
            .field("finished", &self.is_finished())
            .finish()
    }
}
