//! What a channel does under its lock.
//!
//! Receivers wait only while the buffer is empty, and senders only while it is full. Whoever finds
//! a waiter completes that waiter's operation for it, so nobody wakes to find its turn taken.
//! While futures wait, `turns.rs` takes over.

use std::cell::UnsafeCell;
use std::collections::VecDeque;
use std::panic::Location;
use std::ptr::NonNull;

use gopark_trace::{Site, WaitReason};

use super::operands::Handle;
use super::queue::{Node, Wait, WaitQueue};
use super::task::Woken;
use super::turns::Party;
use super::{TryRecvError, TrySendError, select};
use crate::ground::shim::Ordering::{Relaxed, SeqCst};
use crate::ground::shim::{AtomicBool, Guard, Lock, fence_after_rmw};
use crate::sched::goroutine::marks::note_transfer;
use crate::sched::last_calls::Call;
use crate::sched::{self, Wakeup};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Send,
    Recv,
}

/// The part of a channel that is the same for every type of value.
#[derive(Default)]
pub(super) struct Core {
    pub(super) queues: Lock<Queues>,
    /// If true, a receive would block. Written under the lock, and read without it.
    dry: AtomicBool,
}

#[derive(Default)]
pub(super) struct Queues {
    pub(super) senders: WaitQueue,
    pub(super) receivers: WaitQueue,
    /// How many of the waiters are futures.
    pub(super) tasks: u32,
    pub(super) closed: bool,
    /// A future waits, or the buffer is over its capacity.
    pub(super) takes_turns: bool,
}

impl Core {
    /// SeqCst: with the fence in `end_dry`, everyone sees channels fill in one order.
    #[inline]
    pub(super) fn is_dry(&self) -> bool {
        self.dry.load(SeqCst)
    }

    /// Call with the lock held. The fence keeps the caller's next `is_dry`, of any channel, behind
    /// this store: of two that each fill one channel and poll the other, one must find a value.
    /// The unlock, which comes before any such load, is the read-modify-write that x86-64 needs.
    #[inline]
    pub(super) fn end_dry(&self) {
        if self.dry.load(Relaxed) {
            self.dry.store(false, Relaxed);
            fence_after_rmw();
        }
    }

    /// # Safety
    /// As for [`WaitQueue::push`]. `queues` must be this channel's, and the slot of its type.
    #[inline]
    pub(super) unsafe fn enlist(
        &self,
        queues: &mut Queues,
        direction: Direction,
        node: &Node,
        wait: &Wait,
    ) {
        if direction == Direction::Send {
            self.end_dry();
        }
        // SAFETY: by the caller's promise.
        unsafe { queues.of(direction).push(node, wait) };
    }
}

impl Queues {
    #[inline]
    pub(super) fn of(&mut self, direction: Direction) -> &mut WaitQueue {
        match direction {
            Direction::Send => &mut self.senders,
            Direction::Recv => &mut self.receivers,
        }
    }
}

/// What came of trying an operation.
pub(super) enum Attempt {
    /// The slot tells the rest. On a closed channel, a sender's is still full and a receiver's is
    /// still empty. The partner is to be woken once the lock is released.
    Over(Option<Wakeup>),
    WouldBlock,
    /// Nothing was tried: it is a job for [`Channel::attempt_in_turn`].
    TakesTurns,
}

/// `core` comes first, so that a select can get from it to the whole.
#[repr(C)]
pub(super) struct Channel<T> {
    pub(super) core: Core,
    /// Belongs to the lock in `core`.
    pub(super) buffer: UnsafeCell<VecDeque<T>>,
    pub(super) capacity: usize,
}

// SAFETY: values only pass through, from one thread to another, under the lock.
unsafe impl<T: Send> Sync for Channel<T> {}
// A panic leaves no operation half done.
impl<T> std::panic::RefUnwindSafe for Channel<T> {}

impl<T> Channel<T> {
    #[inline]
    #[track_caller]
    pub(super) fn new(capacity: usize) -> Self {
        let mut buffer = VecDeque::new();
        if buffer.try_reserve_exact(capacity).is_err() {
            capacity_out_of_range(capacity, size_of::<T>());
        }
        Self {
            core: Core::default(),
            buffer: UnsafeCell::new(buffer),
            capacity,
        }
    }

    /// Tries to move a value from `slot` to the channel, or the other way.
    ///
    /// # Safety
    /// `queues` must be this channel's. `slot` must be full to send, and empty to receive.
    #[inline(always)]
    pub(super) unsafe fn attempt(
        &self,
        queues: &mut Queues,
        direction: Direction,
        slot: &mut Option<T>,
    ) -> Attempt {
        // SAFETY: the lock is held.
        let buffer = unsafe { &mut *self.buffer.get() };
        // SAFETY: a partner's slot is an `Option<T>`, and ours until we wake it.
        let slot_of = |slot: NonNull<()>| unsafe { slot.cast::<Option<T>>().as_mut() };
        match direction {
            _ if queues.takes_turns => Attempt::TakesTurns,
            Direction::Send if queues.closed => Attempt::Over(None),
            Direction::Send => {
                if let Some(receiver) = queues.receivers.pop() {
                    *slot_of(receiver.slot) = slot.take();
                    return Attempt::Over(Some(receiver.wakeup));
                }
                if buffer.len() == self.capacity {
                    return Attempt::WouldBlock;
                }
                slot.take()
                    .into_iter()
                    .for_each(|value| buffer.push_back(value));
                self.core.end_dry();
                Attempt::Over(None)
            }
            Direction::Recv => {
                *slot = buffer.pop_front();
                if let Some(sender) = queues.senders.pop() {
                    match slot_of(sender.slot).take() {
                        Some(value) if slot.is_some() => buffer.push_back(value),
                        value => *slot = value,
                    }
                    return Attempt::Over(Some(sender.wakeup));
                }
                if slot.is_some() || queues.closed {
                    return Attempt::Over(None);
                }
                self.core.dry.store(true, Relaxed);
                Attempt::WouldBlock
            }
        }
    }

    /// Does the operation if it need not wait. Else it returns with the lock held, unless futures
    /// wait and nothing was tried.
    #[inline(always)]
    fn operate(
        &self,
        direction: Direction,
        slot: &mut Option<T>,
    ) -> Result<(), Option<Guard<'_, Queues>>> {
        let mut queues = self.core.queues.lock();
        // SAFETY: they are our queues, and each caller prepares the slot for its direction.
        let partner = match unsafe { self.attempt(&mut queues, direction, slot) } {
            Attempt::Over(partner) => partner,
            Attempt::WouldBlock => return Err(Some(queues)),
            Attempt::TakesTurns => return Err(None),
        };
        drop(queues);
        partner.into_iter().for_each(Wakeup::wake);
        Ok(())
    }

    /// Does the operation if it need not wait, and returns whether it is over.
    #[inline(always)]
    pub(super) fn operate_as(
        &self,
        party: Party<'_>,
        direction: Direction,
        slot: &mut Option<T>,
    ) -> bool {
        match self.operate(direction, slot) {
            Ok(()) => true,
            Err(Some(_queues)) => false,
            Err(None) => self.operate_in_turn(party, direction, slot, Woken::wake),
        }
    }

    #[cold]
    #[inline(never)]
    fn operate_in_turn(
        &self,
        party: Party<'_>,
        direction: Direction,
        slot: &mut Option<T>,
        wake: fn(Woken),
    ) -> bool {
        let (mut queues, mut woken) = (self.core.queues.lock(), Woken::default());
        // SAFETY: they are our queues, and each caller prepares the slot for its direction.
        let over = unsafe { self.attempt_in_turn(&mut queues, direction, slot, party, &mut woken) };
        drop(queues);
        wake(woken);
        over
    }

    /// Does the operation, or queues for it and returns with the lock held.
    ///
    /// # Safety
    /// If it returns the guard, the caller must park with `wait` and release the lock afterwards.
    #[inline]
    unsafe fn operate_or_enlist<const SEND: bool>(
        &self,
        node: &Node,
        wait: &Wait,
        site: Site,
    ) -> Option<Guard<'_, Queues>> {
        let direction = if SEND {
            Direction::Send
        } else {
            Direction::Recv
        };
        if !SEND {
            sched::checkpoint_at(Call::Receive, site);
        } else if sched::any_requested() {
            // SAFETY: `operate_or_wait` made the node from an `Option<T>`.
            checkpoint_before_send(unsafe { node.slot.cast::<Option<T>>().as_ref() }, site);
        }
        // SAFETY: `operate_or_wait` made the node from an `Option<T>`.
        let slot = unsafe { node.slot.cast().as_mut() };
        let Some(mut queues) = self.operate(direction, slot).err()? else {
            // SAFETY: `operate_or_wait` made the wait from its handle to this channel.
            unsafe { select::wait_in_turn(wait, direction, slot, site) };
            return None;
        };
        // SAFETY: the caller stays parked until a partner has taken the node and woken it.
        unsafe { self.core.enlist(&mut queues, direction, node, wait) };
        Some(queues)
    }

    /// The switch is inlined into the user's function, and the rest need not be: see
    /// [`sched::park`].
    #[inline(always)]
    fn operate_or_wait<const SEND: bool>(&self, via: Handle, slot: &mut Option<T>, site: Site) {
        let (node, wait) = (Node::new(slot), Wait::single(via));
        let reason = if SEND {
            WaitReason::ChanSend
        } else {
            WaitReason::ChanReceive
        };
        // SAFETY: we park if we were queued. The token is out of a partner's reach until the guard
        // is dropped, as the last act.
        unsafe {
            if let Some(queues) = self.operate_or_enlist::<SEND>(&node, &wait, site) {
                wait.park(reason, site, move || drop(queues));
            }
        }
    }

    #[inline(always)]
    #[track_caller]
    pub(super) fn send(&self, via: Handle, value: T) {
        let mut slot = Some(value);
        self.operate_or_wait::<true>(via, &mut slot, Location::caller());
        if slot.is_some() {
            drop(slot);
            send_on_closed();
        }
    }

    #[inline(always)]
    pub(super) fn recv(&self, via: Handle, site: Site) -> Option<T> {
        let mut slot = None;
        self.operate_or_wait::<false>(via, &mut slot, site);
        slot
    }

    #[track_caller]
    pub(super) fn try_send(&self, value: T) -> Result<(), TrySendError<T>> {
        let mut slot = Some(value);
        if sched::any_requested() {
            note_transfer(&slot);
            sched::switch_point();
        }
        let over = self.operate_as(Party::Trying, Direction::Send, &mut slot);
        match slot {
            None => Ok(()),
            Some(value) if !over => Err(TrySendError::Full(value)),
            Some(value) => {
                drop(value);
                send_on_closed()
            }
        }
    }

    /// Sends a value if that needs no waiting. Returns false if the channel is closed.
    pub(super) fn offer(&self, value: T) -> bool {
        let mut slot = Some(value);
        let over = match self.operate(Direction::Send, &mut slot) {
            Ok(()) => true,
            Err(Some(_queues)) => false,
            Err(None) => {
                self.operate_in_turn(Party::Trying, Direction::Send, &mut slot, Woken::wake_soon)
            }
        };
        !over || slot.is_none()
    }

    #[inline]
    #[track_caller]
    pub(super) fn try_recv(&self) -> Result<T, TryRecvError> {
        sched::switch_point();
        let mut slot = None;
        if self.core.is_dry() || !self.operate_as(Party::Trying, Direction::Recv, &mut slot) {
            return Err(TryRecvError::Empty);
        }
        slot.ok_or(TryRecvError::Closed)
    }

    #[track_caller]
    pub(super) fn close(&self) {
        sched::switch_point();
        let mut queues = self.core.queues.lock();
        if std::mem::replace(&mut queues.closed, true) {
            drop(queues);
            panic!("close of closed channel");
        }
        self.core.end_dry();
        if queues.takes_turns {
            let mut woken = Woken::default();
            // SAFETY: they are our queues.
            unsafe { self.settle(&mut queues, &mut woken) };
            drop(queues);
            return woken.wake();
        }
        let next_waiter = || queues.receivers.pop().or_else(|| queues.senders.pop());
        let waiters: Vec<_> = std::iter::from_fn(next_waiter).collect();
        drop(queues);
        // The one that is woken last runs first.
        waiters
            .into_iter()
            .rev()
            .for_each(|waiter| waiter.wakeup.wake());
    }

    pub(super) fn len(&self) -> usize {
        let _queues = self.core.queues.lock();
        // SAFETY: the lock is held.
        unsafe { &*self.buffer.get() }.len().min(self.capacity)
    }
}

#[cold]
#[inline(never)]
fn checkpoint_before_send<T>(slot: &Option<T>, site: Site) {
    note_transfer(slot);
    sched::checkpoint_at(Call::Other, site);
}

#[cold]
#[track_caller]
pub(super) fn send_on_closed() -> ! {
    panic!("send on closed channel")
}

#[cold]
#[track_caller]
fn capacity_out_of_range(capacity: usize, value_size: usize) -> ! {
    panic!(
        "makechan: size out of range: a channel capacity of {capacity} values of {value_size} \
         bytes is too large to allocate. The whole buffer is made at once, so choose a smaller \
         capacity"
    )
}
