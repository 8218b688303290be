//! Which channels a parked goroutine waits on, read from its stack.

use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{Ordering::Acquire, fence};

use super::Chan;
use super::queue::Wait;
use crate::sched::goroutine::Park;

/// A `&Chan<T>`, with `T` erased.
#[derive(Clone, Copy)]
pub(super) struct Handle(NonNull<Chan<()>>);

impl Handle {
    #[inline]
    pub(super) fn new<T>(chan: &Chan<T>) -> Self {
        Self(NonNull::from(chan).cast())
    }
}

/// One channel of a wait.
pub(crate) struct Operand {
    /// The word that each handle to the channel consists of.
    pub(crate) channel: usize,
    /// How many handles there are.
    pub(crate) handles: usize,
    /// The address of the one that the wait borrows.
    pub(crate) handle: usize,
}

/// For a goroutine that is parked in a send, a receive or a select.
pub(crate) fn operands(park: &Park<'_>) -> Option<Vec<Operand>> {
    // `Wait::park` leads its closure with the address of the `Wait`, which leads with the token.
    let wait = park.first_word_of_commit()?;
    if !park.has_token_at(wait) {
        return None;
    }
    let operand = |Handle(handle): Handle| {
        // SAFETY: the wait borrows the handle. A `Chan` is an `Arc`, whose counts lie in the same
        // place for every `Channel<T>`, as those have one alignment.
        let (chan, channel) = unsafe { (handle.as_ref(), handle.cast::<usize>().read()) };
        Operand {
            channel,
            handles: Arc::strong_count(&chan.0),
            handle: handle.addr().get(),
        }
    };
    // SAFETY: it is a `Wait` on the stack of a goroutine that stays parked.
    let handles = unsafe { Wait::handles(ptr::with_exposed_provenance(wait)) };
    let operands = handles.into_iter().map(operand).collect();
    // Pairs with the drop of a handle: if its owner woke a waiter first, that is seen afterwards.
    fence(Acquire);
    Some(operands)
}
