//! Park and ready: a waiter resumes once, after its wake-up, and sees what the waker wrote.

use std::panic::Location;
use std::sync::Arc;

use gopark_runtime::plumbing::model::{ModelRuntime, check, set_up, settle, stall};
use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::{WaitReason, Wakeup, park};

use crate::support::{Plain, Tally, bounds, thread, with};

/// The least that can be built on `park`. Whoever comes second uses the token.
#[derive(Clone, Default)]
struct Event {
    state: Arc<Lock<(bool, Option<Wakeup>)>>,
    message: Plain,
    received: Tally,
}

impl Event {
    fn wait(&self) {
        let mut state = self.state.lock();
        if !state.0 {
            // SAFETY: the token is out of reach until the guard drops, which is the last act.
            unsafe {
                park(WaitReason::Future, Location::caller(), move |wakeup| {
                    state.1 = Some(wakeup);
                });
            }
            // Nothing but the wake-up orders this.
            assert_eq!(self.message.get(), 1);
        }
        self.received.bump();
    }

    fn fire(&self) {
        let (_, waiter) = std::mem::replace(&mut *self.state.lock(), (true, None));
        self.message.bump();
        waiter.into_iter().for_each(Wakeup::wake);
    }
}

#[test]
fn a_thread_wakes_a_thread() {
    check(bounds(4, 4), || {
        let event = Event::default();
        let waker = thread(&event, Event::fire);
        event.wait();
        waker.join();
    });
}

#[test]
fn a_thread_wakes_a_goroutine_whose_worker_is_falling_asleep() {
    check(bounds(2, 2), || {
        let (runtime, event) = (ModelRuntime::new(1), Event::default());
        runtime.spawn(with(&event, Event::wait));
        event.fire();
        assert_eq!(event.received.settled(), 1);
    });
}

#[test]
fn a_goroutine_that_is_woken_by_a_stalling_one_resumes_on_another_p() {
    check(bounds(2, 1), || {
        let (runtime, event) = (ModelRuntime::new(2), Event::default());
        runtime.spawn(with(&event, |event| {
            let own = Plain::default();
            own.bump();
            event.wait();
            own.bump();
        }));
        runtime.spawn(with(&event, |event| {
            event.fire();
            stall();
        }));
        assert_eq!(event.received.settled(), 1);
    });
}

#[test]
fn a_goroutine_does_not_resume_while_a_dump_is_on_its_stack() {
    check(bounds(2, 2), || {
        let (runtime, event, stack) = (ModelRuntime::new(1), Event::default(), Plain::default());
        set_up(|| {
            runtime.spawn(with(&(event.clone(), stack.clone()), |(event, stack)| {
                event.wait();
                stack.bump();
            }));
            settle();
            runtime.spawn(with(&event, Event::fire));
        });
        runtime.inspect(|| stack.bump());
        assert_eq!(event.received.settled(), 1);
    });
}
