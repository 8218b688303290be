//! A goroutine: Go's G.
//!
//! A [`Goroutine`] is one record with the goroutine's identity, its closure and later its result.
//! Three kinds of handle count as references to it, and the last one returns it to the [`arena`].
//!
//! | Handle | Who has it | May touch |
//! | --- | --- | --- |
//! | [`Runnable`] | A run queue, a wait node or the thread running it | [`Context`]; the payload until the goroutine ends |
//! | [`JoinRef`] | The `JoinHandle` | The joiner slot while `AWAITED` is clear; the payload once `FINISHED` is set |
//! | [`GoroutineRef`] | Whoever walks the arena | The atomic fields and the name |

mod abandon;
pub(crate) mod arena;
mod context;
mod hold;
mod join;
pub(crate) mod marks;
mod parked;
mod payload;
mod status;
pub(crate) mod trim;

use std::any::Any;
use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::panic::Location;
use std::ptr::{self, NonNull};

use gopark_trace::{Function, Site};

use super::{Scheduler, machine, preempt};
use crate::ground::clock::Nanos;
use crate::ground::extensions::Extensions;
use crate::ground::shim::{AtomicPtr, AtomicU8, AtomicU32, AtomicU64, Ordering::*};
use crate::ground::stack::StackSize;
use crate::ground::sys::words;
use context::Context;
use marks::{Mark, Marks, ScopedSpawns};

pub use abandon::on_abandon;
pub(crate) use context::{Commit, Entry, Home, PendingSwitch, Switch};
pub(crate) use join::{JoinRef, Joiner};
pub(crate) use parked::{Park, ParkStamp};
pub(crate) use payload::Payload;
pub(crate) use status::Status;

/// The result is in the payload.
const FINISHED: u32 = 1;
/// The runtime shut down before the goroutine finished.
const ABANDONED: u32 = 2;
/// The `JoinRef` is gone, so the goroutine disposes of its own result.
const DETACHED: u32 = 4;
/// The joiner slot is full, and belongs to whoever ends the goroutine.
const AWAITED: u32 = 8;
/// One reference. The count takes the remaining bits.
const REFERENCE: u32 = 16;

/// All zeros is a free record. What a switch touches comes first.
#[repr(C, align(64))]
pub(crate) struct Goroutine {
    state: AtomicU32,
    status: AtomicU8,
    /// Who keeps the goroutine off its stack, and what they have done to that. See [`hold`].
    hold: AtomicU8,
    pub(crate) marks: Marks,
    runtime: AtomicPtr<Scheduler>,
    /// A dump may put a [`ParkStamp`] in its top bits.
    wait_site: AtomicPtr<Location<'static>>,
    waiting_since: AtomicU64,
    context: UnsafeCell<MaybeUninit<Context>>,
    entry: AtomicPtr<Entry>,
    extras: AtomicPtr<Extras>,
    serial: AtomicU64,
    spawn_site: AtomicPtr<Location<'static>>,
    joiner: UnsafeCell<MaybeUninit<Joiner>>,
    payload: Payload,
}

/// What most goroutines do without.
#[derive(Default)]
pub(crate) struct Extras {
    pub(crate) name: Option<String>,
    pub(crate) stack_size: Option<StackSize>,
    /// Only for the goroutine itself, and the thread that runs it. Any thread may drop them.
    pub(crate) extensions: Extensions<dyn Any>,
}

/// Everything about a new goroutine but its closure.
pub(crate) struct Params<'a> {
    pub(crate) runtime: &'a Scheduler,
    pub(crate) serial: u64,
    pub(crate) site: Site,
    pub(crate) extras: Option<Box<Extras>>,
    pub(crate) entry: &'static Entry,
}

impl Goroutine {
    /// The goroutine's number within its runtime.
    pub(crate) fn serial(&self) -> u64 {
        self.serial.load(Relaxed)
    }

    pub(crate) fn status(&self) -> Status {
        Status::decode(self.status.load(Acquire))
    }

    #[inline]
    fn set_status(&self, status: Status) {
        self.status.store(status.encode(), Release);
    }

    pub(crate) fn awaits_thread(&self) -> bool {
        self.marks.has(Mark::AwaitsThread)
    }

    pub(super) fn set_awaits_thread(&self, awaits: bool) {
        if awaits {
            self.marks.set(Mark::AwaitsThread);
        } else {
            self.marks.clear(Mark::AwaitsThread);
        }
    }

    /// Whether its runtime was dropped before it finished.
    pub(crate) fn was_abandoned(&self) -> bool {
        self.state.load(Relaxed) & ABANDONED != 0
    }

    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    /// Whether the payload has this word in it. A small closure stays there after it has been
    /// taken, and so does a result.
    pub(crate) fn payload_has(&self, word: usize) -> bool {
        let start = ptr::from_ref(&self.payload).expose_provenance();
        // SAFETY: it is in the record.
        unsafe { words::find(start..start + size_of::<Payload>(), word..=word) }.count() > 0
    }

    /// Starting overwrites the head of the closure, so this copies that to the payload's unused end.
    ///
    /// # Safety
    /// The caller must have the payload to itself, and have just put `size` bytes in it.
    #[inline]
    unsafe fn keep_captures(&self, size: usize) {
        const HEAD: usize = size_of::<abandon::Started>();
        const END: usize = size_of::<Payload>() - HEAD;
        if size <= END {
            let payload = ptr::from_ref(&self.payload).cast::<u8>().cast_mut();
            // SAFETY: the payload is a cell, both ranges are in it, and the closure ends before `END`.
            unsafe { ptr::copy(payload, payload.add(END), size.min(HEAD)) };
        }
    }

    pub(crate) fn spawn_site(&self) -> Site {
        // SAFETY: a record with a reference was given a `Site` at its birth.
        unsafe { &*self.spawn_site.load(Relaxed) }
    }

    #[inline]
    fn entry(&self) -> &'static Entry {
        // SAFETY: a record with a reference was given one at its birth.
        unsafe { &*self.entry.load(Relaxed) }
    }

    /// The function that it was spawned to run.
    pub(crate) fn function(&self) -> Function {
        Function::new(self.entry().type_name)
    }

    /// Where it last parked or yielded.
    pub(crate) fn wait_site(&self) -> Option<Site> {
        // SAFETY: but for the stamp, the field holds null or a `Site`.
        unsafe { ParkStamp::strip(self.wait_site.load(Relaxed)).as_ref() }
    }

    /// When it last parked, by the monitor's coarse clock.
    pub(crate) fn waiting_since(&self) -> Nanos {
        Nanos::from_bits(self.waiting_since.load(Relaxed))
    }

    #[inline]
    pub(crate) fn belongs_to(&self, runtime: &Scheduler) -> bool {
        ptr::eq(self.runtime.load(Relaxed), runtime)
    }

    #[inline]
    pub(crate) fn extras(&self) -> Option<&Extras> {
        // SAFETY: extras are freed only with the record's last reference.
        unsafe { self.extras.load(Acquire).as_ref() }
    }

    /// For the running goroutine alone.
    pub(crate) fn extras_or_default(&self) -> &Extras {
        self.extras().unwrap_or_else(|| {
            let extras = Box::into_raw(Box::default());
            self.extras.store(extras, Release);
            // SAFETY: as in `extras`.
            unsafe { &*extras }
        })
    }

    /// For the goroutine itself, and the thread that runs it.
    #[inline]
    pub(crate) fn extension<T: Any>(&self) -> Option<&T> {
        self.extras()?.extensions.get()
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.extras()?.name.as_deref()
    }

    #[inline]
    pub(crate) fn stack_size(&self, default: StackSize) -> StackSize {
        self.extras()
            .and_then(|extras| extras.stack_size)
            .unwrap_or(default)
    }

    /// Names the goroutine in a message. It neither locks nor allocates.
    pub(crate) fn describe(&self) -> impl std::fmt::Display {
        std::fmt::from_fn(move |f| {
            write!(f, "goroutine {}", self.serial())?;
            if let Some(name) = self.name() {
                write!(f, " {name:?}")?;
            }
            write!(f, " (spawned at {})", self.spawn_site())
        })
    }
}

/// One counted reference. It has no `Drop`: an abandoned goroutine keeps its record for good.
struct Reference(NonNull<Goroutine>);

// SAFETY: the table at the top of this file gives each non-atomic field one user at a time, and
// spawning requires the closure and the result to be `Send`. Moving a started goroutine's stack
// to another thread is what the user agreed to in building a runtime.
unsafe impl Send for Reference {}
// SAFETY: as above.
unsafe impl Sync for Reference {}

impl Deref for Reference {
    type Target = Goroutine;

    #[inline]
    fn deref(&self) -> &Goroutine {
        // SAFETY: the arena keeps a record mapped until it is free.
        unsafe { self.0.as_ref() }
    }
}

impl Reference {
    /// Returns the record if this was its last reference.
    #[inline]
    fn release(self) -> Option<arena::Free> {
        if self.state.fetch_sub(REFERENCE, AcqRel) >= 2 * REFERENCE {
            return None;
        }
        if let Some(extras) = NonNull::new(self.extras.load(Relaxed)) {
            // SAFETY: they came from a `Box`, and no reference is left to reach them.
            drop(unsafe { Box::from_raw(extras.as_ptr()) });
        }
        Some(arena::Free(self.0))
    }
}

/// The sole right to run a goroutine. If it is dropped, the goroutine never runs again.
pub(crate) struct Runnable(Reference);

impl Deref for Runnable {
    type Target = Goroutine;

    #[inline]
    fn deref(&self) -> &Goroutine {
        &self.0
    }
}

impl Runnable {
    /// Brings a free record to life. `params.entry` is to find `body` in the payload: the
    /// closure and its supervisor.
    #[inline]
    pub(crate) fn new<F: FnOnce() -> T, T, O>(
        free: arena::Free,
        params: Params<'_>,
        body: (F, O),
    ) -> (Self, JoinRef) {
        let record = Reference(free.0);
        record
            .marks
            .reset(params.entry.borrows, std::mem::needs_drop::<T>());
        if preempt::any_requested() {
            marks::note_transfer_of(&body.0, params.entry.borrows);
        }
        if params.entry.borrows {
            machine::with_goroutine(|parent| parent.map(|parent| parent.marks.set(Mark::Lends)));
        }
        record
            .runtime
            .store(ptr::from_ref(params.runtime).cast_mut(), Relaxed);
        record.serial.store(params.serial, Relaxed);
        record
            .spawn_site
            .store(ptr::from_ref(params.site).cast_mut(), Relaxed);
        record.wait_site.store(ptr::null_mut(), Relaxed);
        (record.entry).store(ptr::from_ref(params.entry).cast_mut(), Relaxed);
        record.extras.store(
            params.extras.map_or(ptr::null_mut(), Box::into_raw),
            Relaxed,
        );
        record.status.store(Status::New.encode(), Relaxed);
        // SAFETY: nobody else touches the cells of a free record.
        unsafe {
            (*record.context.get()).write(Context::new());
            record.payload.put(body);
            record.keep_captures(size_of::<(F, O)>());
        }
        // Pairs with `GoroutineRef::new`.
        record.state.store(2 * REFERENCE, Release);
        if params.entry.borrows
            && let Some(ScopedSpawns(count)) = params.runtime.extensions.get()
        {
            count.fetch_add(1, Release);
        }
        (Self(record), JoinRef::new(Reference(free.0)))
    }

    #[inline]
    pub(crate) fn runtime(&self) -> &Scheduler {
        // SAFETY: a runtime that ends with goroutines left is leaked.
        unsafe { &*self.runtime.load(Relaxed) }
    }

    /// Lets go of a goroutine that has ended.
    #[inline]
    pub(crate) fn release(self) -> Option<arena::Free> {
        self.set_status(Status::Ended);
        self.0.release()
    }

    #[inline]
    pub(crate) fn into_raw(self) -> NonNull<Goroutine> {
        self.0.0
    }

    /// # Safety
    /// `raw` must come from `into_raw`, and be used only once.
    #[inline]
    pub(crate) unsafe fn from_raw(raw: NonNull<Goroutine>) -> Self {
        Self(Reference(raw))
    }
}

/// Keeps someone else's record from being reused while it is looked at.
pub(crate) struct GoroutineRef(Reference);

impl GoroutineRef {
    /// `None` for a free record.
    pub(crate) fn new(record: &Goroutine) -> Option<Self> {
        let add = |state| (state >= REFERENCE).then(|| state + REFERENCE);
        record.state.fetch_update(Acquire, Relaxed, add).ok()?;
        Some(Self(Reference(NonNull::from(record))))
    }
}

impl Clone for GoroutineRef {
    fn clone(&self) -> Self {
        self.state.fetch_add(REFERENCE, Relaxed);
        Self(Reference(self.0.0))
    }
}

impl Deref for GoroutineRef {
    type Target = Goroutine;

    fn deref(&self) -> &Goroutine {
        &self.0
    }
}

impl Drop for GoroutineRef {
    fn drop(&mut self) {
        if let Some(free) = Reference(self.0.0).release() {
            arena::recycle(free);
        }
    }
}
