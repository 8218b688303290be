//! The ticket queue behind a condition variable.
//!
//! A waiter draws a ticket while it still holds its own lock, releases that lock, and then waits.
//! Notifications call tickets in order, whether or not their holders have parked yet, and a holder
//! whose ticket has been called does not park. So a notification between the unlock and the park
//! is not lost, and cannot go to a later waiter. Tickets that will never be waited on are recorded
//! and skipped, so that they swallow nothing.

use std::collections::BTreeMap;
use std::fmt;
use std::mem::ManuallyDrop;
use std::panic::Location;

use gopark_runtime::plumbing::shim::Ordering::Relaxed;
use gopark_runtime::plumbing::shim::{AtomicU64, Lock};
use gopark_runtime::plumbing::{Site, WaitReason, checkpoint, switch_point};

use crate::interrupt::{Interrupt, Interrupted};
use crate::queue::{self, Batch, Outcome, Popped, Queue, Wait};

/// A queue of waiters that loses no notification between a waiter's unlock and its park.
///
/// Draw a [ticket](Self::ticket) under the lock that guards your condition, release the lock, and
/// then [wait](Ticket::wait).
///
/// ```
/// use gopark::sema::NotifyList;
///
/// let list = NotifyList::new();
/// let ticket = list.ticket();
/// list.notify_one();
/// ticket.wait(); // Returns at once: the ticket has been called.
/// ```
pub struct NotifyList {
    /// The next ticket to draw. `Relaxed` is enough: a notifier that must see a ticket is ordered
    /// after its drawing by the user's lock.
    drawn: AtomicU64,
    /// The next ticket to call. Written under the lock.
    called: AtomicU64,
    waiters: Lock<Waiters>,
}

struct Waiters {
    /// Keyed by ticket.
    parked: Queue,
    /// Withdrawn tickets that have not been reached, as half-open runs from key to value. Adjacent
    /// runs are merged, so there are hardly more runs than live waiters.
    withdrawn: BTreeMap<u64, u64>,
    /// What `drawn` was at the last notification.
    notified: u64,
}

/// Which tickets may be called.
#[derive(Clone, Copy, PartialEq)]
enum Among {
    All,
    /// Those that an earlier notification could have called.
    Notified,
}

impl AsMut<Queue> for Waiters {
    fn as_mut(&mut self) -> &mut Queue {
        &mut self.parked
    }
}

impl NotifyList {
    /// An empty list. Never parks.
    pub const fn new() -> Self {
        Self::starting_at(0)
    }

    const fn starting_at(first: u64) -> Self {
        Self {
            drawn: AtomicU64::new(first),
            called: AtomicU64::new(first),
            waiters: Lock::new(Waiters {
                parked: Queue::new(),
                withdrawn: BTreeMap::new(),
                notified: first,
            }),
        }
    }

    /// Takes the next place in the queue. Never parks.
    #[inline]
    pub fn ticket(&self) -> Ticket<'_> {
        let number = self.drawn.fetch_add(1, Relaxed);
        Ticket { list: self, number }
    }

    /// Calls the oldest ticket that is outstanding, if any. Never parks.
    #[inline]
    #[track_caller]
    pub fn notify_one(&self) {
        if self.has_tickets() {
            self.call(1, Among::All);
        }
        switch_point();
    }

    /// Calls every ticket that is outstanding, oldest first. Never parks.
    #[inline]
    #[track_caller]
    pub fn notify_all(&self) {
        if self.has_tickets() {
            self.call(usize::MAX, Among::All);
        }
        switch_point();
    }

    #[inline]
    fn has_tickets(&self) -> bool {
        self.drawn.load(Relaxed) != self.called.load(Relaxed)
    }

    /// Calls tickets until `wanted` live holders have been told, or none is left.
    fn call(&self, mut wanted: usize, among: Among) {
        let mut batch = Batch::default();
        let mut waiters = self.waiters.lock();
        if among == Among::All {
            waiters.notified = self.drawn.load(Relaxed);
        }
        let (mut next, end) = (self.called.load(Relaxed), waiters.notified);
        while wanted > 0 && is_before(next, end) {
            if !waiters.withdrawn.is_empty()
                && let Some(after_run) = waiters.withdrawn.remove(&next)
            {
                next = after_run;
                continue;
            }
            match waiters.parked.pop(next) {
                Some(Popped::Parked(waiter)) => {
                    waiter.give_ticket();
                    batch.push(waiter);
                    wanted -= 1;
                }
                Some(Popped::Interrupted | Popped::Abandoned) => {}
                // The holder is on its way, and will see that it has been called.
                None => wanted -= 1,
            }
            next = next.wrapping_add(1);
        }
        self.called.store(next, Relaxed);
        drop(waiters);
        batch.wake();
    }

    /// Call with the lock held.
    #[inline]
    fn was_called(&self, ticket: u64) -> bool {
        is_before(ticket, self.called.load(Relaxed))
    }
}

/// Passes on a notification that its waiter cannot use, but to nobody who came after it.
pub fn pass_on(list: &NotifyList) {
    list.call(1, Among::Notified);
}

/// Ticket order, which holds across the counter's wrap-around.
#[inline]
fn is_before(a: u64, b: u64) -> bool {
    a.wrapping_sub(b).cast_signed() < 0
}

impl Waiters {
    fn withdraw(&mut self, ticket: u64) {
        let after = ticket.wrapping_add(1);
        let end = self.withdrawn.remove(&after).unwrap_or(after);
        match self.withdrawn.range_mut(..ticket).next_back() {
            Some((_, earlier_end)) if *earlier_end == ticket => *earlier_end = end,
            _ => drop(self.withdrawn.insert(ticket, end)),
        }
    }
}

impl Default for NotifyList {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for NotifyList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NotifyList").finish_non_exhaustive()
    }
}

/// A place in a [`NotifyList`]. Dropping it gives the place up, and later notifications skip it.
#[derive(Debug)]
#[must_use = "a ticket that is dropped gives up its place"]
pub struct Ticket<'a> {
    list: &'a NotifyList,
    number: u64,
}

impl Ticket<'_> {
    /// Waits until this ticket has been called. There are no spurious wake-ups. May park.
    #[track_caller]
    pub fn wait(self) {
        let called = wait_or_interrupt(self, Location::caller(), None);
        debug_assert!(called.is_ok());
        checkpoint();
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut waiters = self.list.waiters.lock();
        if !self.list.was_called(self.number) {
            waiters.withdraw(self.number);
        }
    }
}

/// [`Ticket::wait`], unless `interrupt` fires first. An error means that no notification was
/// spent on this ticket. May park.
#[inline(always)]
pub fn wait_or_interrupt(
    ticket: Ticket<'_>,
    site: Site,
    interrupt: Option<&Interrupt>,
) -> Result<(), Interrupted> {
    let Ticket { list, number } = *ManuallyDrop::new(ticket);
    let waiters = list.waiters.lock();
    if list.was_called(number) {
        return Ok(());
    }
    let wait = Wait::fifo(WaitReason::CondWait, site);
    // SAFETY: the guard is this lock's, and `Waiters` has one queue.
    match unsafe { queue::wait(&list.waiters, waiters, number, wait, interrupt) } {
        Outcome::Woken { .. } => Ok(()),
        Outcome::PassedOver => Err(Interrupted),
        Outcome::Withdrawn(mut waiters) => {
            waiters.withdraw(number);
            Err(Interrupted)
        }
    }
}

#[cfg(test)]
mod tests {
    use gopark_runtime::{Chan, scope};
    use gopark_testkit::{run_serial, wait_parked};

    use super::NotifyList;

    #[test]
    fn waiters_wake_in_ticket_order_across_wrap_around() {
        run_serial(|| {
            let (list, woken) = (NotifyList::starting_at(u64::MAX - 2), &Chan::new(0));
            let tickets: Vec<_> = (0..8).map(|id| (id, list.ticket())).collect();
            scope(|s| {
                // They park in reverse, and the two on either side of the wrap withdraw.
                let kept = tickets.into_iter().filter(|(id, _)| ![2, 3].contains(id));
                for (parked, (id, ticket)) in kept.rev().enumerate() {
                    s.spawn(move || {
                        ticket.wait();
                        woken.send(id);
                    });
                    wait_parked(parked + 1);
                }
                for id in [0, 1, 4, 5, 6, 7] {
                    list.notify_one();
                    assert_eq!(woken.recv(), Some(id));
                }
            });
        });
    }

    #[test]
    fn withdrawn_tickets_take_no_more_room_than_live_ones() {
        let list = NotifyList::new();
        let patient = list.ticket();
        let mut tickets: Vec<_> = (0..1_000).map(|_| list.ticket()).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut tickets);
        drop(tickets);
        assert_eq!(list.waiters.lock().withdrawn.len(), 1);

        let last = list.ticket();
        list.notify_one();
        assert!(list.was_called(patient.number) && !list.was_called(last.number));
        list.notify_one();
        assert!(list.was_called(last.number));
        assert!(list.waiters.lock().withdrawn.is_empty());
    }
}
