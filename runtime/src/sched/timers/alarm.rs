//! Callbacks at a point in time, on which timers, deadlines and housekeeping are built.

use std::fmt;
use std::sync::{Arc, Weak};

use super::fallback;
use super::heap::{Entry, Key, TimerHeap};
use crate::ground::clock::Nanos;
use crate::sched::machine;

/// Something that happens at a set time.
pub trait Alarm: Send + Sync {
    /// Runs on a scheduler's or the fallback thread, with no lock held. It should not block, and
    /// may be called just after its [`Scheduled`] was dropped.
    fn ring(&self);

    /// Whether ringing would wake or start anything. If not, it hides no deadlock. Runs on a
    /// monitor's thread, with no lock held, and need be right only while no other thread runs.
    fn is_awaited(&self) -> bool {
        true
    }
}

/// An alarm, and how it is kept.
pub enum Trigger {
    /// Rings if it is still alive, even after its runtime has shut down.
    Heard(Weak<dyn Alarm>),
    /// Kept alive until it rings. Dropped unrung when its runtime shuts down.
    Owned(Arc<dyn Alarm>),
    /// As `Owned`, but it neither hides a deadlock nor makes virtual time jump.
    Chore(Arc<dyn Alarm>),
}

impl Trigger {
    /// The alarm, unless it is a chore.
    pub(super) fn unless_chore(&self) -> Option<Weak<dyn Alarm>> {
        match self {
            Self::Heard(alarm) => Some(Weak::clone(alarm)),
            Self::Owned(alarm) => Some(Arc::downgrade(alarm)),
            Self::Chore(_) => None,
        }
    }

    pub(super) fn ring(self) {
        let alarm = match self {
            Self::Heard(alarm) => alarm.upgrade(),
            Self::Owned(alarm) | Self::Chore(alarm) => Some(alarm),
        };
        // An alarm may drop a user's values.
        crate::ground::panic::contain_panic(|| alarm.into_iter().for_each(|alarm| alarm.ring()));
    }
}

impl fmt::Debug for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Heard(_) => "Heard",
            Self::Owned(_) => "Owned",
            Self::Chore(_) => "Chore",
        })
    }
}

/// A pending alarm. Dropping this cancels it.
#[derive(Debug)]
#[must_use = "dropping it cancels the alarm"]
pub struct Scheduled {
    heap: Option<Arc<TimerHeap>>,
    key: Key,
}

impl Scheduled {
    /// Whether this, if it has yet to ring, can stand in for an alarm that the caller would set for
    /// `when`. Its ring then sets the alarm again, so pushing a timer back seldom touches a heap.
    ///
    /// Not in a bubble, whose clock would jump to the ring.
    #[inline]
    pub(crate) fn can_stand_for(&self, when: Nanos) -> bool {
        let runtime = machine::with(|machine| {
            let machine = machine.filter(|machine| !machine.is_simulated)?;
            Some(machine.scheduler.number)
        });
        let is_callers = |heap: &Arc<TimerHeap>| runtime.is_some() && heap.runtime == runtime;
        self.key.when <= when && self.heap.as_ref().is_some_and(is_callers)
    }

    /// Lets the alarm ring with nothing to cancel it by.
    pub fn detach(mut self) {
        self.heap = None;
    }
}

impl Drop for Scheduled {
    fn drop(&mut self) {
        if let Some(heap) = &self.heap
            && let (Some(_entry), true) = heap.remove(self.key)
        {
            fallback::reconsider();
        }
    }
}

/// Sets an alarm on the caller's P, or on the fallback thread for a caller that has none. It is
/// never rung or dropped within this call.
pub fn schedule(when: Nanos, trigger: Trigger) -> Scheduled {
    machine::with(|machine| match machine {
        Some(machine) => Scheduled {
            heap: Some(Arc::clone(machine.timers())),
            key: machine.add_timer(when, Entry::Alarm(trigger)),
        },
        None => schedule_on_fallback(when, trigger),
    })
}

pub(super) fn schedule_on_fallback(when: Nanos, trigger: Trigger) -> Scheduled {
    let (heap, key) = fallback::add(when, Entry::Alarm(trigger));
    Scheduled {
        heap: Some(heap),
        key,
    }
}
