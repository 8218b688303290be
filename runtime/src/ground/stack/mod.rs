//! Goroutine stacks: cut from slabs, cached per P, and given back to the kernel when idle.

pub(crate) mod mappings;
mod pool;
mod slab;

use std::fmt;
use std::num::NonZeroUsize;

use super::sys::memory::page_size;

pub(crate) use pool::{StackPool, disarm_free_stacks};
pub(crate) use slab::{GuardKind, OutOfStacks};

/// A stack size that is in range and a whole number of pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StackSize(usize);

impl StackSize {
    pub(crate) const DEFAULT: Self = Self(256 << 10);
    pub(crate) const MAIN: Self = Self(8 << 20);
    /// Printing a panic's backtrace takes most of this.
    const MIN: usize = 64 << 10;
    const MAX: usize = 1 << 30;

    pub(crate) fn new(bytes: usize) -> Result<Self, BadStackSize> {
        if (Self::MIN..=Self::MAX).contains(&bytes) {
            Ok(Self(bytes.next_multiple_of(page_size())))
        } else {
            Err(BadStackSize(bytes))
        }
    }

    pub(crate) fn bytes(self) -> usize {
        self.0
    }
}

impl fmt::Display for StackSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} KiB", self.0 >> 10)
    }
}

#[derive(Debug)]
pub(crate) struct BadStackSize(usize);

impl fmt::Display for BadStackSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (bytes, min, max) = (self.0, StackSize::MIN, StackSize::MAX);
        let fault = if bytes < min { "small" } else { "large" };
        write!(
            f,
            "stack_size({bytes}) is too {fault}: choose a stack size from {min} bytes (64 KiB) \
             to {max} bytes (1 GiB)"
        )
    }
}

/// The sole right to use a stack. Dropping it loses the stack for good.
#[derive(Debug)]
pub(crate) struct Stack {
    top: NonZeroUsize,
    size: StackSize,
}

impl Stack {
    fn guard_page(&self) -> usize {
        self.top.get() - self.size.0 - page_size()
    }
}

// SAFETY: a slab gives each stack page-aligned bounds, and stays mapped for as long as the stack
// has not been given back. The page below is a guard whenever anything runs on the stack.
unsafe impl corosensei::stack::Stack for Stack {
    #[inline]
    fn base(&self) -> NonZeroUsize {
        self.top
    }

    fn limit(&self) -> NonZeroUsize {
        NonZeroUsize::new(self.guard_page()).expect("the first page is never mapped")
    }
}

/// A P's own stacks of the runtime's default size, the most recently used last.
///
/// Nobody can take their guards, and the P's thread may be blocked for good. So a cache that finds
/// guards [scarce](mappings::is_scarce) keeps no stacks.
#[derive(Debug, Default)]
pub(crate) struct StackCache {
    stacks: Vec<Stack>,
    capacity: usize,
}

impl StackCache {
    const BATCH: usize = 32;

    #[inline]
    pub(crate) fn take(&mut self, size: StackSize, pool: &StackPool) -> Option<Stack> {
        if size == pool.default_size() {
            self.stacks.pop()
        } else {
            None
        }
    }

    /// For when `take` has no stack.
    pub(crate) fn refill(
        &mut self,
        size: StackSize,
        pool: &StackPool,
    ) -> Result<Stack, OutOfStacks> {
        if size != pool.default_size() {
            return pool.take(size, 0, &mut self.stacks);
        }
        self.choose_capacity();
        pool.take(size, self.capacity / 2, &mut self.stacks)
    }

    #[inline]
    pub(crate) fn put(&mut self, stack: Stack, pool: &StackPool) {
        if stack.size == pool.default_size() && self.stacks.len() < self.capacity {
            self.stacks.push(stack);
        } else {
            self.spill(stack, pool);
        }
    }

    #[cold]
    fn spill(&mut self, stack: Stack, pool: &StackPool) {
        if stack.size != pool.default_size() {
            return pool.put([stack]);
        }
        self.choose_capacity();
        self.stacks.push(stack);
        if self.stacks.len() > self.capacity {
            pool.put(self.stacks.drain(..self.stacks.len() - self.capacity / 2));
        }
    }

    fn choose_capacity(&mut self) {
        self.capacity = if mappings::is_scarce() {
            0
        } else {
            2 * Self::BATCH
        };
    }

    pub(crate) fn flush(&mut self, pool: &StackPool) {
        pool.put(self.stacks.drain(..));
    }
}
