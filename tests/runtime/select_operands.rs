//! How `select!` evaluates conditions and operands, and when it drops their temporaries.

use std::cell::RefCell;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use gopark::context::Context;
use gopark::sync::Mutex;
use gopark::{Chan, Receiver, go, select, synctest, time};
use gopark_testkit::watchdog;

fn ready() -> Chan<u32> {
    let chan = Chan::new(2);
    chan.send(1);
    chan
}

#[test]
fn an_arm_whose_condition_is_false_is_never_chosen() {
    let (chan, closed, mut slot) = (ready(), Chan::new(0), Some(3));
    closed.close();
    for enabled in 0..5 {
        let chosen = select! {
            recv(chan) -> n, if enabled == 0 => n.unwrap() - 1,
            send(chan, 2), if enabled == 1 => 1,
            send_from(chan, &mut slot), if enabled == 2 => { 2 }
            recv(closed), if enabled == 3 => 3,
            send(closed, ()), if false => unreachable!(),
            default => 4,
        };
        assert_eq!((chosen, slot.is_some()), (enabled, enabled < 2));
    }
    assert_eq!([chan.recv(), chan.recv()], [Some(2), Some(3)]);
}

#[test]
fn conditions_come_first_and_a_false_one_skips_its_operands() {
    let (chan, log) = (ready(), RefCell::new(Vec::new()));
    let note = |step| log.borrow_mut().push(step);
    select! {
        recv((note("a"), &chan).1), if (note("if a"), true).1 => {}
        send((note("b"), &chan).1, (note("b's value"), 2).1), if (note("if b"), false).1 => {}
        send((note("c"), &chan).1, (note("c's value"), 3).1) => {}
    }
    assert_eq!(*log.borrow(), ["if a", "if b", "a", "c", "c's value"]);
}

#[test]
fn a_select_waits_past_a_ready_arm_that_is_switched_off() {
    watchdog(|| {
        synctest::run(|| {
            let chan = ready();
            select! {
                recv(chan), if false => unreachable!(),
                recv(time::after(Duration::from_secs(1))), if true => {}
            }
            assert_eq!(chan.len(), 1);
        });
    });
}

#[test]
fn no_lock_that_an_operand_took_is_held_while_the_select_waits() {
    struct State {
        chan: Chan<u32>,
        chans: Vec<Option<Chan<u32>>>,
        ctx: Context,
        next: u32,
    }
    let selects: [fn(&Mutex<State>); 7] = [
        |m| select! { recv(m.lock().chan.clone()) -> _ => {} },
        |m| select! { recv(m.lock().chan) => {} recv(m.lock().ctx.done()) => unreachable!() },
        |m| select! { recv(&m.lock().chans[0]) => {} },
        |m| select! { recv(m.lock().chan.receiver()), if m.lock().next == 1 => {} },
        |m| select! { send(m.lock().chan.sender(), m.lock().next) => {} },
        |m| select! { send(m.lock().chan, m.lock().next), if m.lock().next == 1 => {} },
        |m| select! { send_from(m.lock().chans[0], &mut Some(1)) => {} },
    ];
    watchdog(move || {
        for select in selects {
            synctest::run(move || {
                let (chan, ctx) = (Chan::new(0), Context::background());
                let chans = vec![Some(chan.clone())];
                let state = Arc::new(Mutex::new(State {
                    chan,
                    chans,
                    ctx,
                    next: 1,
                }));
                go!([state] move || select(&state));
                synctest::wait();
                let chan = state
                    .try_lock()
                    .expect("the select holds the lock")
                    .chan
                    .clone();
                select! { send(chan, 1) => {} recv(chan) => {} }
            });
        }
    });
}

#[test]
fn a_timer_that_is_a_temporary_still_ticks() {
    watchdog(|| {
        synctest::run(|| {
            let (start, second) = (time::now(), Duration::from_secs(1));
            select! { recv(time::Timer::new(second).chan()) => {} }
            select! { recv(time::Ticker::new(second).chan()) => {} }
            select! { recv(Context::background().with_timeout(second).0.done()) => {} }
            assert_eq!(time::now(), start + 3 * second);
        });
    });
}

#[test]
fn every_form_of_operand_is_borrowed_and_not_moved() {
    struct Holder((Chan<u32>, (u8, Receiver<u32>)));
    impl Holder {
        fn chan(&self) -> &Chan<u32> {
            &self.0.0
        }

        fn is_ready(&self) -> bool {
            select! { recv(self.0.1.1) => true, default => false }
        }
    }
    let chan = Chan::new(0);
    chan.close();
    macro_rules! assert_ready {
        ($([$($operand:tt)+])*) => {$(
            assert!(select! { recv($($operand)+) => true, default => false });
            assert!(select! { recv($($operand)+,) -> _, if true => true, default => false });
            assert_ready!($($operand)+);
        )*};
        ($operand:expr) => { assert!(select! { recv($operand) => true, default => false }) };
    }
    let holder = Holder((chan.clone(), (0, chan.receiver())));
    let (list, boxed, mut own, index) = ([chan.clone()], Box::new(chan.clone()), chan.clone(), 0);
    let (optional, shared) = (Some(chan.clone()), Arc::new(chan.clone()));
    assert_ready! {
        [chan] [&chan] [&&chan] [(chan)] [&mut own] [boxed] [*boxed] [&*boxed] [shared] [optional]
        [optional.as_ref()] [Some(&chan)] [list[0]] [list[index]] [list[index / 2]] [list.first()]
        [holder.0.0] [holder.chan()] [Holder::chan(&holder)] [chan.clone().receiver()]
        [if index == 0 { &chan } else { &own }] [std::convert::identity::<&Chan<u32>>(&chan)]
    }
    assert!(holder.is_ready());
}

#[test]
fn a_value_is_coerced_to_the_channel_s_type_and_may_borrow() {
    let (text, chan) = (String::from("text"), Chan::<Box<dyn Display>>::new(3));
    select! { send(chan, Box::new(1)) => {} }
    select! { send(chan.clone().sender(), Box::new(&text)) => {} }
    select! { send(chan, Box::new('c')), if true => {} }
    let printed: Vec<_> = chan.iter().take(3).map(|value| value.to_string()).collect();
    assert_eq!(printed, ["1", "text", "c"]);
}
