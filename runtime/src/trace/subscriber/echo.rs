//! Keeps a subscriber from hearing its own echo.
//!
//! One that sends each event to a goroutine wakes that goroutine, and a thread to run it. Reporting
//! those events would cause more of them, for ever. So what the delivery thread does is muted, and
//! so is a goroutine that it wakes, and one that this goroutine wakes in turn, until each is woken
//! by something else.
//!
//! Releasing a lock hands nobody any work, so it changes nothing here. Otherwise every goroutine
//! that logs through a subscriber with a gopark lock would be muted.

use std::collections::HashMap;

use super::publish::Item;
use crate::trace::fact::{Entry, Fact, Serial};

/// How many goroutines away from the delivery thread an echo is followed.
const REACH: u8 = 8;

/// The muted goroutines, each with the reach that its own wake-ups have left.
#[derive(Default)]
pub(super) struct Echoes(HashMap<Serial, u8>);

impl Echoes {
    /// Follows an event, and returns whether it is an echo.
    pub fn follow(&mut self, entry: &Entry, is_delivering: bool, ends_lock_wait: bool) -> bool {
        let of_actor = || self.0.get(&entry.actor?).copied();
        let cause = if is_delivering {
            Some(REACH)
        } else {
            of_actor()
        };
        match entry.fact {
            Fact::Spawn { goroutine, .. } | Fact::Ready { goroutine, .. } if !ends_lock_wait => {
                self.pass_on(cause, goroutine)
            }
            Fact::Spawn { goroutine, .. }
            | Fact::Ready { goroutine, .. }
            | Fact::Run { goroutine }
            | Fact::Park { goroutine, .. }
            | Fact::Yield { goroutine, .. } => self.0.contains_key(&goroutine),
            Fact::Exit { goroutine, .. } => self.0.remove(&goroutine).is_some(),
            Fact::Steal { .. }
            | Fact::Relieve { .. }
            | Fact::ThreadSleep
            | Fact::ThreadWake
            | Fact::Sync(_) => cause.is_some(),
        }
    }

    fn pass_on(&mut self, reach: Option<u8>, goroutine: Serial) -> bool {
        match reach {
            None => _ = self.0.remove(&goroutine),
            Some(0) => {}
            Some(reach) => {
                // The stages of a pipeline wake each other both ways, which must not use it up.
                let known = self.0.entry(goroutine).or_default();
                *known = (reach - 1).max(*known);
            }
        }
        self.0.contains_key(&goroutine)
    }
}

/// A worker's wake-up and steal, held back until it is known what they were for.
#[derive(Default)]
pub(super) struct Prelude {
    wake: Option<Item>,
    steal: Option<Item>,
}

impl Prelude {
    /// Takes a worker's next event, and passes on what is now known to be no echo.
    pub fn sift(&mut self, item: Item, is_echo: bool, mut pass: impl FnMut(Item)) {
        match item.entry.fact {
            Fact::ThreadWake => self.wake = Some(item),
            Fact::Steal { .. } => self.steal = Some(item),
            Fact::ThreadSleep if self.wake.is_some() => *self = Self::default(),
            Fact::Run { .. } if is_echo => self.steal = None,
            _ if is_echo => {}
            _ => [self.wake.take(), self.steal.take(), Some(item)]
                .into_iter()
                .flatten()
                .for_each(&mut pass),
        }
    }
}
