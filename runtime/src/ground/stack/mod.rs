//! Goroutine stacks: cut from slabs, cached per P, and given back to the kernel when idle.

mod pool;
mod slab;

use std::fmt;
use std::num::NonZeroUsize;

use super::sys::memory::page_size;

pub(crate) use pool::StackPool;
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

// SAFETY: a slab gives each stack page-aligned bounds and a guard page below, and stays mapped
// for as long as the stack has not been given back.
unsafe impl corosensei::stack::Stack for Stack {
    #[inline]
    fn base(&self) -> NonZeroUsize {
        self.top
    }

    fn limit(&self) -> NonZeroUsize {
        let guard = self.top.get() - self.size.0 - page_size();
        NonZeroUsize::new(guard).expect("the first page is never mapped")
    }
}

/// A P's own stacks of the runtime's default size, the most recently used last.
#[derive(Debug, Default)]
pub(crate) struct StackCache(Vec<Stack>);

impl StackCache {
    const BATCH: usize = 32;

    #[inline]
    pub(crate) fn take(&mut self, size: StackSize, pool: &StackPool) -> Result<Stack, OutOfStacks> {
        if size != pool.default_size() {
            return pool.take(size, 0, &mut self.0);
        }
        match self.0.pop() {
            Some(stack) => Ok(stack),
            None => pool.take(size, Self::BATCH, &mut self.0),
        }
    }

    #[inline]
    pub(crate) fn put(&mut self, stack: Stack, pool: &StackPool) {
        if stack.size != pool.default_size() {
            return pool.put([stack]);
        }
        if self.0.len() == 2 * Self::BATCH {
            pool.put(self.0.drain(..Self::BATCH));
        }
        self.0.push(stack);
    }

    pub(crate) fn flush(&mut self, pool: &StackPool) {
        pool.put(self.0.drain(..));
    }
}
