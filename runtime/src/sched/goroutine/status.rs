//! What a goroutine is doing, in one byte.

use gopark_trace::{WAIT_REASONS, WaitReason};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Ended,
    /// Queued, and yet to get a stack.
    New,
    /// Queued after a park.
    Woken,
    /// Queued after a yield.
    Yielded,
    Running,
    Waiting(WaitReason),
}

impl Status {
    const FIRST_WAITING: u8 = 5;
    /// Set beside `Waiting` by a waker, after which the shutdown waits for the goroutine to run.
    pub(super) const CLAIMED: u8 = 0x40;
    /// Set beside `Waiting` by the shutdown, after which no waker can claim the goroutine.
    pub(super) const ABANDONED: u8 = 0x80;

    #[inline]
    pub(super) fn encode(self) -> u8 {
        match self {
            Self::Ended => 0,
            Self::New => 1,
            Self::Woken => 2,
            Self::Yielded => 3,
            Self::Running => 4,
            Self::Waiting(reason) => Self::FIRST_WAITING + reason as u8,
        }
    }

    pub(super) fn decode(byte: u8) -> Self {
        const { assert!(Self::FIRST_WAITING as usize + WAIT_REASONS.len() <= Self::CLAIMED as usize) };
        let byte = byte & !(Self::CLAIMED | Self::ABANDONED);
        match byte {
            0 => Self::Ended,
            1 => Self::New,
            2 => Self::Woken,
            3 => Self::Yielded,
            4 => Self::Running,
            _ => Self::Waiting(WAIT_REASONS[usize::from(byte - Self::FIRST_WAITING)]),
        }
    }
}
