//! Fences for a protocol in which one side runs far more often than the other.

use std::io;
use std::sync::atomic::compiler_fence;

use super::os;
use crate::ground::shim::Ordering::SeqCst;
use crate::ground::shim::{IS_MODEL, fence};

/// A [`light`](Self::light) and a [`heavy`](Self::heavy) fence order memory as two `SeqCst` fences
/// would. Two light ones order nothing.
#[derive(Clone, Copy, Debug)]
pub struct AsymmetricFence {
    /// The kernel can make every running thread of the process execute a fence.
    by_kernel: bool,
}

impl AsymmetricFence {
    /// The cheapest pair that this system has.
    pub fn detect() -> Self {
        Self {
            by_kernel: !IS_MODEL && os::can_fence_all_threads(),
        }
    }

    /// Costs no instruction, where the kernel helps.
    #[inline]
    pub fn light(self) {
        if self.by_kernel {
            compiler_fence(SeqCst);
        } else {
            fence(SeqCst);
        }
    }

    /// Takes microseconds, and milliseconds the first time. It fails, and orders nothing, if the
    /// kernel refuses what it offered, as under a system call filter that was installed since.
    pub fn heavy(self) -> io::Result<()> {
        fence(SeqCst);
        if self.by_kernel {
            os::fence_all_threads()?;
            fence(SeqCst);
        }
        Ok(())
    }
}
