//! Switching between a thread's own stack and a goroutine's.

#[cfg(gopark_own_switch)]
mod x86_64;

use std::cell::{Cell, UnsafeCell};
use std::fmt::Display;
use std::mem::ManuallyDrop;
use std::ops::{Range, RangeInclusive};
use std::ptr::{self, NonNull};

use corosensei::CoroutineResult;
use gopark_trace::{Site, WaitReason, YieldCause};

use super::{Goroutine, GoroutineRef, Park, Runnable, Status};
use crate::ground::clock::Nanos;
use crate::ground::shim::{self, Ordering::*};
use crate::ground::stack::{Stack, StackSize};
use crate::ground::sys::memory::page_size;
use crate::ground::sys::words;
use crate::sched::{Mailbox, Scheduler, Wakeup};
#[cfg(gopark_own_switch)]
use x86_64::{Fiber, Yielder};

/// What goroutines with one type of closure have in common.
pub(crate) struct Entry {
    /// The whole life of a goroutine. Given an error, it fails the goroutine without running it.
    /// Only for the holder of the [`Runnable`], once.
    pub(crate) run: unsafe fn(&Goroutine, &Scheduler, Option<&dyn Display>),
    pub(crate) type_name: fn() -> &'static str,
    /// The closure may borrow from another goroutine's stack.
    pub(crate) borrows: bool,
}

/// What a goroutine asks of the scheduler as it leaves its stack.
pub(crate) enum Switch {
    Park(WaitReason, Commit),
    Yield(YieldCause),
}

/// A [`Switch`] that is still on its goroutine's stack. Copying one whole would stall on the narrow
/// stores that have only just made it.
pub(crate) struct PendingSwitch(NonNull<Switch>);

impl PendingSwitch {
    /// # Safety
    /// The goroutine must not have been queued or published since it suspended.
    #[inline(always)]
    pub(crate) unsafe fn get(&self) -> &Switch {
        // SAFETY: it is in the frame of `suspend`, which has not gone on.
        unsafe { self.0.as_ref() }
    }
}

/// A closure on a suspended goroutine's stack, to be run on the scheduler's.
#[derive(Clone, Copy)]
pub(crate) struct Commit {
    closure: *mut (),
    call: unsafe fn(*mut (), Wakeup),
}

impl Commit {
    /// # Safety
    /// `closure` must stay in place, unused, until `run` is called.
    #[inline]
    pub(crate) unsafe fn new<F: FnOnce(Wakeup)>(closure: &mut ManuallyDrop<F>) -> Self {
        // Moved off the goroutine's stack first: the goroutine may resume while it still runs.
        unsafe fn call<F: FnOnce(Wakeup)>(closure: *mut (), wakeup: Wakeup) {
            // SAFETY: `Commit::new` pairs this function with a pointer to an unused `F`.
            let closure = unsafe { closure.cast::<F>().read() };
            closure(wakeup);
        }
        Self {
            closure: ptr::from_mut(closure).cast(),
            call: call::<F>,
        }
    }

    /// # Safety
    /// Of all copies, only one may be run.
    #[inline]
    pub(crate) unsafe fn run(self, wakeup: Wakeup) {
        // SAFETY: by the promises made here and to `new`.
        unsafe { (self.call)(self.closure, wakeup) }
    }
}

/// A goroutine is resumed with this to run a closure and suspend again.
type Inspection = Option<NonNull<&'static mut dyn FnMut(&Switch)>>;
/// What a goroutine suspends with. `None` ends an inspection.
type Request = Option<NonNull<Switch>>;
#[cfg(not(gopark_own_switch))]
type Fiber = corosensei::Coroutine<Inspection, Request, (), Stack>;
#[cfg(not(gopark_own_switch))]
type Yielder = corosensei::Yielder<Inspection, Request>;

/// Where a suspended fiber's stack pointer is, if that is in `stack`.
///
/// corosensei does not tell. But whatever the order of its fields, two lie within the stack: that
/// one, and above it the one that the fiber started with. Our own fiber has only the first.
///
/// # Safety
/// `fiber` must be valid for reads.
unsafe fn saved_stack_pointer(
    fiber: *const Option<Fiber>,
    stack: RangeInclusive<usize>,
) -> Option<usize> {
    let fields = fiber.expose_provenance()..fiber.addr() + size_of::<Fiber>();
    // SAFETY: by the caller's promise.
    let mut pointers = unsafe { words::find(fields, stack) }.map(|word| word.value);
    let first = pointers.next()?;
    if cfg!(gopark_own_switch) {
        Some(first)
    } else {
        Some(first.min(pointers.next()?))
    }
}

/// Why a thread cannot simply run a goroutine.
pub(crate) enum Home {
    /// The goroutine is locked to this thread, which waits for it.
    Locked(NonNull<Mailbox>),
    /// It last ran on this thread.
    Last(NonNull<Mailbox>),
}

const LOCKED: usize = 1;

/// Never dropped, since corosensei would unwind a suspended goroutine.
#[repr(C)]
pub(super) struct Context {
    /// The thread that it last ran on, if any, with `LOCKED` set if it must go on there.
    home: Cell<*const Mailbox>,
    yielder: Cell<*const Yielder>,
    fiber: UnsafeCell<Option<Fiber>>,
}

impl Context {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            home: Cell::new(ptr::null()),
            yielder: Cell::new(ptr::null()),
            fiber: UnsafeCell::new(None),
        }
    }
}

impl Goroutine {
    /// # Safety
    /// The caller must hold the [`Runnable`], be that goroutine, or be inspecting it.
    #[inline]
    unsafe fn context(&self) -> &Context {
        // SAFETY: it was written at birth, and the caller is its one user.
        unsafe { (*self.context.get()).assume_init_ref() }
    }

    /// Switches to the scheduler, and returns when some thread resumes the goroutine.
    ///
    /// Always inlined: each frame that is returned through after a switch costs a mispredicted
    /// branch.
    ///
    /// # Safety
    /// The caller must be this goroutine, on its own stack.
    #[inline(always)]
    pub(crate) unsafe fn suspend(&self, switch: Switch, site: Site) {
        self.wait_site
            .store(ptr::from_ref(site).cast_mut(), Relaxed);
        // SAFETY: the caller is the goroutine, whose first act was to store its yielder.
        let yielder = unsafe { &*self.context().yielder.get() };
        let mut request = Some(NonNull::from(&switch));
        while let Some(mut inspection) = yielder.suspend(request) {
            // SAFETY: the inspector waits in `resume` until the next `suspend`.
            (unsafe { inspection.as_mut() })(&switch);
            request = None;
        }
    }

    /// Runs `f` on the thread's own stack.
    ///
    /// # Safety
    /// The caller must be this goroutine, on its own stack, and `f` must not suspend it.
    pub(crate) unsafe fn on_thread_stack<T>(&self, f: impl FnOnce() -> T + Send) -> T {
        // SAFETY: as in `suspend`.
        unsafe { &*self.context().yielder.get() }.on_parent_stack(f)
    }

    /// The addresses of the guard page below the stack.
    ///
    /// # Safety
    /// No other thread may be running the goroutine, or be able to start it.
    pub(crate) unsafe fn guard_page(&self, size: StackSize) -> Option<Range<usize>> {
        // SAFETY: by the caller's promise. The yielder is in the stack's top page.
        let yielder = unsafe { self.context() }.yielder.get();
        let bottom = yielder
            .addr()
            .next_multiple_of(page_size())
            .checked_sub(size.bytes())?;
        Some(bottom - page_size()..bottom)
    }

    /// The part of a suspended goroutine's stack that is in use, with the registers that the switch
    /// saved. `None` if it parked on some other stack. It needs a fence first, as resuming does.
    ///
    /// # Safety
    /// No other thread may be able to resume the goroutine.
    pub(crate) unsafe fn live_stack(&self, default_size: StackSize) -> Option<Range<usize>> {
        self.await_inspector();
        // SAFETY: by the caller's promise.
        unsafe { self.saved_stack(default_size) }
    }

    /// # Safety
    /// The goroutine must be suspended, and nobody else may resume or inspect it meanwhile.
    pub(super) unsafe fn saved_stack(&self, default_size: StackSize) -> Option<Range<usize>> {
        let size = self.stack_size(default_size);
        // SAFETY: by the caller's promise.
        let (guard, context) = unsafe { (self.guard_page(size)?, self.context()) };
        let top = guard.end + size.bytes();
        // SAFETY: it is in the record.
        let pointer = unsafe { saved_stack_pointer(context.fiber.get(), guard.end + 1..=top - 1) };
        Some(pointer?..top)
    }

    /// The address of the mailbox of the thread that runs it, or last did. It may be stale at once.
    pub(crate) fn home_address(&self) -> usize {
        let home = self.context.get().expose_provenance() + std::mem::offset_of!(Context, home);
        // SAFETY: it is in the record.
        let mut word = unsafe { words::find(home..home + size_of::<usize>(), 0..=usize::MAX) };
        word.next().map_or(0, |word| word.value & !LOCKED)
    }
}

impl Runnable {
    #[inline]
    fn own_context(&self) -> &Context {
        // SAFETY: `self` is the `Runnable`.
        unsafe { self.context() }
    }

    #[inline]
    pub(crate) fn is_new(&self) -> bool {
        self.status.load(Relaxed) == Status::New.encode()
    }

    /// Readies a new goroutine to be resumed.
    #[inline]
    pub(crate) fn attach(&mut self, stack: Stack) {
        let record = self.0.0;
        let fiber = Fiber::with_stack(stack, move |yielder, _| {
            // SAFETY: this is the goroutine, and its resumer keeps the record and the runtime alive.
            unsafe {
                let record = record.as_ref();
                record.context().yielder.set(yielder);
                (record.entry().run)(record, &*record.runtime.load(Relaxed), None);
            }
        });
        // SAFETY: a new goroutine is neither running nor inspected.
        unsafe { self.own_context().fiber.get().write(Some(fiber)) };
    }

    /// Ends a new goroutine that cannot have a stack or a thread.
    #[cold]
    pub(crate) fn fail(&mut self, error: &dyn Display) {
        // No panic hook tells of this failure, and whoever joins may only resume it.
        crate::ground::warn(format_args!("{} cannot start: {error}", self.describe()));
        // SAFETY: `self` is the `Runnable`, and it has not been entered.
        unsafe { (self.entry().run)(self, self.runtime(), Some(error)) }
    }

    /// Runs the goroutine until it suspends, or ends and leaves its stack.
    ///
    /// The caller must have [prepared](Runnable::needs_preparing) it.
    #[inline(always)]
    pub(crate) fn resume(&mut self) -> Result<PendingSwitch, Stack> {
        self.set_status(Status::Running);
        // SAFETY: `self` is the `Runnable`, no inspector is in, and the goroutine's own code
        // does not touch this field.
        let fiber = unsafe { &mut *self.own_context().fiber.get() };
        match fiber.as_mut().expect("a stack is attached").resume(None) {
            CoroutineResult::Yield(switch) => Ok(PendingSwitch(switch.expect("a switch"))),
            CoroutineResult::Return(()) => Err(fiber.take().expect("it just ran").into_stack()),
        }
    }

    #[inline]
    pub(crate) fn mark_waiting(&self, reason: WaitReason, now: Nanos) {
        self.waiting_since.store(now.to_bits(), Relaxed);
        self.set_status(Status::Waiting(reason));
    }

    #[inline]
    pub(crate) fn mark_woken(&self) {
        self.set_status(Status::Woken);
    }

    #[inline]
    pub(crate) fn mark_yielded(&self) {
        self.set_status(Status::Yielded);
    }

    /// Records the thread that is about to run it, or that is to run it next whatever happens.
    ///
    /// # Safety
    /// The mailbox must live until the goroutine has ended or has another home.
    #[inline]
    pub(crate) unsafe fn set_home(&self, home: Home) {
        self.own_context().home.set(match home {
            Home::Locked(mailbox) => mailbox.as_ptr().map_addr(|address| address | LOCKED),
            Home::Last(mailbox) => mailbox.as_ptr(),
        });
    }

    /// `None` if the thread of `mailbox` can simply run it.
    #[inline]
    pub(crate) fn home_other_than(&self, mailbox: &Mailbox) -> Option<Home> {
        let home = self.own_context().home.get();
        if ptr::eq(home, mailbox) {
            return None;
        }
        let thread = NonNull::new(home.map_addr(|address| address & !LOCKED).cast_mut())?;
        Some(match home.addr() & LOCKED {
            0 => Home::Last(thread),
            _ => Home::Locked(thread),
        })
    }
}

impl GoroutineRef {
    /// Calls `f` if this goroutine is parked, and keeps it so meanwhile, with a guard. Not if another
    /// is doing so.
    fn while_parked<T>(&self, f: impl FnOnce() -> Option<T>) -> Option<T> {
        let mut hold = self.hold_for_inspection()?;
        // SAFETY: it is parked, and held.
        unsafe { hold.restore_guard() }.ok()?;
        let result = f();
        hold.release_used();
        result
    }

    /// Runs `f` on the goroutine's stack.
    ///
    /// # Safety
    /// Only inside `while_parked`, and `f` must neither panic nor park.
    unsafe fn visit(&self, mut f: &mut dyn FnMut(&Switch)) {
        // SAFETY: it is suspended, and stays so. The closure is not used once `resume` has returned.
        if let Some(fiber) = unsafe { &mut *self.context().fiber.get() } {
            fiber.resume(Some(NonNull::from(&mut f).cast()));
        }
    }

    /// Runs `f` on the stack of this goroutine, if it is parked and has room to spare. `f` gets
    /// the stack's addresses, and must not park. Returns whether it ran.
    pub(crate) fn inspect(&self, default_size: StackSize, mut f: impl FnMut(Range<usize>)) -> bool {
        /// The unwinder takes a few KiB.
        const ROOM: usize = 16 << 10;
        let ran = self.while_parked(|| {
            let (size, mut ran) = (self.stack_size(default_size), None);
            // SAFETY: the goroutine is suspended, and stays so.
            let bottom = unsafe { self.guard_page(size) }?.end;
            let mut if_room = |_: &Switch| {
                let here = ptr::from_ref(&std::hint::black_box(0u8)).addr();
                let stack = bottom..bottom + size.bytes();
                if (stack.start + ROOM..stack.end).contains(&here) {
                    // A panic would unwind the goroutine out of the queue that it waits in.
                    crate::ground::panic::contain_panic(|| f(stack));
                    ran = Some(());
                }
            };
            // SAFETY: we are inside `while_parked`.
            unsafe { self.visit(&mut if_room) };
            ran
        });
        ran.is_some()
    }

    /// Shows `f` how this goroutine is parked, if it is. `f` must not park.
    pub(crate) fn examine<T>(
        &self,
        default_size: StackSize,
        f: impl FnOnce(&Park<'_>) -> Option<T>,
    ) -> Option<T> {
        /// For the few frames of the visit, unoptimised.
        const ROOM: usize = 1 << 10;
        /// Another dump is soon done with it.
        const TRIES: usize = 100;
        for _ in (0..TRIES).take_while(|_| self.is_inspected()) {
            shim::thread::yield_now();
        }
        self.while_parked(|| {
            // SAFETY: the goroutine is suspended, and stays so.
            let live_stack = unsafe { self.saved_stack(default_size) }?;
            if live_stack.len() + ROOM > self.stack_size(default_size).bytes() {
                return None;
            }
            let mut parked = None;
            let mut read = |switch: &Switch| {
                if let Switch::Park(reason, commit) = switch {
                    parked = Some((*reason, commit.closure.expose_provenance()));
                }
            };
            // SAFETY: we are inside `while_parked`.
            unsafe { self.visit(&mut read) };
            let (reason, commit) = parked?;
            f(&Park {
                goroutine: self,
                reason,
                commit,
                live_stack,
            })
        })
    }
}
