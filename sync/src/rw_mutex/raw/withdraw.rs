//! How a reader or the announced writer gives up its wait.
//!
//! Both need the number of readers that are held back, which is those in `readers` less those in
//! `departing`. A reader that leaves takes itself off the first and then off the second, so the
//! difference is too low by one for each that is between its two steps. It is never too high.
//!
//! - A reader leaves if the difference is above zero. If not, a unit is on its way to it or the
//!   difference is about to rise, and the semaphore asks again.
//! - The writer lets in as many as the difference, and sets `departing` to zero. Each reader that
//!   was between its steps finds that zero, and lets in one more. Or it finds the next writer's
//!   count, which includes the reader that is still asleep. That one then waits for the next writer.

use gopark_runtime::plumbing::locks::Claim;
use gopark_runtime::plumbing::shim::Ordering::{AcqRel, Acquire, Relaxed, Release};
use gopark_runtime::plumbing::shim::thread;

use super::{RawRwMutex, WRITER};
use crate::mutex::Processor;

impl RawRwMutex {
    /// Takes a reader that is held back off the count, and returns whether there was one.
    ///
    /// Both numbers are of the same writer's turn: the caller is among `readers`, so the next
    /// writer announces itself only between withdrawals.
    pub(super) fn withdraw_reader(&self) -> bool {
        // Acquire: a reader that has left `departing` has left `readers`.
        let inside = self.departing.load(Acquire);
        let leave = |readers| (readers < 0 && readers + WRITER > inside).then(|| readers - 1);
        self.readers.fetch_update(Relaxed, Relaxed, leave).is_ok()
    }

    /// Adds the writer itself to `departing`, so that no reader will hand it the lock. Fails if
    /// the last one is doing so.
    pub(super) fn stop_waiting(&self) -> bool {
        let join = |departing| (departing > 0).then(|| departing + 1);
        self.departing.fetch_update(Relaxed, Relaxed, join).is_ok()
    }

    /// For a writer that has stopped waiting: lets in the readers, and then the next writer.
    #[cold]
    pub(super) fn withdraw_writer(&self, claim: Option<&Claim>) {
        claim.inspect(|claim| claim.stop_holding_back_readers());
        let readers = self.readers.fetch_add(WRITER, Release) + WRITER;
        let held_back = |departing: i32| u32::try_from(readers - (departing - 1)).ok();
        let clear = |departing| held_back(departing).map(|_| 0);
        let held_back = loop {
            match self.departing.fetch_update(AcqRel, Acquire, clear) {
                Ok(departing) => break held_back(departing),
                // More are between their steps, where they cannot park, than are held back.
                Err(_) => thread::yield_now(),
            }
        };
        if let Some(waiting @ 1..) = held_back {
            self.admit_readers(waiting);
        }
        self.writers.leave(Processor::Keep);
    }
}
