use gopark::sema::{NotifyList, Ticket};
use gopark::{Chan, go, scope};
use gopark_testkit::{run, run_serial, runtime, wait_parked, watchdog};

#[test]
fn a_notification_before_the_park_goes_to_that_ticket_and_not_a_later_one() {
    run_serial(|| {
        let list = NotifyList::new();
        let (early, late) = (list.ticket(), list.ticket());
        let woken = Chan::new(1);
        scope(|s| {
            s.spawn(|| {
                late.wait();
                woken.send(());
            });
            wait_parked(1);
            list.notify_one();
            early.wait();
            wait_parked(1);
            assert_eq!(woken.len(), 0);
            list.notify_one();
        });
    });
}

#[test]
fn notifications_are_not_saved_for_tickets_drawn_later() {
    run_serial(|| {
        let list = NotifyList::new();
        let before = [list.ticket(), list.ticket()];
        list.notify_all();
        list.notify_one();
        before.into_iter().for_each(Ticket::wait);
        scope(|s| {
            s.spawn(|| list.ticket().wait());
            wait_parked(1);
            list.notify_one();
        });
    });
}

#[test]
fn a_dropped_ticket_swallows_no_notification() {
    watchdog(|| {
        let list = NotifyList::new();
        let (dropped, kept) = (list.ticket(), list.ticket());
        drop(dropped);
        list.notify_one();
        kept.wait();
    });
}

#[test]
fn a_waiter_of_a_dropped_runtime_swallows_no_notification() {
    static LIST: NotifyList = NotifyList::new();
    watchdog(|| {
        runtime(1).run(|| {
            go!(|| LIST.ticket().wait());
            wait_parked(1);
        });
    });
    run(1, || {
        let live = go!(|| LIST.ticket().wait());
        wait_parked(1);
        LIST.notify_one();
        live.join().unwrap();
    });
}
