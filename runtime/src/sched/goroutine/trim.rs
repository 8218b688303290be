//! Giving back the pages below the stack pointers of goroutines that stay parked.
//!
//! A [`Pass`] flags each goroutine that it finds parked, and resuming clears the flag. One that
//! still has it at the next pass is [held](super::hold) while its stack is trimmed.
//!
//! A pass looks only at records that have their bit in [`CHANGED`], and leaves that set until the
//! record is *settled*: flagged, and either trimmed or free. Whoever next runs on it finds the flag
//! and sets the bit again. So parking does nothing for this, resuming does something at most once
//! for each pass, and a goroutine that stays parked is looked at twice.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Weak};

use super::hold::Age;
use super::{Goroutine, arena};
use crate::ground::sys::memory::{self, Mapping, page_size};

const BITS: usize = u64::BITS as usize;
const WORDS: usize = 1024;
/// Code may keep data this far below its stack pointer: 128 bytes on x86-64, and 512 on POWER.
const RED_ZONE: usize = 512;

/// A bit for each record, by its address. Those that share one are merely looked at together.
static CHANGED: [AtomicU64; WORDS] = [const { AtomicU64::new(0) }; WORDS];

/// The word of [`CHANGED`] for the record at this address, and its bit in that word.
fn position(address: usize) -> (usize, u32) {
    let number = address / size_of::<Goroutine>();
    (number / BITS % WORDS, (number % BITS) as u32)
}

/// Has the next pass look at this record.
pub(super) fn note_change(goroutine: &Goroutine) {
    let (word, bit) = position(goroutine.address());
    // Pairs with `Pass::begin`, for the record's flags.
    CHANGED[word].fetch_or(1 << bit, Release);
}

/// For a chunk that the arena has listed. Its records have no flag yet.
pub(super) fn note_new_chunk(chunk: &Mapping) {
    let (first, _) = position(chunk.start());
    for word in first..=first + arena::CHUNK_RECORDS / BITS {
        CHANGED[word % WORDS].fetch_or(u64::MAX, Release);
    }
}

/// Some of the 64 records of a chunk from `first` on.
struct Batch {
    /// The last runtime may end in the middle of a pass, which must then keep nothing mapped.
    chunk: Weak<Mapping>,
    first: usize,
    members: u64,
}

/// One look at the records of all runtimes that have changed.
pub(crate) struct Pass {
    batches: Vec<Batch>,
    has_young: bool,
}

impl Pass {
    pub(crate) fn begin() -> Self {
        let take = |word: &AtomicU64| match word.load(Relaxed) {
            0 => 0,
            _ => word.swap(0, Acquire),
        };
        let changed: Vec<u64> = CHANGED.iter().map(take).collect();
        let mut batches = Vec::new();
        // Only now, so as to have every chunk whose bits were taken.
        for chunk in arena::chunks() {
            for first in (0..arena::CHUNK_RECORDS).step_by(BITS) {
                let (word, bit) = position(arena::record(&chunk, first).addr().get());
                let next = changed[(word + 1) % WORDS];
                let members = changed[word] >> bit | next.unbounded_shl(u64::BITS - bit);
                if members != 0 {
                    let chunk = Arc::downgrade(&chunk);
                    batches.push(Batch {
                        chunk,
                        first,
                        members,
                    });
                }
            }
        }
        Self {
            batches,
            has_young: false,
        }
    }

    /// Sees to a few records. Returns whether any are left.
    pub(crate) fn step(&mut self) -> bool {
        if let Some(batch) = self.batches.pop()
            && let Some(chunk) = batch.chunk.upgrade()
        {
            let members = (0..BITS).filter(|index| batch.members >> index & 1 != 0);
            let records = members.map(|index| arena::record(&chunk, batch.first + index));
            // SAFETY: we keep the chunk mapped, and all zeros is a valid record.
            self.has_young |= visit(records.map(|record| unsafe { record.as_ref() }));
        }
        !self.batches.is_empty()
    }

    /// Whether another pass would have something to do, even if no goroutine ran until then.
    pub(crate) fn needs_another(&self) -> bool {
        self.has_young
    }
}

/// Ages these records, and trims the stacks of the old ones. Returns whether any is young.
pub(crate) fn visit<'a>(records: impl IntoIterator<Item = &'a Goroutine>) -> bool {
    let (mut holds, mut pages, mut has_young) = (Vec::new(), Vec::new(), false);
    for goroutine in records {
        match goroutine.age() {
            Age::Settled => {}
            Age::Active => note_change(goroutine),
            Age::Young => {
                note_change(goroutine);
                has_young = true;
            }
            Age::Old(mut hold) => {
                // SAFETY: an old goroutine is parked.
                if let Some(unused) = unsafe { hold.begin_trim() } {
                    let end = (unused.end - RED_ZONE) / page_size() * page_size();
                    pages.extend((unused.start < end).then_some(unused.start..end));
                }
                holds.push(hold);
            }
        }
    }
    // SAFETY: no frame lies in those pages, and nothing runs on their stacks until the holds go.
    unsafe { memory::discard_all(&pages) };
    drop(holds);
    has_young
}
