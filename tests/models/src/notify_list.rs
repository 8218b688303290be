//! The notify list: a notification reaches the oldest ticket, whether or not its holder has parked.

use std::panic::Location;
use std::sync::Arc;

use gopark_runtime::plumbing::model::check;
use gopark_sema::NotifyList;
use gopark_sema::plumbing::{Interrupt, wait_or_interrupt};
use gopark_sync::{Cond, Mutex};

use crate::support::{Plain, bounds, thread};

#[test]
fn a_notification_between_the_ticket_and_the_wait_is_kept() {
    check(bounds(4, 4), || {
        let shared = Arc::new((NotifyList::new(), Plain::default()));
        let ticket = shared.0.ticket();
        let notifier = thread(&shared, |shared| {
            shared.1.bump();
            shared.0.notify_one();
        });
        ticket.wait();
        assert_eq!(shared.1.get(), 1);
        notifier.join();
    });
}

#[test]
fn an_interrupted_waiter_swallows_no_notification() {
    check(bounds(3, 2), || {
        let shared = Arc::new((NotifyList::new(), Interrupt::new()));
        let (list, interrupt) = &*shared;
        let (first, second) = (list.ticket(), list.ticket());
        let notifier = thread(&shared, |shared| shared.0.notify_one());
        let interrupter = thread(&shared, |shared| shared.1.fire());
        let was_notified = wait_or_interrupt(first, Location::caller(), Some(interrupt)).is_ok();
        notifier.join();
        interrupter.join();
        // With the interrupt fired, this only asks whether the ticket has been called.
        let passed_on = wait_or_interrupt(second, Location::caller(), Some(interrupt)).is_ok();
        assert_ne!(was_notified, passed_on);
    });
}

#[test]
fn a_broadcast_after_the_unlock_wakes_every_waiter_of_a_cond() {
    check(bounds(2, 1), || {
        let shared = Arc::new((Mutex::new(false), Cond::new()));
        let wait = |shared: &Arc<(Mutex<bool>, Cond)>| {
            let mut ready = shared.0.lock();
            if !*ready {
                shared.1.wait(&mut ready);
            }
            assert!(*ready, "a wait ended with no notification");
        };
        let waiters = [thread(&shared, wait), thread(&shared, wait)];
        *shared.0.lock() = true;
        shared.1.broadcast();
        waiters.into_iter().for_each(|waiter| waiter.join());
    });
}
