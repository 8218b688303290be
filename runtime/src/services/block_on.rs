//! Waiting for a future from a goroutine, and waking a task of any executor.

use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use gopark_trace::WaitReason;

use super::os_thread::ThreadPin;
use crate::ground::panic::contain_panic;
use crate::ground::shim::Lock;
use crate::sched::{self, Wakeup};

/// Runs a future to its end, parking the goroutine or plain thread whenever it is pending. May
/// park.
///
/// A future that needs its own runtime's reactor, as tokio's sockets and timers do, has to run
/// there: spawn it on that runtime, and wait here for the handle.
///
/// ```
/// # gopark::synctest::run(|| {
/// let doubled = gopark::block_on(async { 2 * gopark::go!(|| 21).await.unwrap() });
/// assert_eq!(doubled, 42);
/// # });
/// ```
#[track_caller]
pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    let mut future = pin!(future.into_future());
    let signal = Arc::new(Signal::default());
    let waker = Waker::from(Arc::clone(&signal));
    loop {
        sched::checkpoint();
        let poll = || future.as_mut().poll(&mut Context::from_waker(&waker));
        if let Poll::Ready(output) = sched::out_of_line(poll) {
            return output;
        }
        let mut state = signal.0.lock();
        if let State::Woken = std::mem::take(&mut *state) {
            drop(state);
            // A future that wakes itself is asking for others to have a turn.
            super::current::yield_now();
        } else {
            let commit = move |wakeup| *state = State::Parked(wakeup);
            // SAFETY: the token is out of reach until `commit` drops the guard, as its last act.
            unsafe { sched::park(WaitReason::Future, Location::caller(), commit) };
        }
    }
}

/// Calls a user's waker, for a caller that holds no internal lock and may have promised not to park.
///
/// If the waker parks, the caller keeps its thread. A panic goes no further than the panic hook.
#[inline(never)]
pub fn wake_task(waker: Waker) {
    // SAFETY: it is dropped before we return.
    let _pin = unsafe { ThreadPin::new() };
    sched::preempt::interruptible(|| contain_panic(|| waker.wake()));
}

#[derive(Default)]
struct Signal(Lock<State>);

#[derive(Default)]
enum State {
    #[default]
    Polling,
    /// Woken during a poll, which therefore has to be repeated.
    Woken,
    Parked(Wakeup),
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut state = self.0.lock();
        if let State::Parked(wakeup) = std::mem::replace(&mut *state, State::Woken) {
            *state = State::Polling;
            drop(state);
            wakeup.wake_unless_abandoned();
        }
    }
}
