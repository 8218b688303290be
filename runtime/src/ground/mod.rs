//! The first floor: the operating system, the loom shim, the clock, settings and stacks. It knows
//! nothing of goroutines.

pub(crate) mod clock;
pub(crate) mod config;
pub(crate) mod extensions;
pub(crate) mod panic;
pub(crate) mod shim;
pub(crate) mod stack;
pub(crate) mod sys;

/// Writes a line to stderr, where a test harness can capture it, whether or not that is open.
#[cold]
#[inline(never)]
pub(crate) fn warn(message: std::fmt::Arguments<'_>) {
    let line = format!("gopark: {message}");
    if cfg!(panic = "unwind") {
        panic::contain_panic(|| eprintln!("{line}"));
    } else {
        use std::io::Write;
        let _ = writeln!(std::io::stderr(), "{line}");
    }
}
