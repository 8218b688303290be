//! Which channels a parked goroutine waits on, read from its stack.

use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{Ordering::Acquire, fence};

use super::Chan;
use super::channel::{Channel, Core};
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

    /// # Safety
    /// The handle must be alive.
    #[inline]
    unsafe fn arc<'a>(self) -> &'a Arc<Channel<()>> {
        // SAFETY: a `Chan` is an `Arc`, and every `Channel<T>` has one size and alignment.
        unsafe { &self.0.as_ref().0 }
    }

    /// The start of its `Channel<T>`.
    ///
    /// # Safety
    /// The handle must be alive.
    #[inline]
    pub(super) unsafe fn channel(self) -> NonNull<Core> {
        // SAFETY: by the caller's promise, and an `Arc` is never null.
        unsafe { NonNull::new_unchecked(Arc::as_ptr(self.arc()).cast_mut()).cast() }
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
    // SAFETY: the wait borrows the handle, which is one word.
    let operand = |handle: Handle| unsafe {
        Operand {
            channel: handle.0.cast::<usize>().read(),
            handles: Arc::strong_count(handle.arc()),
            handle: handle.0.addr().get(),
        }
    };
    // SAFETY: it is a `Wait` on the stack of a goroutine that stays parked.
    let handles = unsafe { Wait::handles(ptr::with_exposed_provenance(wait)) };
    let operands = handles.into_iter().map(operand).collect();
    // Pairs with the drop of a handle: if its owner woke a waiter first, that is seen afterwards.
    fence(Acquire);
    Some(operands)
}
