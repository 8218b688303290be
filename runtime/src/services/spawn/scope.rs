//! Goroutines that borrow from their parent.

use std::marker::PhantomData;
use std::panic::{Location, resume_unwind};
use std::sync::Arc;
use std::{fmt, thread};

use gopark_trace::WaitReason;

use super::failure::Failure;
use super::{Builder, JoinHandle, Supervisor, catch_panic, spawn_supervised};
use crate::ground::panic::{Payload, payload_text};
use crate::ground::shim::{AtomicUsize, Lock, Ordering::*};
use crate::sched::goroutine::Goroutine;
use crate::sched::{self, Scheduler, Wakeup};
use crate::services::current::{self, Id};
use crate::services::runs::PendingPanic;

/// Runs `f` with a [`Scope`], whose goroutines may borrow, and waits for them all. May park.
///
/// ```
/// # gopark::synctest::run(|| {
/// let mut numbers = [1, 2, 3, 4];
/// gopark::scope(|s| {
///     for half in numbers.chunks_mut(2) {
///         s.spawn(|| half.reverse());
///     }
/// });
/// assert_eq!(numbers, [2, 1, 4, 3]);
/// # });
/// ```
///
/// # Panics
/// Once all have ended, if `f` panicked or a goroutine did that was not joined. Outside a
/// goroutine, at once.
#[track_caller]
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    let scope = Scope {
        runtime: current::scheduler("scope"),
        members: Arc::default(),
        scope: PhantomData,
        env: PhantomData,
    };
    let result = catch_panic(|| f(&scope));
    scope.members.wait();
    // What is pending goes only as this frame unwinds, when the new panic has taken its place.
    let failures = std::mem::take(&mut *scope.members.unjoined.lock());
    match (result, failures.first()) {
        (Err(caught), _) => resume_unwind(caught.payload),
        (Ok(_), Some((_, report, _))) => panic!("a scoped goroutine panicked: {report}"),
        (Ok(value), None) => value,
    }
}

/// Spawns goroutines that end before [`scope`] returns.
pub struct Scope<'scope, 'env: 'scope> {
    runtime: Arc<Scheduler>,
    members: Arc<Members>,
    /// Both lifetimes are invariant, or a goroutine could borrow for less than the whole scope.
    scope: PhantomData<&'scope mut &'scope ()>,
    env: PhantomData<&'env mut &'env ()>,
}

/// In an `Arc`, as the last member touches it after the parent may have gone on.
#[derive(Default)]
struct Members {
    running: AtomicUsize,
    parent: Lock<Option<Wakeup>>,
    /// The members that failed and have not been joined, and a line on each.
    unjoined: Lock<Vec<(Id, String, PendingPanic)>>,
}

impl Members {
    #[track_caller]
    fn wait(&self) {
        sched::checkpoint();
        // A member from before the count rose again may wake us early.
        loop {
            let mut parent = self.parent.lock();
            if self.running.load(Acquire) == 0 {
                return;
            }
            let commit = move |wakeup| *parent = Some(wakeup);
            // SAFETY: the token is out of reach until `commit` drops the guard, as its last act.
            unsafe { sched::park(WaitReason::Scope, Location::caller(), commit) };
        }
    }
}

/// Counts as one running member until it is dropped.
struct Membership(Arc<Members>);

impl Supervisor for Membership {
    const IS_SCOPE: bool = true;

    fn on_failure(
        &self,
        payload: Payload,
        record: &Goroutine,
        runtime: &Scheduler,
    ) -> Box<Failure> {
        let report = format!("{}: {}", record.describe(), payload_text(&payload));
        let (id, pending) = (Id::of(record, runtime), PendingPanic::new(record, runtime));
        self.0.unjoined.lock().push((id, report, pending));
        Failure::quiet(payload)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        if self.0.running.fetch_sub(1, Release) == 1 {
            let parent = self.0.parent.lock().take();
            parent.into_iter().for_each(Wakeup::wake_unless_abandoned);
        }
    }
}

impl<'scope> Scope<'scope, '_> {
    /// Runs `f` in a new goroutine, which may borrow whatever outlives the scope. Never parks.
    #[track_caller]
    pub fn spawn<F, T>(&'scope self, f: F) -> ScopedJoinHandle<'scope, T>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        Builder::new().spawn_scoped(self, f)
    }
}

impl Builder {
    /// As [`Scope::spawn`], with these settings. Never parks.
    #[track_caller]
    pub fn spawn_scoped<'scope, F, T>(
        self,
        scope: &'scope Scope<'scope, '_>,
        f: F,
    ) -> ScopedJoinHandle<'scope, T>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        let members = &scope.members;
        members.running.fetch_add(1, Relaxed);
        let (spawn, member) = (self.at(Location::caller()), Membership(Arc::clone(members)));
        // SAFETY: `scope` neither returns nor unwinds until `member` is dropped. If its goroutine
        // is abandoned instead, that stack and all that it owns stay for good.
        let handle = match unsafe { spawn_supervised(&scope.runtime, spawn, f, member) } {
            Ok(handle) => handle,
            Err(error) => panic!("{error}"),
        };
        sched::switch_point();
        ScopedJoinHandle { handle, members }
    }
}

impl fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let running = self.members.running.load(Relaxed);
        f.debug_struct("Scope")
            .field("running", &running)
            .finish_non_exhaustive()
    }
}

/// The right to wait for a goroutine of a [`Scope`] and take its result.
pub struct ScopedJoinHandle<'scope, T> {
    handle: JoinHandle<T>,
    members: &'scope Members,
}

impl<T> ScopedJoinHandle<'_, T> {
    /// The goroutine's id. Never parks.
    pub fn id(&self) -> Id {
        self.handle.id()
    }

    /// Whether [`join`](Self::join) would return at once. Never parks.
    pub fn is_finished(&self) -> bool {
        self.handle.is_finished()
    }

    /// As [`JoinHandle::join`]. A panic that is joined does not fail the scope. May park.
    #[track_caller]
    pub fn join(self) -> thread::Result<T> {
        let id = self.id();
        let forgive = |_: &Payload| {
            self.members
                .unjoined
                .lock()
                .retain(|(failed, ..)| *failed != id)
        };
        self.handle.join().inspect_err(forgive)
    }
}

impl<T> fmt::Debug for ScopedJoinHandle<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ScopedJoinHandle")
            .field(&self.handle)
            .finish()
    }
}
