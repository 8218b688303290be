//! Explaining a stack overflow before the process dies of it.

use std::fmt::Write;

use super::machine::{self, Machine};
use crate::ground::sys::fault::{self, RawStderr, SignalStack};

pub(super) fn install_handler() {
    fault::install(examine);
}

/// Covers the goroutines that the calling thread runs while the result lives. If there is no
/// memory for a signal stack, an overflow still ends the process, but perhaps with no message.
pub(crate) fn catch_overflows() -> Option<SignalStack> {
    install_handler();
    SignalStack::install().ok()
}

fn examine(address: usize) {
    machine::with(|machine| {
        let Some((machine, record)) = machine.zip(machine.and_then(Machine::current)) else {
            return;
        };
        let size = record.stack_size(machine.scheduler.config.stack_size);
        // SAFETY: the fault interrupted the thread that is running this goroutine.
        if unsafe { record.guard_page(size) }.is_some_and(|guard| guard.contains(&address)) {
            let _ = writeln!(
                RawStderr,
                "\ngopark: stack overflow: {} has overflowed its {size} stack.\n\
                 Goroutine stacks do not grow. Look for endless recursion or a large value on the \
                 stack, or ask for more with goroutine::Builder::stack_size or \
                 Runtime::builder().stack_size.",
                record.describe()
            );
            std::process::abort();
        }
    });
}
