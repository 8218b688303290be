//! Catching a panic, and knowing of it before the first destructor runs.
//!
//! A destructor may well be what lets main go on, as `defer!(group.done())` does. So the runtime
//! has to hear of a panic as it begins, and a panic hook will not do: anyone may replace it,
//! `resume_unwind` skips it, and it cannot tell whether the user's code will catch the panic.
//!
//! The unwinder can. Before it unwinds anything it searches the stack for the frame that will
//! catch, and asks the *personality routine* of each frame on the way. One frame with a routine of
//! ours, just inside our `catch_unwind`, thus hears of exactly the panics that will get there.

use std::cell::RefCell;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::ground::panic::Payload;
use crate::sched::machine;
use crate::services::runs::PendingPanic;

/// A panic that [`catch_panic`] has caught.
#[derive(Debug)]
pub struct Caught {
    /// What it carries.
    pub payload: Payload,
    /// To be kept until the panic has been raised again, reported or given to the user.
    pub pending: Option<PendingPanic>,
}

/// A goroutine's panics that are on their way to a [`catch_panic`], the innermost last.
#[derive(Default)]
struct Unwinding(RefCell<Vec<PendingPanic>>);

/// As `catch_unwind`, but a `run` that is ending waits for the panic from the moment that it
/// begins. `f` is never inlined into the caller.
#[inline(always)]
pub fn catch_panic<F: FnOnce() -> T, T>(f: F) -> Result<T, Caught> {
    #[repr(C)]
    union Slot<F, T> {
        function: ManuallyDrop<F>,
        result: ManuallyDrop<T>,
    }
    unsafe extern "C-unwind" fn call<F: FnOnce() -> T, T>(slot: *mut ()) {
        let slot = slot.cast::<Slot<F, T>>();
        // SAFETY: it is the slot below, which holds the function.
        unsafe { slot.cast::<T>().write(slot.cast::<F>().read()()) };
    }
    let mut slot = MaybeUninit::<Slot<F, T>>::uninit();
    let slot = slot.as_mut_ptr();
    // SAFETY: the slot has room for either at its start. `call` replaces the function with its
    // result, unless it unwinds.
    unsafe {
        slot.cast::<F>().write(f);
        match catch_unwind(AssertUnwindSafe(|| frame::call(slot.cast(), call::<F, T>))) {
            Ok(()) => Ok(slot.cast::<T>().read()),
            Err(payload) => Err(caught(payload)),
        }
    }
}

#[cold]
fn caught(payload: Payload) -> Caught {
    let pending = machine::with(|machine| {
        let (scheduler, record) = (&machine?.scheduler, machine?.current()?);
        let heard = (record.extension::<Unwinding>()).and_then(|list| list.0.borrow_mut().pop());
        Some(heard.unwrap_or_else(|| PendingPanic::new(record, scheduler)))
    });
    Caught { payload, pending }
}

type Callee = unsafe extern "C-unwind" fn(*mut ());

std::cfg_select! {
    all(
        panic = "unwind",
        target_os = "linux",
        any(target_arch = "x86_64", target_arch = "aarch64")
    ) => {
        mod frame {
            use std::ffi::c_int;

            use super::{Callee, PendingPanic, Unwinding, machine};

            /// Of the C++ ABI's arguments it needs only the first two.
            static PERSONALITY: extern "C" fn(c_int, c_int) -> c_int = personality;

            extern "C" fn personality(_version: c_int, actions: c_int) -> c_int {
                const SEARCH_PHASE: c_int = 1;
                const CONTINUE_UNWIND: c_int = 8;
                machine::if_worker(|machine| {
                    if let Some(record) = machine.current().filter(|_| actions & SEARCH_PHASE != 0) {
                        let pending = PendingPanic::new(record, &machine.scheduler);
                        let list: &Unwinding = record.extras_or_default().extensions.get_or_default();
                        list.0.borrow_mut().push(pending);
                    }
                });
                CONTINUE_UNWIND
            }

            /// Calls `callee(data)`. `0x9b` says that the routine's address is in a nearby word.
            // SAFETY: each body is a whole function of the C convention, with its unwind table.
            #[unsafe(naked)]
            pub(super) unsafe extern "C-unwind" fn call(data: *mut (), callee: Callee) {
                #[cfg(target_arch = "x86_64")]
                std::arch::naked_asm!(
                    ".cfi_startproc",
                    ".cfi_personality 0x9b, {personality}",
                    "push rbp",
                    ".cfi_def_cfa_offset 16",
                    ".cfi_offset rbp, -16",
                    "mov rbp, rsp",
                    "call rsi",
                    "pop rbp",
                    ".cfi_def_cfa_offset 8",
                    ".cfi_restore rbp",
                    "ret",
                    ".cfi_endproc",
                    personality = sym PERSONALITY,
                );
                #[cfg(target_arch = "aarch64")]
                std::arch::naked_asm!(
                    ".cfi_startproc",
                    ".cfi_personality 0x9b, {personality}",
                    "stp x29, x30, [sp, #-16]!",
                    ".cfi_def_cfa_offset 16",
                    ".cfi_offset x29, -16",
                    ".cfi_offset x30, -8",
                    "mov x29, sp",
                    "blr x1",
                    "ldp x29, x30, [sp], #16",
                    ".cfi_def_cfa_offset 0",
                    ".cfi_restore x29",
                    ".cfi_restore x30",
                    "ret",
                    ".cfi_endproc",
                    personality = sym PERSONALITY,
                );
            }
        }
    }
    _ => {
        /// Here a panic is heard of only once it has been caught.
        mod frame {
            #[inline(never)]
            pub(super) unsafe fn call(data: *mut (), callee: super::Callee) {
                // SAFETY: the caller vouches for the pair.
                unsafe { callee(data) }
            }
        }
    }
}
