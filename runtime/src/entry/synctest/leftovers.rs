//! The report on goroutines that are still parked when the test's function has returned.

use gopark_trace::WaitReason;

use crate::sched::machine::Machine;
use crate::sched::timers::heap::any_awaited;
use crate::services::inspect::{Dump, GoroutineInfo, GoroutineState, Outlook};

/// What is wrong, and the dump that shows it.
pub(super) fn report(machine: &Machine) -> (String, Dump) {
    let outlook = if machine.timers().could_wake() {
        Outlook::Overdue
    } else {
        Outlook::Asleep
    };
    let dump = Dump::with_outlook(&machine.scheduler, outlook);
    let what = match dump.deadlocks().iter().map(|found| found.is_certain).max() {
        Some(true) => "synctest: deadlock! The test's function has returned, but goroutines wait \
             for locks that will never be free."
            .into(),
        Some(false) => "synctest: possible deadlock: the test's function has returned, but \
             goroutines still wait for locks. Time stops when it returns, so wait for them first."
            .into(),
        None => asleep_or_leaked(machine, &dump),
    };
    (what, dump)
}

fn asleep_or_leaked(machine: &Machine, dump: &Dump) -> String {
    const LEAK: &str = "synctest: goroutine leak: the test's function has returned, but blocked \
        goroutines remain. Time stops when it returns, so wait for them or stop them first.";
    const REMEDY: &str = "join it, or sleep until it is done, or stop it if it loops";
    // A sleep too long for the clock never ends.
    let time_left = machine
        .timers()
        .last()
        .since(machine.scheduler.coarse_now());
    let sleeps = |goroutine: &&GoroutineInfo| {
        goroutine.state == GoroutineState::Waiting(WaitReason::Sleep) && !time_left.is_zero()
    };
    let sleepers = Vec::from_iter(dump.goroutines.iter().filter(sleeps));
    let who = match sleepers[..] {
        [] if !time_left.is_zero() && any_awaited(std::slice::from_ref(machine.timers())) => {
            return format!(
                "{LEAK} A timer is pending, so one of them may only be waiting for that: {REMEDY}."
            );
        }
        [] => return LEAK.into(),
        [only] => format!("goroutine {} is", only.id),
        [first, ..] => format!("{} goroutines, such as {}, are", sleepers.len(), first.id),
    };
    if sleepers.len() < dump.goroutines.len() {
        return format!(
            "{LEAK} But {who} only asleep, and the others may be waiting for that: {REMEDY}."
        );
    }
    format!(
        "synctest: the test's function has returned while {who} still asleep. Time stops when it \
         returns, so a sleeper never wakes: {REMEDY}. The last timer is due in {time_left:?}."
    )
}
