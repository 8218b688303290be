//! Why goroutines park. The words are part of the trace file format.

use std::fmt;

macro_rules! wait_reasons {
    ($($(#[$doc:meta])* $name:ident => $words:literal,)*) => {
        /// Why a goroutine is parked. It displays in the words of Go's goroutine dumps.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum WaitReason {
            $($(#[$doc])* $name,)*
        }

        /// Every reason, in the order of their discriminants.
        pub const WAIT_REASONS: &[WaitReason] = &[$(WaitReason::$name),*];

        impl WaitReason {
            /// The words that it displays as. Never parks.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$name => $words,)*
                }
            }
        }
    };
}

wait_reasons! {
    /// Receiving from a channel.
    ChanReceive => "chan receive",
    /// Sending on a channel.
    ChanSend => "chan send",
    /// In a select.
    Select => "select",
    /// In a select that has no channel to wait for, and so never returns.
    SelectNoCases => "select (no cases)",
    /// In `time::sleep`.
    Sleep => "sleep",
    /// Joining another goroutine.
    Join => "join",
    /// At the end of a scope.
    Scope => "scope",
    /// In `block_on`.
    Future => "block_on",
    /// Waiting for a socket or another descriptor.
    Io => "IO wait",
    /// Acquiring a semaphore.
    Semaphore => "semacquire",
    /// Locking a mutex.
    MutexLock => "sync.Mutex.Lock",
    /// Locking an `RwMutex` to read.
    RwMutexRead => "sync.RWMutex.RLock",
    /// Locking an `RwMutex` to write.
    RwMutexWrite => "sync.RWMutex.Lock",
    /// Waiting on a `Cond`.
    CondWait => "sync.Cond.Wait",
    /// Waiting for a `WaitGroup`.
    WaitGroupWait => "sync.WaitGroup.Wait",
    /// In `synctest::wait`.
    SynctestWait => "synctest.Wait",
}

impl fmt::Display for WaitReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
