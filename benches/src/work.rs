//! Work for the everyday rows: a chain of dependent integer steps, the same on each side.

use std::hint::black_box;

/// A length of work, in steps. The names give about what each takes on the machine of docs/performance.md.
#[derive(Clone, Copy, Debug)]
pub struct Work(u32);

/// For `read-lock`.
pub const NANOS_20: Work = Work(8);
/// For `worker-pool`.
pub const MICROS_1: Work = Work(375);
/// For `stages`.
pub const MICROS_9: Work = Work(3_400);
/// For `barrier`.
pub const MICROS_12: Work = Work(4_500);

impl Work {
    /// Takes that many steps of a xorshift generator.
    #[inline(never)]
    pub fn on(self, mut state: u64) -> u64 {
        for _ in 0..black_box(self.0) {
            state ^= state << 13;
            state ^= state >> 7;
            state ^= state << 17;
        }
        state
    }

    /// The exclusive or of the results for all of `1..=last`. The steps are linear, so this is quick.
    pub fn on_all(self, last: u64) -> u64 {
        self.on((1..=last).fold(0, |all, seed| all ^ seed))
    }
}
