//! The part of corosensei's interface that gopark uses, safe to unwind at every instruction.
//!
//! A profiler unwinds from a signal handler. corosensei moves the stack pointer in inline assembly,
//! where the unwind tables are still those of the function around it, so the unwinder takes some
//! other word for the return address and may crash on it. Here the stack pointer moves only in
//! naked functions, whose tables say that the stack ends there.
//!
//! The side that is not running has its `rbx`, its `rbp` and the address to go on at on top of its
//! stack. The compiler saves the other registers, since a switch clobbers them. [`enter`] is called
//! and [`leave`] returns from that call, which keeps the processor's predicted returns in step.

use std::arch::{asm, naked_asm};
use std::cell::Cell;
use std::mem::{self, ManuallyDrop};
use std::ptr::{self, NonNull};

use corosensei::CoroutineResult;
use corosensei::stack::Stack as _;

use super::{Inspection, Request};
use crate::ground::stack::Stack;

/// A naked function's body, at which an unwinder stops.
macro_rules! outermost_asm {
    ($($line:literal),+ $(,)?) => {
        naked_asm!(".cfi_startproc", ".cfi_undefined rip", $($line,)+ ".cfi_endproc")
    };
}

/// Saves the resumer's stack pointer at `rsi`, and goes on with the stack at `rdx`.
#[unsafe(naked)]
unsafe extern "sysv64" fn enter() {
    outermost_asm!(
        "push rbp",
        "push rbx",
        "mov [rsi], rsp",
        "mov rbx, [rdx]",
        "mov rbp, [rdx + 8]",
        "lea rsp, [rdx + 24]",
        "jmp [rdx + 16]",
    )
}

/// Returns from `enter` with the fiber's stack pointer in `rdx`. The fiber will go on at `rax`.
#[unsafe(naked)]
unsafe extern "sysv64" fn leave() {
    outermost_asm!(
        "push rax",
        "push rbp",
        "push rbx",
        "mov rdx, rsp",
        "mov rsp, [rsi]",
        "pop rbx",
        "pop rbp",
        "ret",
    )
}

/// Returns from `enter` with zero in `rdx`.
#[unsafe(naked)]
unsafe extern "sysv64" fn exit() {
    outermost_asm!(
        "xor edx, edx",
        "mov rsp, [rsi]",
        "pop rbx",
        "pop rbp",
        "ret"
    )
}

/// What seems to have called a fiber's first function. Its frame ends at the top of the stack.
#[unsafe(naked)]
unsafe extern "sysv64" fn root() {
    outermost_asm!(".cfi_def_cfa_offset 16", "nop", "ud2")
}

/// Calls `function(argument)` on the stack below `top`.
#[unsafe(naked)]
unsafe extern "sysv64" fn call_on_stack(
    argument: &mut &mut dyn FnMut(),
    function: extern "sysv64" fn(&mut &mut dyn FnMut()),
    top: usize,
) {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        ".cfi_restore rbp",
        "ret",
        ".cfi_endproc",
    )
}

/// The top of a new fiber's stack, from the lowest address up.
#[repr(C)]
struct FirstFrame {
    rbx: usize,
    /// Zero ends a chain of frame pointers.
    rbp: usize,
    start: *const (),
    return_address: *const (),
    yielder: Yielder,
    closure: *const (),
}

/// A stack, and the code that is suspended on it.
pub(super) struct Fiber {
    stack: Stack,
    /// Zero once it has ended, so that resuming it again faults.
    pointer: usize,
}

impl Fiber {
    /// A panic that leaves `f` aborts the process.
    #[inline]
    pub(super) fn with_stack<F: FnOnce(&Yielder, Inspection) + 'static>(
        stack: Stack,
        f: F,
    ) -> Self {
        unsafe extern "sysv64" fn start<F: FnOnce(&Yielder, Inspection)>(
            input: Inspection,
            yielder: *const Yielder,
        ) -> ! {
            // SAFETY: `enter` passes the first frame's yielder, which the closure follows. Nothing
            // is left to drop when `exit` gives up the stack.
            unsafe {
                yielder.add(1).cast::<F>().read()(&*yielder, input);
                asm!("jmp {}", sym exit, in("rsi") yielder, options(noreturn));
            }
        }
        const { assert!(size_of::<F>() == size_of::<*const ()>()) };
        let pointer = stack.base().get() - size_of::<FirstFrame>();
        let frame = ptr::with_exposed_provenance_mut::<FirstFrame>(pointer);
        // SAFETY: the stack is ours and unused. Its top is aligned to a page, so `start` finds the
        // stack aligned as after a call. The closure fits its word.
        unsafe {
            ((*frame).rbx, (*frame).rbp) = (0, 0);
            (*frame).start = start::<F> as *const ();
            // An unwinder looks up the byte before a return address.
            (*frame).return_address = (root as *const ()).wrapping_byte_add(1);
            (*frame).closure = mem::transmute_copy(&ManuallyDrop::new(f));
        }
        Self { stack, pointer }
    }

    #[inline(always)]
    pub(super) fn resume(&mut self, input: Inspection) -> CoroutineResult<Request, ()> {
        const YIELDER: usize = size_of::<FirstFrame>() - mem::offset_of!(FirstFrame, yielder);
        let mut pointer = self.pointer;
        let request;
        // SAFETY: the fiber is suspended at `pointer`, and comes back through `leave` or `exit`,
        // which restore every register that is not clobbered here.
        unsafe {
            asm!(
                "call {}",
                sym enter,
                inlateout("rdi") input.map_or(ptr::null_mut(), NonNull::as_ptr) => request,
                in("rsi") self.stack.base().get() - YIELDER,
                inlateout("rdx") pointer,
                lateout("r12") _, lateout("r13") _, lateout("r14") _, lateout("r15") _,
                clobber_abi("sysv64"),
            );
        }
        self.pointer = pointer;
        match pointer {
            0 => CoroutineResult::Return(()),
            _ => CoroutineResult::Yield(NonNull::new(request)),
        }
    }

    #[inline]
    pub(super) fn into_stack(self) -> Stack {
        assert!(self.pointer == 0, "the fiber has ended");
        self.stack
    }
}

/// The stack pointer of whoever last resumed the fiber.
#[repr(transparent)]
pub(super) struct Yielder(Cell<usize>);

impl Yielder {
    #[inline(always)]
    pub(super) fn suspend(&self, request: Request) -> Inspection {
        let input;
        // SAFETY: only the running fiber can reach its yielder, so its resumer waits in `enter`.
        // The next `enter` restores every register that is not clobbered here.
        unsafe {
            asm!(
                "lea rax, [rip + 2f]",
                "jmp {}",
                "2:",
                sym leave,
                inlateout("rdi") request.map_or(ptr::null_mut(), NonNull::as_ptr) => input,
                in("rsi") self.0.as_ptr(),
                lateout("r12") _, lateout("r13") _, lateout("r14") _, lateout("r15") _,
                clobber_abi("sysv64"),
            );
        }
        NonNull::new(input)
    }

    /// Runs `f` on the resumer's stack. A panic that leaves `f` aborts the process.
    pub(super) fn on_parent_stack<T>(&self, f: impl FnOnce() -> T + Send) -> T {
        extern "sysv64" fn call(f: &mut &mut dyn FnMut()) {
            f();
        }
        let (mut f, mut result) = (Some(f), None);
        let mut once: &mut dyn FnMut() = &mut || result = f.take().map(|f| f());
        // SAFETY: the resumer waits in a call, and so uses nothing below its stack pointer. Being
        // `Send`, `f` has no yielder to suspend with.
        unsafe { call_on_stack(&mut once, call, self.0.get() & !15) };
        result.expect("it was called")
    }
}
