//! A weighted semaphore.
//!
//! Whoever changes the weight held or the head of the queue also admits, under the same lock, every
//! waiter at the head that now fits. A waiter is woken by being admitted or by its context, and
//! tells which from whether it is still in the queue.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use gopark_runtime::plumbing::shim::{Guard, Lock};
use gopark_runtime::plumbing::{
    Call, WaitReason, checkpoint, count_locks, on_abandon, switch_point,
};
use gopark_sema::plumbing::Interrupt;

use crate::context::{self, Context};
use crate::mutex::counted;

/// Bounds the total weight of what runs at once, like Go's `x/sync/semaphore`.
///
/// Waiters are served strictly in order: a large request at the head holds back smaller ones
/// behind it, so that it cannot starve.
///
/// ```
/// use gopark::{context::Context, sync::Semaphore};
///
/// let megabytes = Semaphore::new(100);
/// let buffer = megabytes.permit(&Context::background(), 80)?;
/// assert!(!megabytes.try_acquire(30));
/// drop(buffer);
/// assert!(megabytes.try_acquire(30));
/// megabytes.release(30);
/// # Ok::<(), gopark::context::Error>(())
/// ```
pub struct Semaphore {
    capacity: usize,
    state: Lock<State>,
}

struct State {
    free: usize,
    /// Keyed by order of arrival.
    queue: BTreeMap<u64, Waiter>,
    arrivals: u64,
}

struct Waiter {
    weight: usize,
    wake: Arc<Interrupt>,
}

impl State {
    fn take(&mut self, weight: usize) -> bool {
        let fits = weight <= self.free && self.queue.is_empty();
        if fits {
            self.free -= weight;
        }
        fits
    }
}

impl Semaphore {
    /// A semaphore that admits a total weight of `capacity`. Never parks.
    pub const fn new(capacity: usize) -> Self {
        Self {
            capacity,
            state: Lock::new(State {
                free: capacity,
                queue: BTreeMap::new(),
                arrivals: 0,
            }),
        }
    }

    /// Waits until `weight` is free, and takes it. May park.
    ///
    /// As in Go, a weight above the capacity waits for `context` alone, and holds nobody back.
    ///
    /// # Errors
    ///
    /// The context's error if it is cancelled, even if the weight is free. Nothing is taken then,
    /// and the waiters behind the caller move up.
    #[track_caller]
    pub fn acquire(&self, context: &Context, weight: usize) -> Result<(), context::Error> {
        checkpoint();
        match context.err() {
            Some(error) => Err(error),
            None if self.state.lock().take(weight) => Ok(()),
            None => self.acquire_slow(context, weight),
        }
        .inspect(|()| count_locks(Call::Lock))
    }

    #[cold]
    #[track_caller]
    fn acquire_slow(&self, context: &Context, weight: usize) -> Result<(), context::Error> {
        let watch = context.watch();
        let wait = |site| watch.interrupt().wait(WaitReason::Semaphore, site);
        if weight > self.capacity {
            wait(Location::caller());
            return Err(watch.error());
        }

        let wake = Arc::clone(watch.interrupt());
        let mut state = self.state.lock();
        let arrival = state.arrivals;
        state.arrivals += 1;
        state.queue.insert(arrival, Waiter { weight, wake });
        admit(state);
        let (withdraw, site) = (|| self.withdraw(arrival, weight), Location::caller());
        on_abandon(withdraw, || wait(site));
        context.err().inspect(|_| withdraw()).map_or(Ok(()), Err)
    }

    /// Takes a waiter out of the queue, or its weight back if it has been admitted.
    fn withdraw(&self, arrival: u64, weight: usize) {
        let mut state = self.state.lock();
        if state.queue.remove(&arrival).is_none() {
            state.free = state.free.saturating_add(weight).min(self.capacity);
        }
        admit(state);
    }

    /// Takes `weight` if it is free and nobody waits, and returns whether it did. Never parks.
    #[track_caller]
    #[must_use]
    pub fn try_acquire(&self, weight: usize) -> bool {
        switch_point();
        counted(self.state.lock().take(weight))
    }

    /// Gives back `weight`. Any goroutine or thread may do so. Never parks.
    ///
    /// # Panics
    ///
    /// If that is more than is held. Nothing is released then.
    #[track_caller]
    pub fn release(&self, weight: usize) {
        let mut state = self.state.lock();
        let held = self.capacity - state.free;
        if weight > held {
            drop(state);
            panic!(
                "semaphore: released more than held ({weight} released, {held} held); \
                 release only what was acquired"
            );
        }
        state.free += weight;
        admit(state);
        count_locks(Call::Unlock);
        switch_point();
    }

    /// [`acquire`](Self::acquire), returning a guard that releases the weight. May park.
    ///
    /// # Errors
    ///
    /// As for `acquire`.
    #[track_caller]
    pub fn permit(&self, context: &Context, weight: usize) -> Result<Permit<'_>, context::Error> {
        self.acquire(context, weight)?;
        Ok(Permit(self, weight))
    }

    /// [`try_acquire`](Self::try_acquire), returning a guard that releases the weight. Never parks.
    #[track_caller]
    pub fn try_permit(&self, weight: usize) -> Option<Permit<'_>> {
        self.try_acquire(weight).then(|| Permit(self, weight))
    }
}

fn admit(mut guard: Guard<'_, State>) {
    let state = &mut *guard;
    let mut admitted = Vec::new();
    while let Some(head) = state.queue.first_entry()
        && head.get().weight <= state.free
    {
        state.free -= head.get().weight;
        admitted.push(head.remove().wake);
    }
    drop(guard);
    for waiter in admitted {
        waiter.fire();
    }
}

/// Shows a snapshot of the state, which may be stale at once.
impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state.lock();
        let (free, waiters) = (state.free, state.queue.len());
        drop(state);
        f.debug_struct("Semaphore")
            .field("capacity", &self.capacity)
            .field("free", &free)
            .field("waiters", &waiters)
            .finish()
    }
}

/// Weight taken from a [`Semaphore`]. Dropping it gives the weight back, which never parks.
#[derive(Debug)]
#[must_use = "the weight is released as soon as its permit is dropped"]
pub struct Permit<'a>(&'a Semaphore, usize);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.release(self.1);
    }
}
