//! One mapping, cut into guarded stacks of one size.

use std::num::NonZeroUsize;
use std::{fmt, io};

use super::{Stack, StackSize, mappings};
use crate::ground::sys;
use crate::ground::sys::memory::{self, Mapping};

/// How the page below each stack is made to fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GuardKind {
    /// `MADV_GUARD_INSTALL`, which costs no mapping.
    Marker,
    /// `mprotect`, which costs two [`mappings`] a stack, so a stack may be without.
    Protection,
}

impl GuardKind {
    pub(crate) fn best() -> Self {
        if sys::guard_markers_work() {
            Self::Marker
        } else {
            Self::Protection
        }
    }
}

/// Why a goroutine got no stack.
#[derive(Debug)]
pub(crate) enum OutOfStacks {
    Mappings,
    AddressSpace(StackSize, io::Error),
}

impl fmt::Display for OutOfStacks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mappings => f.write_str(
                "out of stacks: a stack's guard takes two memory mappings here, and the process \
                 has none left. Raise vm.max_map_count with sysctl, or use Linux 6.13 or later, \
                 where guards take no mapping",
            ),
            Self::AddressSpace(size, error) => write!(
                f,
                "out of stacks: there is no address space for another stack of {size} ({error}). \
                 Raise the limit (RLIMIT_AS, `ulimit -v`; vm.overcommit_memory; vm.max_map_count; \
                 after mlockall, `ulimit -l`), choose a smaller stack_size, or run fewer \
                 goroutines at once"
            ),
        }
    }
}

/// Stack `i` has bit `i` in each mask.
#[derive(Debug)]
pub(super) struct Slab {
    memory: Mapping,
    size: StackSize,
    all: u64,
    free: u64,
    /// Free, and still holding memory.
    dirty: u64,
    /// With `Protection`, a stack gets its guard after it has left the slab.
    guards: GuardKind,
}

impl Slab {
    /// The address space that one slab aims to span.
    pub(super) const SPAN: usize = 16 << 20;

    pub(super) fn new(size: StackSize, mut guards: GuardKind) -> Result<Self, OutOfStacks> {
        let wanted = (Self::SPAN / size.bytes()).clamp(1, u64::BITS as usize);
        let stride = size.bytes() + memory::page_size();
        let mut memory =
            map_stacks(wanted, stride).map_err(|error| OutOfStacks::AddressSpace(size, error))?;
        let count = memory.len() / stride;

        let offsets = (0..count).map(|index| index * stride);
        // Markers can fail where they worked before, for one after `mlockall`.
        if guards == GuardKind::Protection || memory.mark_guards(offsets).is_err() {
            guards = GuardKind::Protection;
            // Linux merges the pieces of a mapping only if they share a record of its anonymous
            // pages, which the first write makes. This page is the first to be used anyway.
            // SAFETY: nothing is using the slab yet.
            unsafe { memory.at(stride - 1).cast::<u8>().write_volatile(0) };
            mappings::add_slab();
        }
        let all = u64::MAX >> (u64::BITS as usize - count);
        Ok(Self {
            memory,
            size,
            all,
            free: all,
            dirty: 0,
            guards,
        })
    }

    pub(super) fn start(&self) -> usize {
        self.memory.start()
    }

    fn stride(&self) -> usize {
        self.size.bytes() + memory::page_size()
    }

    pub(super) fn guards(&self) -> GuardKind {
        self.guards
    }

    pub(super) fn is_unused(&self) -> bool {
        self.free == self.all
    }

    pub(super) fn is_used_up(&self) -> bool {
        self.free == 0
    }

    pub(super) fn take(&mut self) -> Option<Stack> {
        let index = std::num::NonZero::new(self.free)?.trailing_zeros();
        self.free &= !(1 << index);
        self.dirty &= !(1 << index);
        Some(Stack {
            top: NonZeroUsize::new(self.start() + (index as usize + 1) * self.stride())?,
            size: self.size,
        })
    }

    pub(super) fn put(&mut self, stack: Stack) {
        let bit = 1 << ((stack.top.get() - self.start()) / self.stride() - 1);
        assert!(self.all & !self.free & bit != 0, "a stack of another slab");
        self.free |= bit;
        self.dirty |= bit;
    }

    /// Gives the memory and the mappings of the free stacks back, a run of them at a time.
    pub(super) fn clean(&mut self) {
        while self.dirty != 0 {
            let first = self.dirty.trailing_zeros();
            let end = first + (self.free >> first).trailing_ones();
            self.dirty &= u64::MAX.unbounded_shl(end);
            let offsets = first as usize * self.stride()..end as usize * self.stride();
            if self.guards == GuardKind::Protection {
                // SAFETY: those stacks are all free, and are armed when they next leave.
                unsafe {
                    mappings::disarm(self.start() + offsets.start..self.start() + offsets.end)
                };
            }
            // SAFETY: those stacks are all free.
            unsafe { self.memory.discard(offsets) };
        }
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        if self.guards == GuardKind::Protection {
            mappings::remove_slab(self.start()..self.start() + self.memory.len());
        }
    }
}

/// Maps `count` stacks, or fewer if there is no room for so many.
fn map_stacks(mut count: usize, stride: usize) -> io::Result<Mapping> {
    /// Under an address-space limit, up to this much is left for the allocator and for threads.
    const HEADROOM: usize = 128 << 20;

    let headroom = memory::address_space_limit().map(|limit| HEADROOM.min(limit / 8));
    loop {
        let len = count * stride;
        let has_room = headroom.map_or(Ok(()), |headroom| Mapping::new(len + headroom).map(drop));
        match has_room.and_then(|()| Mapping::new(len)) {
            Err(_) if count > 1 => count /= 2,
            result => return result,
        }
    }
}
