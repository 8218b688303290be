//! Where records live.
//!
//! Records come from chunks that the whole process shares, because a `JoinHandle` may outlive its
//! runtime. Spawning takes one from the P's own cache, and caches trade batches through a
//! lock-free queue. A dump finds goroutines by walking the chunks, so spawning need not list them.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::{Goroutine, GoroutineRef, Status, trim};
use crate::ground::shim::Lock;
use crate::ground::shim::deque::{Injector, Steal};
use crate::ground::sys::memory::Mapping;
use crate::ground::sys::process::{Inherited, PerProcess};
use crate::sched::{Scheduler, guards, machine};

pub(super) const CHUNK_RECORDS: usize = 512;
const BATCH_RECORDS: usize = 128;
/// This many spare batches are not worth giving back.
const RESERVE_BATCHES: usize = 64;

/// A forked child may yet free its parent's records, and then uses them again.
static CHUNKS: Inherited<Vec<Arc<Mapping>>> = Inherited::new(Vec::new());
static BATCHES: PerProcess<Injector<Vec<Free>>> = PerProcess::new(Injector::new);
static KEPT_BATCHES: AtomicUsize = AtomicUsize::new(0);
/// The cache of all threads that have no P.
static COMMON: PerProcess<Lock<FreeList>> = PerProcess::new(Lock::default);

/// A record with no reference.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Free(pub(super) NonNull<Goroutine>);

// SAFETY: a free record holds no value.
unsafe impl Send for Free {}

#[derive(Debug, Default)]
pub(crate) struct FreeList(Vec<Free>);

impl FreeList {
    #[inline]
    pub(crate) fn take(&mut self) -> Free {
        loop {
            if let Some(free) = self.0.pop() {
                return free;
            }
            self.refill();
        }
    }

    #[cold]
    fn refill(&mut self) {
        self.0 = take_batch().unwrap_or_else(new_chunk);
    }

    #[inline]
    pub(crate) fn put(&mut self, free: Free) {
        if self.0.len() >= 2 * BATCH_RECORDS {
            self.spill(BATCH_RECORDS);
        }
        self.0.push(free);
    }

    #[cold]
    fn spill(&mut self, count: usize) {
        if count > 0 {
            BATCHES.push(self.0.drain(..count).collect());
        }
    }

    pub(crate) fn flush(&mut self) {
        self.spill(self.0.len());
    }
}

fn take_batch() -> Option<Vec<Free>> {
    std::iter::repeat_with(|| BATCHES.steal())
        .find(|steal| !steal.is_retry())
        .and_then(Steal::success)
}

pub(super) fn chunks() -> Vec<Arc<Mapping>> {
    CHUNKS.with(|chunks| chunks.clone())
}

pub(super) fn record(chunk: &Mapping, index: usize) -> NonNull<Goroutine> {
    let record = NonNull::new(chunk.at(index * size_of::<Goroutine>()).cast());
    record.expect("the first page is never mapped")
}

fn records(chunk: &Mapping) -> impl DoubleEndedIterator<Item = NonNull<Goroutine>> {
    (0..CHUNK_RECORDS).map(|index| record(chunk, index))
}

fn new_chunk() -> Vec<Free> {
    let layout = std::alloc::Layout::new::<[Goroutine; CHUNK_RECORDS]>();
    let chunk = guards::with_room(|| Mapping::new(layout.size()))
        .unwrap_or_else(|_| std::alloc::handle_alloc_error(layout));
    chunk.populate();
    let free = records(&chunk).rev().map(Free).collect();
    let chunk = Arc::new(chunk);
    CHUNKS.with(|chunks| chunks.push(Arc::clone(&chunk)));
    trim::note_new_chunk(&chunk);
    free
}

/// A record for a thread that has no P.
pub(crate) fn take_common() -> Free {
    COMMON.lock().take()
}

/// Puts a record in the cache of the calling thread.
pub(crate) fn recycle(free: Free) {
    machine::with(
        |machine| match machine.and_then(|machine| machine.try_proc()) {
            Some(mut proc) => proc.free_list.put(free),
            None => COMMON.lock().put(free),
        },
    );
}

/// Calls `visit` with each goroutine of `runtime` that has not ended, in no particular order.
/// Goroutines come and go meanwhile.
pub(crate) fn for_each(runtime: &Scheduler, mut visit: impl FnMut(&GoroutineRef)) {
    for record in chunks().iter().flat_map(|chunk| records(chunk)) {
        // SAFETY: we keep the chunk mapped, and all zeros is a valid record.
        let record = unsafe { record.as_ref() };
        let wanted = || record.belongs_to(runtime) && record.status() != Status::Ended;
        // Asked again once pinned, as the record may have been reused in between.
        if wanted()
            && let Some(pinned) = GoroutineRef::new(record)
            && wanted()
        {
            visit(&pinned);
        }
    }
}

/// Calls `visit` with the records of all runtimes, free ones too, until it returns false or has had
/// them all. It begins at `hand`, and leaves that at the next.
pub(crate) fn go_round(hand: &AtomicUsize, mut visit: impl FnMut(&Goroutine) -> bool) {
    let mut position = hand.load(Relaxed);
    // The first chunk comes round twice, as we may begin within it.
    for _ in 0..=CHUNKS.with(|chunks| chunks.len()) {
        let chunk = CHUNKS.with(|chunks| {
            if position >= chunks.len() * CHUNK_RECORDS {
                position = 0;
            }
            chunks.get(position / CHUNK_RECORDS).cloned()
        });
        let Some(chunk) = chunk else { return };
        for index in position % CHUNK_RECORDS..CHUNK_RECORDS {
            position += 1;
            // SAFETY: we keep the chunk mapped, and all zeros is a valid record.
            if !visit(unsafe { record(&chunk, index).as_ref() }) {
                return hand.store(position, Relaxed);
            }
        }
    }
}

/// Whether a trim is worth trying. What the last one had to keep does not count.
pub(crate) fn has_surplus() -> bool {
    let batches = BATCHES.len();
    batches > KEPT_BATCHES.fetch_min(batches, Relaxed) + RESERVE_BATCHES
}

/// Unmaps every chunk that no goroutine and no P's cache has a record of.
pub(crate) fn trim() {
    COMMON.lock().flush();
    let mut free: Vec<Free> = (0..BATCHES.len())
        .map_while(|_| take_batch())
        .flatten()
        .collect();
    free.sort_unstable();

    let mut unused = Vec::new();
    for chunk in chunks() {
        let rank = |address| free.partition_point(|free| free.0.addr().get() < address);
        if rank(chunk.start() + chunk.len()) - rank(chunk.start()) == CHUNK_RECORDS {
            unused.push(chunk);
        }
    }
    unused.sort_unstable_by_key(|chunk| chunk.start());
    let is_unused = |address: usize| {
        let after = unused.partition_point(|chunk| chunk.start() <= address);
        unused[..after]
            .last()
            .is_some_and(|chunk| address < chunk.start() + chunk.len())
    };
    CHUNKS.with(|chunks| chunks.retain(|chunk| !is_unused(chunk.start())));
    free.retain(|free| !is_unused(free.0.addr().get()));
    while !free.is_empty() {
        BATCHES.push(free.split_off(free.len().saturating_sub(BATCH_RECORDS)));
    }
    KEPT_BATCHES.store(BATCHES.len(), Relaxed);
}
