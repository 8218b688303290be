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
use crate::{Event, EventKind, Serial};

/// How many goroutines away from the delivery thread an echo is followed.
const REACH: u8 = 8;

/// The muted goroutines, each with the reach that its own wake-ups have left.
#[derive(Default)]
pub(super) struct Echoes(HashMap<Serial, u8>);

impl Echoes {
    /// Follows an event, and returns whether it is an echo.
    pub fn follow(&mut self, event: &Event, is_delivering: bool, ends_lock_wait: bool) -> bool {
        let of_actor = || self.0.get(&event.actor?).copied();
        let cause = if is_delivering {
            Some(REACH)
        } else {
            of_actor()
        };
        match event.kind {
            EventKind::Spawn { goroutine, .. } | EventKind::Ready { goroutine, .. }
                if !ends_lock_wait =>
            {
                self.pass_on(cause, goroutine)
            }
            EventKind::Spawn { goroutine, .. }
            | EventKind::Ready { goroutine, .. }
            | EventKind::Run { goroutine }
            | EventKind::Park { goroutine, .. }
            | EventKind::Yield { goroutine, .. } => self.0.contains_key(&goroutine),
            EventKind::Exit { goroutine, .. } => self.0.remove(&goroutine).is_some(),
            EventKind::Steal { .. }
            | EventKind::Relieve { .. }
            | EventKind::ThreadSleep
            | EventKind::ThreadWake
            | EventKind::Sync(_) => cause.is_some(),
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
pub(super) struct HeldBack {
    wake: Option<Item>,
    steal: Option<Item>,
}

impl HeldBack {
    /// Takes a worker's next event, and passes on what is now known to be no echo.
    pub fn filter(&mut self, item: Item, is_echo: bool, mut pass: impl FnMut(Item)) {
        match item.event.kind {
            EventKind::ThreadWake => self.wake = Some(item),
            EventKind::Steal { .. } => self.steal = Some(item),
            EventKind::ThreadSleep if self.wake.is_some() => *self = Self::default(),
            EventKind::Run { .. } if is_echo => self.steal = None,
            _ if is_echo => {}
            _ => [self.wake.take(), self.steal.take(), Some(item)]
                .into_iter()
                .flatten()
                .for_each(&mut pass),
        }
    }
}
