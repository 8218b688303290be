//! Searching and changing memory that others may be writing.
//!
//! A parked goroutine's stack has bytes that were never written, bytes that a sanitizer has
//! poisoned, and values that it has lent to other threads. Rust may read none of those, so every
//! access here is assembly. To the processor an aligned word is read whole and has no bad values.

use std::ops::{Range, RangeInclusive};

pub(super) use arch::thread_pointer;

const SIZE: usize = size_of::<usize>();

/// A word of memory, as it was when it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Word {
    pub(crate) address: usize,
    pub(crate) value: usize,
}

/// The aligned words of `memory` that hold one of `values`, from the lowest address up.
///
/// # Safety
/// `memory` must stay mapped and readable while the result is used.
pub(crate) unsafe fn find(
    memory: Range<usize>,
    values: RangeInclusive<usize>,
) -> impl Iterator<Item = Word> {
    let (mut from, end) = (
        memory.start.next_multiple_of(SIZE),
        memory.end & !(SIZE - 1),
    );
    let (least, span) = (*values.start(), values.end().wrapping_sub(*values.start()));
    std::iter::from_fn(move || {
        // SAFETY: by the caller's promise.
        let (address, excess) = unsafe { arch::next(from, end, least, span) };
        from = address + SIZE;
        (address < end).then(|| Word {
            address,
            value: least.wrapping_add(excess),
        })
    })
}

impl Word {
    /// Stores `new`, unless someone has changed the word meanwhile.
    ///
    /// # Safety
    /// The word must be writable, and whoever owns it must be content with either value.
    pub(crate) unsafe fn replace(self, new: usize) {
        // SAFETY: by the caller's promise.
        unsafe { arch::compare_exchange(self.address, self.value, new) }
    }
}

#[cfg(target_arch = "x86_64")]
mod arch {
    use std::arch::asm;

    /// Only where the system keeps it in `fs`, as ELF's do.
    pub(crate) fn thread_pointer() -> usize {
        let pointer;
        // SAFETY: the first word of a thread's control block is its own address.
        unsafe { asm!("mov {}, fs:[0]", out(reg) pointer, options(nostack, readonly)) };
        pointer
    }

    /// The first address from `at` whose word is at most `span` above `least`, and by how much.
    /// If there is none, the address is no less than `end`.
    pub(super) unsafe fn next(
        mut at: usize,
        end: usize,
        least: usize,
        span: usize,
    ) -> (usize, usize) {
        let excess;
        // SAFETY: it reads only below `end`.
        unsafe {
            asm!(
                "sub {at}, 8",
                "2: add {at}, 8",
                "cmp {at}, {end}",
                "jae 3f",
                "mov {excess}, [{at}]",
                "sub {excess}, {least}",
                "cmp {excess}, {span}",
                "ja 2b",
                "3:",
                at = inout(reg) at, excess = out(reg) excess,
                end = in(reg) end, least = in(reg) least, span = in(reg) span,
                options(nostack, readonly),
            );
        }
        (at, excess)
    }

    pub(super) unsafe fn compare_exchange(address: usize, old: usize, new: usize) {
        // SAFETY: the word is writable.
        unsafe {
            asm!(
                "lock cmpxchg [{}], {}",
                in(reg) address, in(reg) new, inout("rax") old => _,
                options(nostack),
            );
        }
    }
}

#[cfg(target_arch = "aarch64")]
mod arch {
    use std::arch::asm;

    pub(crate) fn thread_pointer() -> usize {
        let pointer;
        // SAFETY: it only reads a register.
        unsafe { asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nostack, nomem)) };
        pointer
    }

    pub(super) unsafe fn next(
        mut at: usize,
        end: usize,
        least: usize,
        span: usize,
    ) -> (usize, usize) {
        let excess;
        // SAFETY: it reads only below `end`.
        unsafe {
            asm!(
                "sub {at}, {at}, #8",
                "2: add {at}, {at}, #8",
                "cmp {at}, {end}",
                "b.hs 3f",
                "ldr {excess}, [{at}]",
                "sub {excess}, {excess}, {least}",
                "cmp {excess}, {span}",
                "b.hi 2b",
                "3:",
                at = inout(reg) at, excess = out(reg) excess,
                end = in(reg) end, least = in(reg) least, span = in(reg) span,
                options(nostack, readonly),
            );
        }
        (at, excess)
    }

    pub(super) unsafe fn compare_exchange(address: usize, old: usize, new: usize) {
        // SAFETY: the word is writable.
        unsafe {
            asm!(
                "2: ldxr {seen}, [{address}]",
                "cmp {seen}, {old}",
                "b.ne 3f",
                "stxr {seen:w}, {new}, [{address}]",
                "cbnz {seen:w}, 2b",
                "3: clrex",
                seen = out(reg) _,
                address = in(reg) address, old = in(reg) old, new = in(reg) new,
                options(nostack),
            );
        }
    }
}

/// Elsewhere nothing is ever found.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
mod arch {
    pub(crate) fn thread_pointer() -> usize {
        0
    }

    pub(super) unsafe fn next(_: usize, end: usize, _: usize, _: usize) -> (usize, usize) {
        (end, 0)
    }

    pub(super) unsafe fn compare_exchange(_: usize, _: usize, _: usize) {}
}
