//! One mapping, cut into guarded stacks of one size.

use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io};

use super::{Stack, StackSize};
use crate::ground::sys;
use crate::ground::sys::memory::{self, Mapping};

/// How the page below each stack is made to fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GuardKind {
    /// `MADV_GUARD_INSTALL`, which costs no mapping.
    Marker,
    /// `mprotect`, which costs two mappings a stack.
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

    /// How many stacks the process can have with such guards.
    pub(crate) fn stack_limit(self) -> Option<usize> {
        // An eighth of the mappings is left to the allocator and to threads, which cannot fail
        // gracefully.
        static LIMIT: LazyLock<Option<usize>> =
            LazyLock::new(|| sys::mapping_limit().map(|mappings| (mappings - mappings / 8) / 2));
        match self {
            Self::Marker => None,
            Self::Protection => *LIMIT,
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
                "out of stacks: each takes two memory mappings here, and the process has reached \
                 its share of vm.max_map_count. Raise that limit with sysctl, run fewer \
                 goroutines at once, or use Linux 6.13 or later, where stacks take no mapping",
            ),
            Self::AddressSpace(size, error) => write!(
                f,
                "out of stacks: there is no address space for another stack of {size} ({error}). \
                 Raise the limit (RLIMIT_AS, `ulimit -v`; vm.overcommit_memory; after mlockall, \
                 `ulimit -l`), choose a smaller stack_size, or run fewer goroutines at once"
            ),
        }
    }
}

/// A share of the process's allowance of `mprotect` guards.
#[derive(Debug)]
struct Allowance(usize);

static PROTECTED_STACKS: AtomicUsize = AtomicUsize::new(0);

impl Allowance {
    fn claim(stacks: usize) -> Option<Self> {
        let total = PROTECTED_STACKS.fetch_add(stacks, Relaxed) + stacks;
        let limit = GuardKind::Protection.stack_limit();
        Some(Self(stacks)).filter(|_| limit.is_none_or(|limit| total <= limit))
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        PROTECTED_STACKS.fetch_sub(self.0, Relaxed);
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
    _allowance: Option<Allowance>,
}

impl Slab {
    /// The address space that one slab aims to span.
    pub(super) const SPAN: usize = 16 << 20;

    pub(super) fn new(size: StackSize, guards: GuardKind) -> Result<Self, OutOfStacks> {
        let wanted = (Self::SPAN / size.bytes()).clamp(1, u64::BITS as usize);
        let stride = size.bytes() + memory::page_size();
        let mut memory =
            map_stacks(wanted, stride).map_err(|error| OutOfStacks::AddressSpace(size, error))?;
        let count = memory.len() / stride;

        let offsets = (0..count).map(|index| index * stride);
        let mut allowance = None;
        // Markers can fail where they worked before, for one after `mlockall`.
        if guards == GuardKind::Protection || memory.mark_guards(offsets.clone()).is_err() {
            allowance = Some(Allowance::claim(count).ok_or(OutOfStacks::Mappings)?);
            for offset in offsets {
                memory
                    .protect_guard(offset)
                    .map_err(|_| OutOfStacks::Mappings)?;
            }
        }
        let all = u64::MAX >> (u64::BITS as usize - count);
        Ok(Self {
            memory,
            size,
            all,
            free: all,
            dirty: 0,
            _allowance: allowance,
        })
    }

    pub(super) fn start(&self) -> usize {
        self.memory.start()
    }

    fn stride(&self) -> usize {
        self.size.bytes() + memory::page_size()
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

    /// Gives the memory of the free stacks back to the kernel, one call for each run of them.
    pub(super) fn clean(&mut self) {
        while self.dirty != 0 {
            let first = self.dirty.trailing_zeros();
            let longest = if sys::DISCARD_KEEPS_GUARDS {
                u64::BITS
            } else {
                1
            };
            let end = first + (self.free >> first).trailing_ones().min(longest);
            self.dirty &= u64::MAX.unbounded_shl(end);
            let start = first as usize * self.stride() + memory::page_size();
            let offsets = start..end as usize * self.stride();
            // SAFETY: those stacks are all free, and the range starts above the first one's guard.
            unsafe { self.memory.discard(offsets) };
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
