//! Choosing one case of a select.
//!
//! 1. Try the cases in a random order, one lock at a time. Most selects end here.
//! 2. Take every lock, in address order so that two selects cannot deadlock, and try again. If
//!    nothing is ready now, nothing was at one instant, which is what `default` means.
//! 3. Queue on every channel, and park. The first partner to claim the shared [`Wait`] wins.
//! 4. Leave the other queues.
//!
//! A channel on which futures wait is left to the second step. Their wakers are called once the
//! locks are released, which for a select that parks is the end of its commit step.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use gopark_trace::{Site, WaitReason};

use super::operand::{End, RecvOperand, SendOperand};
use crate::ground::shim::Guard;
use crate::sched::goroutine::marks::note_transfer;
use crate::sched::last_calls::Call;
use crate::sched::{self, Wakeup};
use crate::services::chan::RecvHook;
use crate::services::chan::channel::{Attempt, Channel, Core, Direction, Queues, send_on_closed};
use crate::services::chan::operands::Handle;
use crate::services::chan::queue::{Node, Wait};
use crate::services::chan::task::Woken;
use crate::services::chan::turns::Party;

/// Whether a select waits when no case is ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It has no `default`.
    Wait,
    /// It has one.
    Poll,
}

/// One operation of a select, with the type of its values erased.
#[expect(missing_debug_implementations)]
pub struct Case<'a> {
    /// `None` for a case that is never ready.
    handle: Option<Handle>,
    direction: Direction,
    typed: &'static Typed,
    hook: Option<&'a dyn RecvHook>,
    node: Node,
    /// Of several cases on one channel, the first in lock order holds it.
    guard: Cell<Option<Guard<'a, Queues>>>,
    borrows: PhantomData<&'a mut ()>,
}

/// The steps that depend on `T`.
struct Typed {
    attempt: unsafe fn(&Case<'_>, NonNull<Core>, &mut Queues) -> Attempt,
    attempt_in_turn:
        unsafe fn(&Case<'_>, NonNull<Core>, &mut Queues, Party<'_>, &mut Woken) -> bool,
    wake_tasks: unsafe fn(NonNull<Core>, &mut Queues, &mut Woken),
    slot_is_full: unsafe fn(&Case<'_>) -> bool,
    note_transfer: unsafe fn(&Case<'_>),
}

impl<'a> Case<'a> {
    /// Receives into `slot`, which is emptied first.
    #[inline]
    pub fn recv<C: RecvOperand>(channel: &'a C, slot: &'a mut Option<C::Item>) -> Self {
        *slot = None;
        Self::new(channel.recv_end(), Direction::Recv, slot)
    }

    /// Sends what is in `slot`. With an empty one the case is never ready.
    #[inline]
    pub fn send<C: SendOperand>(channel: &'a C, slot: &'a mut Option<C::Item>) -> Self {
        let mut end = channel.send_end();
        end.chan = end.chan.filter(|_| slot.is_some());
        Self::new(end, Direction::Send, slot)
    }

    #[inline]
    fn new<T>(end: End<'a, T>, direction: Direction, slot: &'a mut Option<T>) -> Self {
        let typed = &const {
            Typed {
                // SAFETY: the pointers were made from these types just below, the caller holds
                // the channel's lock, and the slot is as `send` or `recv` left it.
                attempt: |case, channel, queues| unsafe {
                    let channel = channel.cast::<Channel<T>>().as_ref();
                    channel.attempt(queues, case.direction, case.node.slot.cast().as_mut())
                },
                // SAFETY: as above.
                attempt_in_turn: |case, channel, queues, party, woken| unsafe {
                    let channel = channel.cast::<Channel<T>>().as_ref();
                    let slot = case.node.slot.cast().as_mut();
                    channel.attempt_in_turn(queues, case.direction, slot, party, woken)
                },
                // SAFETY: as above.
                wake_tasks: |channel, queues, woken| unsafe {
                    (channel.cast::<Channel<T>>().as_ref()).wake_tasks(queues, woken);
                },
                slot_is_full: |case| {
                    // SAFETY: as above, and the node is not queued.
                    unsafe { case.node.slot.cast::<Option<T>>().as_ref() }.is_some()
                },
                note_transfer: |case| {
                    // SAFETY: as above.
                    note_transfer(unsafe { case.node.slot.cast::<Option<T>>().as_ref() });
                },
            }
        };
        Self {
            handle: end.chan.map(Handle::new),
            direction,
            typed,
            hook: end.hook.map(Arc::as_ref),
            node: Node::new(slot),
            guard: Cell::new(None),
            borrows: PhantomData,
        }
    }

    pub(in crate::services::chan) fn handle(&self) -> Option<Handle> {
        self.handle
    }

    /// The start of a `Channel<T>`.
    #[inline]
    fn channel(&self) -> Option<NonNull<Core>> {
        // SAFETY: the handle is borrowed for `'a`.
        self.handle.map(|handle| unsafe { handle.channel() })
    }

    #[inline]
    fn core(&self) -> Option<&'a Core> {
        // SAFETY: the channel is borrowed for `'a`.
        self.channel().map(|core| unsafe { core.as_ref() })
    }

    /// # Safety
    /// `queues` must be those of this case's channel, and no attempt may have been `Over`.
    #[inline]
    unsafe fn attempt(&self, queues: &mut Queues) -> Attempt {
        // SAFETY: by the caller's promise.
        let attempt = |channel| unsafe { (self.typed.attempt)(self, channel, queues) };
        self.channel().map_or(Attempt::WouldBlock, attempt)
    }

    /// # Safety
    /// As for `attempt`.
    #[cold]
    unsafe fn attempt_in_turn(
        &self,
        queues: &mut Queues,
        mode: Mode,
        woken: &mut Option<Box<Woken>>,
    ) -> bool {
        let party = match mode {
            Mode::Wait => Party::Parking,
            Mode::Poll => Party::Trying,
        };
        let woken = woken.get_or_insert_default();
        // SAFETY: by the caller's promise.
        self.channel().is_some_and(|channel| unsafe {
            (self.typed.attempt_in_turn)(self, channel, queues, party, woken)
        })
    }

    /// # Safety
    /// `queues` must be those of this case's channel.
    unsafe fn wake_tasks(&self, queues: &mut Queues, woken: &mut Woken) {
        if let Some(channel) = self.channel() {
            // SAFETY: by the caller's promise.
            unsafe { (self.typed.wake_tasks)(channel, queues, woken) };
        }
    }

    #[inline]
    fn attempt_alone(&self) -> Attempt {
        match self.core() {
            Some(core) if self.direction == Direction::Send || !core.is_dry() => {
                // SAFETY: they are its queues, and the select ends with the first `Over`.
                unsafe { self.attempt(&mut core.queues.lock()) }
            }
            _ => Attempt::WouldBlock,
        }
    }
}

/// Does the select, and returns the index of the case that took place. `scratch` is room for two
/// indices for each case.
#[track_caller]
pub(super) fn choose(cases: &mut [Case<'_>], scratch: &mut [u32], mode: Mode) -> Option<usize> {
    let (cases, site) = (&*cases, std::panic::Location::caller());
    if sched::preempt::any_requested() {
        checkpoint(cases, site);
    }
    let (poll_order, lock_order) = scratch.split_at_mut(cases.len());
    shuffle(poll_order);
    cases
        .iter()
        .filter_map(|case| case.hook)
        .for_each(RecvHook::before_recv);

    let attempt = |&index: &u32| match cases[index as usize].attempt_alone() {
        Attempt::Over(partner) => Some(Some((index as usize, partner))),
        Attempt::WouldBlock => None,
        Attempt::TakesTurns => Some(None),
    };
    let (chosen, partner) = match poll_order.iter().find_map(attempt) {
        Some(Some(over)) => over,
        None if mode == Mode::Poll && cases.len() <= 1 => return None,
        _ => choose_locked(
            cases,
            poll_order,
            lock_order,
            mode,
            WaitReason::Select,
            site,
        )?,
    };
    partner.into_iter().for_each(Wakeup::wake);

    let case = &cases[chosen];
    // SAFETY: the node is in no queue.
    if case.direction == Direction::Send && unsafe { (case.typed.slot_is_full)(case) } {
        send_on_closed();
    }
    case.hook.inspect(|hook| hook.after_recv());
    Some(chosen)
}

/// Does a send or a receive on a channel where futures wait, as a select of one case.
///
/// # Safety
/// `wait` must be that of a single operation on a live `Chan<T>`, and the slot fit for `direction`.
#[cold]
#[inline(never)]
pub(in crate::services::chan) unsafe fn wait_in_turn<T>(
    wait: &Wait,
    direction: Direction,
    slot: &mut Option<T>,
    site: Site,
) {
    let mut case = Case::new(End::plain(None), direction, slot);
    case.handle = wait.handle();
    let reason = match direction {
        Direction::Send => WaitReason::ChanSend,
        Direction::Recv => WaitReason::ChanReceive,
    };
    let over = choose_locked(&[case], &[0], &mut [0], Mode::Wait, reason, site);
    over.and_then(|(_, partner)| partner)
        .into_iter()
        .for_each(Wakeup::wake);
}

#[cold]
#[inline(never)]
fn checkpoint(cases: &[Case<'_>], site: Site) {
    let mut call = Call::Receive;
    for send in cases
        .iter()
        .filter(|case| case.direction == Direction::Send)
    {
        // SAFETY: the node is in no queue.
        unsafe { (send.typed.note_transfer)(send) };
        call = Call::Other;
    }
    sched::checkpoint_at(call, site);
}

/// Fills `order` with a uniform permutation of its indices.
#[inline]
fn shuffle(order: &mut [u32]) {
    // Each draw takes the high word of a product, and leaves the low word for the next. One random
    // number is thus good for several draws.
    let (mut bits, mut used) = (0, u64::MAX);
    for index in 1..order.len() {
        let choices = index as u64 + 1;
        used = used.saturating_mul(choices);
        if used > u64::from(u32::MAX) {
            (bits, used) = (sched::random(), choices);
        }
        let product = u128::from(bits) * u128::from(choices);
        bits = product as u64;
        order[index] = index as u32;
        order.swap(index, (product >> 64) as usize);
    }
}

#[inline(never)]
fn choose_locked(
    cases: &[Case<'_>],
    poll_order: &[u32],
    holders: &mut [u32],
    mode: Mode,
    reason: WaitReason,
    site: Site,
) -> Option<(usize, Option<Wakeup>)> {
    loop {
        let over = choose_once(cases, poll_order, holders, mode, reason, site);
        if over.is_some() || mode == Mode::Poll {
            return over;
        }
    }
}

/// Steps 2 to 4. For a select that waits, `None` means that it has to start again.
#[inline(always)]
fn choose_once(
    cases: &[Case<'_>],
    poll_order: &[u32],
    holders: &mut [u32],
    mode: Mode,
    reason: WaitReason,
    site: Site,
) -> Option<(usize, Option<Wakeup>)> {
    let holders = lock_all(cases, holders);
    let with_queues = |case: &Case<'_>, step: &mut dyn FnMut(&Core, &mut Queues)| {
        let at =
            holders.binary_search_by_key(&case.channel(), |&held| cases[held as usize].channel());
        let (Ok(at), Some(core)) = (at, case.core()) else {
            return;
        };
        let holder = &cases[holders[at] as usize].guard;
        let mut guard = holder.take().expect("the holder has the lock");
        step(core, &mut guard);
        holder.set(Some(guard));
    };
    let in_poll_order = || {
        poll_order
            .iter()
            .map(|&index| (index as usize, &cases[index as usize]))
    };

    let mut over = None;
    // Set if futures wait on any of the channels.
    let mut woken = None::<Box<Woken>>;
    for (index, case) in in_poll_order() {
        with_queues(case, &mut |_, queues| {
            // SAFETY: they are its queues, and the loop ends with the first that is over.
            over = unsafe {
                match case.attempt(queues) {
                    Attempt::Over(partner) => Some((index, partner)),
                    Attempt::WouldBlock => None,
                    Attempt::TakesTurns => {
                        (case.attempt_in_turn(queues, mode, &mut woken)).then_some((index, None))
                    }
                }
            };
        });
        if over.is_some() {
            break;
        }
    }
    if over.is_some() || mode == Mode::Poll {
        holders
            .iter()
            .for_each(|&held| drop(cases[held as usize].guard.take()));
        woken.into_iter().for_each(|woken| woken.wake());
        return over;
    }

    let wait = Wait::contested(cases);
    for (_, case) in in_poll_order() {
        // SAFETY: below, each node is removed or is the winner before we return.
        with_queues(case, &mut |core, queues| unsafe {
            core.enlist(queues, case.direction, &case.node, &wait)
        });
    }
    if let Some(woken) = &mut woken {
        for case in cases {
            // SAFETY: they are its queues.
            with_queues(case, &mut |_, queues| unsafe {
                case.wake_tasks(queues, woken)
            });
        }
    }
    let reason = if holders.is_empty() {
        WaitReason::SelectNoCases
    } else {
        reason
    };
    let (all, held) = (ptr::from_ref(cases), ptr::from_ref(holders));
    // SAFETY: we may be woken once the first lock is released, but cannot return before the last
    // is: we take each again below, except the winner's, which was released for us to be woken.
    // So the closure fetches each guard before it drops the one before.
    unsafe {
        wait.park(reason, site, move || {
            let mut last = None;
            for at in 0..held.len() {
                last = (*all)[(*held)[at] as usize].guard.take();
            }
            drop(last);
            woken.into_iter().for_each(|woken| woken.wake());
        });
    }

    let mut winner = None;
    for (index, case) in cases.iter().enumerate() {
        match case.core() {
            Some(_) if wait.is_won_by(&case.node) => winner = Some((index, None)),
            // SAFETY: that is the one queue that the node was put in.
            Some(core) => _ = unsafe { core.queues.lock().of(case.direction).remove(&case.node) },
            None => {}
        }
    }
    winner.filter(|_| !wait.restarts())
}

/// Locks each channel once, and returns the indices of the cases that hold the guards, in the
/// order of the channels' addresses.
fn lock_all<'o>(cases: &[Case<'_>], order: &'o mut [u32]) -> &'o [u32] {
    (0..)
        .zip(order.iter_mut())
        .for_each(|(index, place)| *place = index);
    order.sort_unstable_by_key(|&index| cases[index as usize].channel());
    let (mut held, mut last) = (0, None);
    for at in 0..order.len() {
        let case = &cases[order[at] as usize];
        if let Some(core) = case.core().filter(|_| case.channel() != last) {
            case.guard.set(Some(core.queues.lock()));
            order[held] = order[at];
            (held, last) = (held + 1, case.channel());
        }
    }
    &order[..held]
}
