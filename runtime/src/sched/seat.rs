//! Numbers that tell apart all the `Proc`s of the process, whatever their runtime.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::machine;

struct Seats {
    issued: usize,
    returned: BTreeSet<usize>,
}

/// Not a shim lock: it outlives every run of a model, and is no part of any protocol.
fn seats() -> MutexGuard<'static, Seats> {
    static SEATS: Mutex<Seats> = Mutex::new(Seats {
        issued: 0,
        returned: BTreeSet::new(),
    });
    SEATS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A number that no other `Seat` has until this one is dropped.
pub(super) struct Seat(usize);

impl Seat {
    /// Takes the smallest free number, so that tables by seat stay small.
    pub(super) fn take() -> Self {
        let mut seats = seats();
        Self(seats.returned.pop_first().unwrap_or_else(|| {
            seats.issued += 1;
            seats.issued - 1
        }))
    }

    pub(super) fn number(&self) -> usize {
        self.0
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        seats().returned.insert(self.0);
    }
}

/// A small number that is the calling thread's alone until it next parks, yields or calls
/// `blocking`. All that its earlier holders did happens before. `None` if the thread holds no P.
#[inline]
pub fn seat() -> Option<usize> {
    machine::with(|machine| machine?.seat.get())
}
