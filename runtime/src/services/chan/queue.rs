//! The queue of goroutines that wait to send on a channel, or to receive from it.
//!
//! Nodes live on their waiters' stacks, or in a future's [`Task`], and belong to the channel's lock
//! while they are queued.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};

use gopark_trace::{Site, WaitReason};

use super::operands::Handle;
use super::select::Case;
use super::task::Task;
use crate::ground::shim::{AtomicPtr, Ordering::*};
use crate::sched::{self, Wakeup};

/// One parked operation. A select has one of these, and a [`Node`] for each case.
#[repr(C)]
pub(super) struct Wait {
    /// Filled before any channel's lock is released, and then only read.
    wakeup: Cell<Option<Wakeup>>,
    operation: Operation,
}

/// The handle and the cases are here only for dumps.
enum Operation {
    /// There is one node, whose channel's lock is enough to pick one waker.
    Single(Handle),
    Select {
        winner: AtomicPtr<Node>,
        cases: NonNull<[Case<'static>]>,
        /// It was won, but nothing took place.
        restarts: Cell<bool>,
    },
    /// A future, which has no token and is never won.
    Task,
}

impl Wait {
    #[inline]
    pub(super) fn single(handle: Handle) -> Self {
        Self {
            wakeup: Cell::new(None),
            operation: Operation::Single(handle),
        }
    }

    pub(super) fn contested(cases: &[Case<'_>]) -> Self {
        Self {
            wakeup: Cell::new(None),
            operation: Operation::Select {
                winner: AtomicPtr::new(ptr::null_mut()),
                cases: NonNull::slice_from_raw_parts(NonNull::from(cases).cast(), cases.len()),
                restarts: Cell::new(false),
            },
        }
    }

    pub(super) fn task() -> Self {
        Self {
            wakeup: Cell::new(None),
            operation: Operation::Task,
        }
    }

    /// The handle of a single operation.
    pub(super) fn handle(&self) -> Option<Handle> {
        match self.operation {
            Operation::Single(handle) => Some(handle),
            _ => None,
        }
    }

    pub(super) fn restarts(&self) -> bool {
        matches!(&self.operation, Operation::Select { restarts, .. } if restarts.get())
    }

    /// Parks the caller, stores its token and calls `unlock`.
    ///
    /// # Safety
    /// `unlock` must be fit for the commit step of [`sched::park`], and keep the token out of reach
    /// until it is called.
    #[inline(always)]
    pub(super) unsafe fn park(&self, reason: WaitReason, site: Site, unlock: impl FnOnce()) {
        /// A dump finds the `Wait` at the start of the closure.
        #[repr(C)]
        struct Captured<F>(*const Wait, F);
        let captured = Captured(self, unlock);
        // SAFETY: by the caller's promise. The `Wait` stays in place while the caller is parked.
        unsafe {
            sched::park(reason, site, move |wakeup| {
                let whole = captured;
                (*whole.0).wakeup.set(Some(wakeup));
                whole.1();
            });
        }
    }

    /// The handles that the operation borrows.
    ///
    /// # Safety
    /// Its goroutine must stay parked meanwhile.
    pub(super) unsafe fn handles(wait: *const Self) -> Vec<Handle> {
        // SAFETY: the wait and its cases are alive, and nobody changes what is read of them.
        unsafe {
            match &(*wait).operation {
                Operation::Single(handle) => vec![*handle],
                Operation::Select { cases, .. } => {
                    cases.as_ref().iter().filter_map(Case::handle).collect()
                }
                Operation::Task => Vec::new(),
            }
        }
    }

    pub(super) fn is_won_by(&self, node: &Node) -> bool {
        match &self.operation {
            Operation::Single(_) | Operation::Task => true,
            Operation::Select { winner, .. } => ptr::eq(winner.load(Relaxed), node),
        }
    }

    #[inline]
    fn win(&self, node: NonNull<Node>) -> Option<Wakeup> {
        if let Operation::Select { winner, .. } = &self.operation {
            // The channel's lock orders the rest.
            winner
                .compare_exchange(ptr::null_mut(), node.as_ptr(), Relaxed, Relaxed)
                .ok()?;
        }
        // SAFETY: only the winner gets here, so the token is used once. It stays in place for
        // `has_live_waiter`, which may be reading it under another channel's lock.
        unsafe { self.wakeup.as_ptr().read() }
    }
}

pub(super) struct Node {
    /// An `Option<T>`: full for a sender until its value is taken, and the reverse for a receiver.
    pub(super) slot: NonNull<()>,
    /// `None` while it is not queued.
    wait: Cell<Option<NonNull<Wait>>>,
    previous: Link,
    next: Link,
}

/// A node's neighbour. Most nodes are never queued, so it is first written when one is.
struct Link(Cell<MaybeUninit<Option<NonNull<Node>>>>);

impl Link {
    #[inline]
    fn unset() -> Self {
        Self(Cell::new(MaybeUninit::uninit()))
    }

    #[inline]
    fn set(&self, node: Option<NonNull<Node>>) {
        self.0.set(MaybeUninit::new(node));
    }

    /// # Safety
    /// Its node must have been queued.
    #[inline]
    unsafe fn get(&self) -> Option<NonNull<Node>> {
        // SAFETY: `push` sets both links.
        unsafe { self.0.get().assume_init() }
    }
}

impl Node {
    #[inline]
    pub(super) fn new<T>(slot: &mut Option<T>) -> Self {
        Self::with_slot(NonNull::from(slot).cast())
    }

    #[inline]
    pub(super) fn with_slot(slot: NonNull<()>) -> Self {
        Self {
            slot,
            wait: Cell::new(None),
            previous: Link::unset(),
            next: Link::unset(),
        }
    }

    pub(super) fn is_queued(&self) -> bool {
        self.wait.get().is_some()
    }
}

/// A waiter that has been taken off a queue, and stays parked until `wakeup` is used.
pub(super) struct Partner {
    pub(super) slot: NonNull<()>,
    pub(super) wakeup: Wakeup,
    wait: NonNull<Wait>,
}

impl Partner {
    /// Has a select start again once it is woken.
    pub(super) fn restart(self) -> Wakeup {
        // SAFETY: it is parked, and only its winner touches the flag.
        match unsafe { &self.wait.as_ref().operation } {
            Operation::Select { restarts, .. } => restarts.set(true),
            _ => unreachable!("only a select parks while a partner is parked"),
        }
        self.wakeup
    }
}

#[derive(Default)]
pub(super) struct WaitQueue {
    head: Option<NonNull<Node>>,
    tail: Option<NonNull<Node>>,
    len: usize,
}

// SAFETY: queued nodes are reached only through the queue.
unsafe impl Send for WaitQueue {}

impl WaitQueue {
    /// # Safety
    /// The node, its slot and `wait` must stay in place and unused until the node has been
    /// removed, or `wait` was won through it and has been woken.
    #[inline]
    pub(super) unsafe fn push(&mut self, node: &Node, wait: &Wait) {
        let link = Some(NonNull::from(node));
        node.wait.set(Some(NonNull::from(wait)));
        node.previous.set(self.tail);
        node.next.set(None);
        self.len += 1;
        match std::mem::replace(&mut self.tail, link) {
            // SAFETY: queued nodes are alive.
            Some(tail) => unsafe { tail.as_ref() }.next.set(link),
            None => self.head = link,
        }
    }

    /// Takes the node out if it is still queued, and returns its `Wait`.
    ///
    /// # Safety
    /// The node must be in no other queue.
    #[inline]
    pub(super) unsafe fn remove(&mut self, node: &Node) -> Option<NonNull<Wait>> {
        let wait = node.wait.take()?;
        self.len -= 1;
        // SAFETY: it and its neighbours are queued here, and so alive.
        unsafe {
            let (previous, next) = (node.previous.get(), node.next.get());
            match previous {
                Some(previous) => previous.as_ref().next.set(next),
                None => self.head = next,
            }
            match next {
                Some(next) => next.as_ref().previous.set(previous),
                None => self.tail = previous,
            }
        }
        Some(wait)
    }

    /// Whether anyone waits here, other than goroutines whose runtime is gone.
    pub(super) fn has_live_waiter(&self) -> bool {
        // SAFETY: a queued node's owner cannot leave without this channel's lock, so it and its
        // nodes are alive. Its token was stored before that lock was released.
        unsafe {
            std::iter::successors(self.head, |node| node.as_ref().next.get())
                .filter_map(|node| node.as_ref().wait.get())
                .map(|wait| &*wait.as_ref().wakeup.as_ptr())
                .any(|wakeup| !wakeup.as_ref().is_some_and(Wakeup::has_lost_runtime))
        }
    }

    /// It counts selects that another channel has won, until they leave.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    fn first(&self) -> Option<(&Node, &Operation)> {
        // SAFETY: a queued node's owner cannot leave without this channel's lock.
        unsafe {
            let node = self.head?.as_ref();
            Some((node, &node.wait.get()?.as_ref().operation))
        }
    }

    pub(super) fn starts_with(&self, node: &Node) -> bool {
        self.head == Some(NonNull::from(node))
    }

    pub(super) fn starts_with_parked(&self) -> bool {
        !matches!(self.first(), None | Some((_, Operation::Task)))
    }

    pub(super) fn starts_with_select(&self) -> bool {
        matches!(self.first(), Some((_, Operation::Select { .. })))
    }

    /// The first waiter, if it is a future.
    pub(super) fn first_task(&self) -> Option<&Task> {
        match self.first()? {
            // SAFETY: the slot of a task's node is the task.
            (node, Operation::Task) => Some(unsafe { node.slot.cast().as_ref() }),
            _ => None,
        }
    }

    /// Removes the first waiter, which must not be a future. Returns it unless it is a select that
    /// another channel has won, or a goroutine whose runtime is gone.
    #[inline(always)]
    pub(super) fn pop_one(&mut self) -> Option<Partner> {
        let first = self.head?;
        // SAFETY: the node is queued here. Its owner cannot leave before it is woken through
        // this node, or has taken this channel's lock.
        let (node, wait) = unsafe { (first.as_ref(), self.remove(first.as_ref())?.as_ref()) };
        Some(Partner {
            wakeup: wait.win(first).filter(Wakeup::claim)?,
            slot: node.slot,
            wait: NonNull::from(wait),
        })
    }

    /// The first waiter that can still take part, for a queue with no future in it.
    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<Partner> {
        self.pop_while(|queue| queue.head.is_some())
    }

    /// As `pop`, for any queue: it stops at a future.
    pub(super) fn pop_parked(&mut self) -> Option<Partner> {
        self.pop_while(Self::starts_with_parked)
    }

    #[inline]
    fn pop_while(&mut self, goes_on: impl Fn(&Self) -> bool) -> Option<Partner> {
        while goes_on(self) {
            if let Some(partner) = self.pop_one() {
                return Some(partner);
            }
        }
        None
    }
}
