//! Suppression of duplicate calls.
//!
//! The first caller for a key *leads* a flight and runs the function. Later callers board it by
//! leaving a channel. Landing ends boarding and takes the channels in one step, so every one of
//! them gets the value, or is closed empty if the leader panics or is abandoned.

use std::borrow::Borrow;
use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::{fmt, mem};

use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::{on_abandon, out_of_line};
use gopark_runtime::{Chan, Receiver};

use crate::mutex::Mutex;

/// Lets concurrent callers with the same key share one call, like Go's `x/sync/singleflight`.
///
/// Nothing is cached: a call that starts after the last one has ended runs its own function. For
/// work that can fail, make `V` a `Result` whose error is `Clone`. Clones of a `SingleFlight`
/// share its calls.
///
/// ```
/// use gopark::{sync::SingleFlight, time};
/// use std::time::Duration;
///
/// gopark::synctest::run(|| {
///     let lookups = SingleFlight::new();
///     let slow = lookups.call_chan("alice", || {
///         time::sleep(Duration::from_secs(1));
///         42
///     });
///     assert_eq!(lookups.call("alice", || unreachable!()), (42, true));
///     assert_eq!(slow.recv(), Some((42, true)));
/// });
/// ```
pub struct SingleFlight<K, V> {
    /// Behind a `Mutex` because a key's `Hash`, `Eq` and `Drop` may park.
    flights: Arc<Mutex<HashMap<K, Arc<Flight<V>>>>>,
}

/// The callers who wait, or `None` once boarding has ended.
struct Flight<V>(Lock<Option<VecDeque<Reply<V>>>>);

/// One caller's channel. Closed when dropped, with or without a value in it.
struct Reply<V>(Chan<(V, bool)>);

impl<V> Reply<V> {
    fn new() -> (Self, Receiver<(V, bool)>) {
        let chan = Chan::new(1);
        let receiver = chan.receiver();
        (Self(chan), receiver)
    }

    /// There is room for the one value, so it need not pass a checkpoint.
    fn send(self, value: V, shared: bool) {
        drop(self.0.try_send((value, shared)));
    }
}

impl<V> Drop for Reply<V> {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl<V> Flight<V> {
    fn board(&self) -> Option<Receiver<(V, bool)>> {
        let mut boarded = self.0.lock();
        let replies = boarded.as_mut()?;
        let (reply, receiver) = Reply::new();
        replies.push_back(reply);
        Some(receiver)
    }

    fn end_boarding(&self) -> VecDeque<Reply<V>> {
        mem::take(&mut *self.0.lock()).unwrap_or_default()
    }

    /// Runs `body`, and ends the flight if the caller is abandoned meanwhile.
    fn leading<T>(&self, body: impl FnOnce() -> T) -> T {
        struct Ender<'a, V>(&'a Flight<V>);
        // SAFETY: it only closes and drops channels that are empty, and so touches no `V`.
        unsafe impl<V> Sync for Ender<'_, V> {}
        let ender = &Ender(self);
        on_abandon(move || drop({ ender }.0.end_boarding()), body)
    }
}

enum Role<K: Hash + Eq, V> {
    Leader(Leader<K, V>),
    Follower(Receiver<(V, bool)>),
}

/// Ends its flight when dropped, however the function ended.
struct Leader<K: Hash + Eq, V> {
    group: SingleFlight<K, V>,
    key: K,
    flight: Arc<Flight<V>>,
}

impl<K: Hash + Eq, V: Clone> Leader<K, V> {
    fn lead(self, f: impl FnOnce() -> V) -> (V, bool) {
        let value = self.flight.leading(|| out_of_line(f));
        let replies = self.flight.end_boarding();
        let followers = replies.len();
        // `clone` may park too, so each follower stays on a flight until its value is ready.
        let landed = Flight(Lock::new(Some(replies)));
        landed.leading(|| {
            for _ in 0..followers {
                let copy = out_of_line(|| value.clone());
                let reply = landed.0.lock().as_mut().and_then(VecDeque::pop_front);
                reply.expect("only the leader takes them").send(copy, true);
            }
        });
        (value, followers > 0)
    }
}

impl<K: Hash + Eq, V> Drop for Leader<K, V> {
    fn drop(&mut self) {
        // First, so that a key that panics below leaves only an entry which the next call replaces.
        drop(self.flight.end_boarding());
        let mut flights = self.group.flights.lock();
        out_of_line(|| {
            // After a `forget`, the key may belong to a newer flight.
            let current = flights.get(&self.key);
            if current.is_some_and(|flight| Arc::ptr_eq(flight, &self.flight)) {
                flights.remove(&self.key);
            }
        });
    }
}

impl<K, V> SingleFlight<K, V> {
    /// A group with no call in flight. Never parks.
    // Not inlined: a new `HashMap` takes its seed from a thread-local.
    #[inline(never)]
    pub fn new() -> Self {
        Self {
            flights: Arc::default(),
        }
    }
}

impl<K: Hash + Eq + Clone, V: Clone> SingleFlight<K, V> {
    /// Runs `f`, unless a call for `key` is in flight, in which case it waits for that call's
    /// value. Also returns whether the value went to more than one caller. Go's `Do`. May park.
    ///
    /// # Panics
    ///
    /// If the function panics: its own caller gets the original panic, and those who waited for it
    /// get one that says so. They get the same if its runtime is dropped while it is parked.
    /// The key is free again afterwards.
    #[track_caller]
    pub fn call(&self, key: K, f: impl FnOnce() -> V) -> (V, bool) {
        match self.join(key) {
            Role::Leader(leader) => leader.lead(f),
            Role::Follower(reply) => reply.recv().expect(
                "singleflight: the call that this one shared panicked or was never started, or \
                 its runtime was dropped; a panic's own report has the cause",
            ),
        }
    }

    /// [`call`](Self::call) for use in `select!`: runs `f` in a new goroutine, and delivers the
    /// result on a channel. Go's `DoChan`. May park, but does not wait for the function.
    ///
    /// If the function panics, the channel is closed empty. If it was this call's `f`, the panic is
    /// one that nobody joins.
    ///
    /// # Panics
    ///
    /// If it must start `f` outside a goroutine.
    #[track_caller]
    pub fn call_chan(&self, key: K, f: impl FnOnce() -> V + Send + 'static) -> Receiver<(V, bool)>
    where
        K: Send + 'static,
        V: Send + 'static,
    {
        match self.join(key) {
            Role::Leader(leader) => {
                let (reply, receiver) = Reply::new();
                gopark_runtime::spawn(move || {
                    let (value, shared) = on_abandon(|| reply.0.close(), || leader.lead(f));
                    reply.send(value, shared);
                });
                receiver
            }
            Role::Follower(receiver) => receiver,
        }
    }

    /// Makes the next call for `key` run its own function. Those who already wait still get the
    /// earlier call's value. May park.
    #[track_caller]
    pub fn forget<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        let mut flights = self.flights.lock();
        out_of_line(|| flights.remove(key));
    }

    #[track_caller]
    fn join(&self, key: K) -> Role<K, V> {
        let mut flights = self.flights.lock();
        if let Some(receiver) = out_of_line(|| flights.get(&key)).and_then(|flight| flight.board())
        {
            return Role::Follower(receiver);
        }
        // Boarding opens last, so that a key that panics leaves no flight without a leader.
        let flight = Arc::new(Flight(Lock::new(None)));
        out_of_line(|| flights.insert(key.clone(), Arc::clone(&flight)));
        *flight.0.lock() = Some(VecDeque::new());
        flight.leading(|| drop(flights));
        let group = self.clone();
        Role::Leader(Leader { group, key, flight })
    }
}

// A call that panics leaves nothing behind for a later one to see.
impl<K, V> UnwindSafe for SingleFlight<K, V> {}
impl<K, V> RefUnwindSafe for SingleFlight<K, V> {}

impl<K, V> Clone for SingleFlight<K, V> {
    fn clone(&self) -> Self {
        Self {
            flights: Arc::clone(&self.flights),
        }
    }
}

impl<K, V> Default for SingleFlight<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> fmt::Debug for SingleFlight<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SingleFlight").finish_non_exhaustive()
    }
}
