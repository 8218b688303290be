//! Keeps a subscriber from hearing its own echo.
//!
//! One that sends each event to a goroutine wakes that goroutine, and a thread to run it. Reporting
//! those events would cause more of them, for ever. So what the delivery thread does is muted, and
//! so is the run of a goroutine that it wakes, and of one that this goroutine wakes in turn.

use std::collections::HashMap;

use super::publish::Item;
use crate::trace::fact::{Entry, Fact, Serial};

/// How many wake-ups and yields an echo is followed through. Without a limit, ordinary goroutines
/// that once waited for the subscriber's lock would keep each other muted for good.
const HOPS: u8 = 8;

/// The goroutines whose current or next run is muted, each with the hops that it has left.
#[derive(Default)]
pub(super) struct Echoes(HashMap<Serial, u8>);

impl Echoes {
    /// Follows an event, and returns whether it is an echo.
    pub fn follow(&mut self, entry: &Entry, is_delivering: bool) -> bool {
        let of_actor = || self.0.get(&entry.actor?).copied();
        let cause = if is_delivering {
            Some(HOPS)
        } else {
            of_actor()
        };
        match entry.fact {
            Fact::Spawn { goroutine, .. } | Fact::Ready { goroutine, .. } => {
                self.pass_on(cause, goroutine)
            }
            Fact::Run { goroutine } => self.0.contains_key(&goroutine),
            Fact::Park { goroutine, .. } | Fact::Exit { goroutine, .. } => {
                self.0.remove(&goroutine).is_some()
            }
            Fact::Yield { goroutine, .. } => {
                let hops = self.0.remove(&goroutine);
                self.pass_on(hops, goroutine)
            }
            Fact::Steal { .. }
            | Fact::Relieve { .. }
            | Fact::ThreadSleep
            | Fact::ThreadWake
            | Fact::Sync(_) => cause.is_some(),
        }
    }

    fn pass_on(&mut self, hops: Option<u8>, goroutine: Serial) -> bool {
        let left = hops.and_then(|hops| hops.checked_sub(1));
        left.inspect(|&left| _ = self.0.insert(goroutine, left))
            .is_some()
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
