//! Where a thread's thread-locals are, and which words refer to them.

use std::ops::{Range, RangeInclusive};
use std::ptr;

use super::process::Inherited;
use super::words::{self, Word};
use crate::ground::shim;

/// Something that each thread has at an address of its own, and that compiled code may remember.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    /// The block of the executable or of a library, by the loader's number for it.
    Block(usize),
    /// From the thread pointer to the executable's block, which code reaches by adding to it.
    ThreadPointer,
    /// Not in any block with musl, or on macOS.
    Errno,
    /// On ARM64 a library finds a thread-local by its distance from the thread pointer.
    Distances(usize),
}

/// One thread's thread-locals. It has no parts on a platform where they cannot be found.
#[derive(Debug, Default)]
pub(crate) struct ThreadLocals {
    /// Each includes its end, as a pointer may be one past the last byte.
    parts: Vec<(Part, RangeInclusive<usize>)>,
}

impl ThreadLocals {
    #[inline(never)]
    pub(crate) fn of_this_thread() -> Self {
        // A library's block is allocated when a thread first uses it.
        thread_local!(static OURS: u8 = const { 0 });
        let ours = std::hint::black_box(OURS.with(|byte| ptr::from_ref(byte).addr()));
        if let Some(address) = shim::modelled_thread_local() {
            let parts = vec![(Part::ThreadPointer, address..=address)];
            return Self { parts };
        }
        // A fork must not find the loader's lock held.
        let mut parts = Inherited::new(()).with(|()| super::loader::thread_local_blocks());
        let can_search = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));
        if !can_search || !parts.iter().any(|(_, block)| block.contains(&ours)) {
            return Self::default();
        }
        // SAFETY: the call has no preconditions.
        let errno = unsafe { super::errno_location() }.addr();
        parts.insert(0, (Part::Errno, errno..=errno));
        if cfg!(target_vendor = "apple") {
            return Self { parts };
        }

        let pointer = words::thread_pointer();
        let mut reach = pointer..=pointer;
        if cfg!(target_arch = "aarch64") {
            for (part, block) in parts.clone() {
                let Part::Block(module) = part else { continue };
                let [start, end] = [block.start(), block.end()].map(|at| at.wrapping_sub(pointer));
                if start <= end {
                    parts.push((Part::Distances(module), start..=end));
                }
                // Only the thread's control block and padding come before the first.
                if start <= super::memory::page_size() {
                    reach = pointer..=*block.start().max(reach.end());
                }
            }
        }
        parts.push((Part::ThreadPointer, reach));
        Self { parts }
    }

    /// The words of `memory` that refer to these thread-locals, each with the value that would
    /// refer to `other`'s.
    ///
    /// # Safety
    /// As for [`words::find`].
    pub(crate) unsafe fn references_in<'a>(
        &'a self,
        memory: Range<usize>,
        other: &'a Self,
    ) -> impl Iterator<Item = (Word, usize)> + 'a {
        // One pass over `memory` for all the parts. Few words get as far as a second look.
        let hull = self.moves_to(other).fold(None, |hull, (from, _)| {
            let (least, most) = hull.unwrap_or((usize::MAX, 0));
            Some((least.min(*from.start()), most.max(*from.end())))
        });
        let candidates = hull.into_iter().flat_map(move |(least, most)| {
            // SAFETY: by the caller's promise.
            unsafe { words::find(memory.clone(), least..=most) }
        });
        candidates.filter_map(|word| {
            let mut moves = self.moves_to(other);
            let (from, to) = moves.find(|(from, _)| from.contains(&word.value))?;
            Some((word, to + (word.value - from.start())))
        })
    }

    /// The parts that `other` has elsewhere, and where they start there.
    fn moves_to<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (&'a RangeInclusive<usize>, usize)> {
        self.parts.iter().filter_map(|(part, from)| {
            let (_, to) = other.parts.iter().find(|(theirs, _)| theirs == part)?;
            (from != to).then_some((from, *to.start()))
        })
    }

    /// The words of a block that lie within `bytes` of `address`.
    ///
    /// # Safety
    /// They must be the calling thread's.
    pub(crate) unsafe fn around(&self, address: usize, bytes: usize) -> Vec<Word> {
        let is_it = |(part, block): &&(Part, RangeInclusive<usize>)| {
            matches!(part, Part::Block(_)) && block.contains(&address)
        };
        let near = self.parts.iter().filter(is_it).flat_map(|(_, block)| {
            let start = (address - bytes).max(*block.start());
            let end = (address + size_of::<usize>() + bytes).min(*block.end());
            // SAFETY: a thread's blocks stay mapped while it lives.
            unsafe { words::find(start..end, 0..=usize::MAX) }
        });
        near.collect()
    }

    /// Replaces `found` with the thread-locals that hold one of `values`.
    ///
    /// # Safety
    /// They must be the calling thread's.
    pub(crate) unsafe fn collect(&self, values: RangeInclusive<usize>, found: &mut Vec<Word>) {
        found.clear();
        for (part, block) in &self.parts {
            if let Part::Block(_) = part {
                // SAFETY: a thread's blocks stay mapped while it lives.
                found.extend(unsafe { words::find(*block.start()..*block.end(), values.clone()) });
            }
        }
    }
}

/// Unoptimised, each use of a thread-local leaves its address in several dead frames. Those of the
/// next park would lie over them, and the goroutine could never change threads.
#[inline(always)]
pub(crate) fn wipe_dead_frames() {
    #[inline(never)]
    fn wipe() {
        std::hint::black_box(&mut [0_usize; 64]);
    }
    if cfg!(debug_assertions) && !shim::IS_MODEL {
        wipe();
    }
}
