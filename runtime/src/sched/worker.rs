//! The life of a worker thread: take a goroutine, run it, act on why it stopped, and sleep when
//! there is none.

use std::ptr::NonNull;
use std::sync::Arc;

use super::attention::Flag;
use super::machine::Machine;
use super::mailbox::{Mail, Mailbox, Woken};
use super::proc::{Counter, Proc};
use super::search::Search;
use super::{Shared, Wakeup};
use crate::record::{Goroutine, PendingSwitch, Status, Switch, YieldCause, arena};
use crate::stack::Stack;
use crate::time::Nanos;
use crate::trace::{self, Event, spans};

pub(super) fn main(shared: Arc<Shared>, mailbox: Arc<Mailbox>, proc: Box<Proc>) {
    /// With a P lost, the runtime would hang instead.
    struct AbortOnUnwind;
    impl Drop for AbortOnUnwind {
        fn drop(&mut self) {
            if std::thread::panicking() {
                std::process::abort();
            }
        }
    }
    let _abort = AbortOnUnwind;
    let machine = Machine::new(shared, mailbox, None);
    machine.enter(|| {
        let mut search = Search::default();
        let mut next_proc = Some(proc);
        while let Some(proc) = next_proc {
            machine.install(proc);
            machine.spinning.set(true);
            work(&machine, &mut search);
            next_proc = sleep(&machine);
        }
    });
}

/// Runs goroutines until there is none, or the P is gone.
#[inline(never)]
fn work(machine: &Machine, search: &mut Search) {
    while let Some(mut goroutine) = search.next(machine) {
        if machine.shared.is_closing() && !runs_during_shutdown(&machine.shared, &goroutine) {
            continue;
        }
        if let Some(home) = goroutine.take_home() {
            return send_home(machine, goroutine, home);
        }
        while run(machine, goroutine) == Next::SameGoroutine {
            goroutine = wait_for_locked(machine);
        }
    }
}

/// A new goroutine runs to drop its closure. One that was woken before the shutdown may have been
/// handed a lock or a value that others wait for, so it gets a moment to pass that on.
#[cold]
fn runs_during_shutdown(shared: &Shared, goroutine: &Goroutine) -> bool {
    match goroutine.status() {
        Status::New => true,
        Status::Woken => shared.monitor.is_in_grace_period(),
        _ => false,
    }
}

/// What a thread may run after a goroutine has stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Next {
    Any,
    /// The goroutine has locked the thread, or is unwinding: std counts panics per thread.
    SameGoroutine,
}

/// Runs a goroutine until it parks, yields or ends.
#[inline(always)]
pub(crate) fn run(machine: &Machine, goroutine: Goroutine) -> Next {
    if trace::is_watched() {
        run_watched(machine, goroutine)
    } else {
        run_as::<false>(machine, goroutine)
    }
}

#[inline(never)]
fn run_watched(machine: &Machine, goroutine: Goroutine) -> Next {
    run_as::<true>(machine, goroutine)
}

/// With `WATCHED` false this has no hook for tracing, but for one check after the switch.
#[inline(always)]
fn run_as<const WATCHED: bool>(machine: &Machine, mut goroutine: Goroutine) -> Next {
    let shared = &*machine.shared;
    if WATCHED {
        trace::emit(shared, || Event::Run {
            goroutine: &goroutine,
        });
    }
    if goroutine.is_new() {
        let size = goroutine.stack_size(shared.config.stack_size);
        let stack = machine.proc().stacks.take(size, &shared.stacks);
        match stack {
            Ok(stack) => goroutine.attach(stack),
            Err(error) => {
                goroutine.fail(&error);
                return retire(machine, goroutine, None);
            }
        }
    }

    if WATCHED && spans::in_use() {
        spans::enter(machine, &goroutine);
    }
    machine.current.set(Some(NonNull::from(&*goroutine)));
    let outcome = goroutine.resume();
    machine.current.set(None);
    let switch = match outcome {
        Ok(switch) => switch,
        Err(stack) => return retire(machine, goroutine, Some(stack)),
    };

    let locked = machine.thread_locks.get() > 0 || std::thread::panicking();
    if WATCHED || trace::is_watched() {
        return release_watched(machine, goroutine, switch, locked);
    }
    release(machine, goroutine, switch, locked)
}

#[inline(never)]
fn release_watched(
    machine: &Machine,
    goroutine: Goroutine,
    switch: PendingSwitch,
    locked: bool,
) -> Next {
    let tell_and_release = |goroutine: Goroutine, locked| {
        // SAFETY: we still hold the goroutine.
        trace::emit(&machine.shared, || match *unsafe { switch.get() } {
            Switch::Park(reason, _) => Event::Park {
                goroutine: &goroutine,
                reason,
            },
            Switch::Yield(cause) => Event::Yield {
                goroutine: &goroutine,
                cause,
            },
        });
        release(machine, goroutine, switch, locked)
    };
    if spans::in_use() {
        spans::leave(machine, goroutine, locked, tell_and_release)
    } else {
        tell_and_release(goroutine, locked)
    }
}

/// Parks or queues a goroutine that has suspended.
#[inline(always)]
fn release(machine: &Machine, goroutine: Goroutine, switch: PendingSwitch, locked: bool) -> Next {
    let shared = &*machine.shared;
    let next = if locked {
        lock_to_thread(machine, &goroutine)
    } else {
        Next::Any
    };
    // SAFETY: we still hold the goroutine.
    match *unsafe { switch.get() } {
        Switch::Park(reason, commit) => {
            goroutine.mark_waiting(reason, shared.coarse_now());
            // SAFETY: this uses up the goroutine, so it happens once for each switch.
            unsafe { commit.run(Wakeup::new(goroutine)) };
        }
        Switch::Yield(cause) => requeue(machine, goroutine, cause),
    }
    next
}

#[inline(always)]
fn requeue(machine: &Machine, goroutine: Goroutine, cause: YieldCause) {
    let shared = &*machine.shared;

    goroutine.mark_yielded();
    if cause == YieldCause::Preempted {
        machine.count(Counter::Preemptions);
    }
    // No other P is woken for a goroutine that merely trades places with the next.
    match machine
        .try_proc()
        .filter(|_| cause != YieldCause::Preempted)
    {
        Some(mut proc) => proc.push_back(goroutine, &shared.global),
        None => shared.inject(goroutine),
    }
}

#[inline]
fn retire(machine: &Machine, goroutine: Goroutine, stack: Option<Stack>) -> Next {
    let shared = &*machine.shared;
    if spans::in_use() {
        spans::finish(machine, &goroutine);
    }
    machine.thread_locks.set(0);
    let free = goroutine.release();
    if let Some(mut proc) = machine.try_proc() {
        stack
            .into_iter()
            .for_each(|stack| proc.stacks.put(stack, &shared.stacks));
        free.into_iter().for_each(|free| proc.records.put(free));
    } else {
        shared.stacks.put(stack);
        free.into_iter().for_each(arena::recycle);
    }
    machine.count(Counter::Retired);
    Next::Any
}

#[cold]
fn lock_to_thread(machine: &Machine, goroutine: &Goroutine) -> Next {
    if machine.bubble.is_some() {
        return Next::Any;
    }
    machine.mailbox.mark_locked();
    // SAFETY: this thread now waits on the mailbox until the goroutine is sent to it.
    unsafe { goroutine.set_home(&machine.mailbox) };
    Next::SameGoroutine
}

/// Lets the P go on without this thread, until its goroutine comes back with one.
#[cold]
fn wait_for_locked(machine: &Machine) -> Goroutine {
    machine.leave(false);
    loop {
        if let Woken::Mail(mail) = machine.mailbox.sleep(Nanos::NEVER) {
            let Mail::Resume(proc, goroutine) = mail else {
                unreachable!("a locked thread is on no list of sleepers");
            };
            machine.install(proc);
            return goroutine;
        }
    }
}

/// Passes a locked goroutine to its thread, and the P with it.
#[cold]
fn send_home(machine: &Machine, goroutine: Goroutine, home: NonNull<Mailbox>) {
    let proc = machine.uninstall().expect("the thread holds a P");
    if !proc.view.flags.has(Flag::Evicted) {
        proc.view.set_holder(None);
    }
    // SAFETY: the runtime keeps each worker's mailbox until it has joined every unlocked worker,
    // and that includes this one.
    unsafe { home.as_ref() }.deliver(Mail::Resume(proc, goroutine));
}

/// Sleeps until there is a P to spin with, or the runtime is over.
fn sleep(machine: &Machine) -> Option<Box<Proc>> {
    let (shared, mailbox) = (&*machine.shared, &machine.mailbox);
    trace::emit(shared, || Event::ThreadSleep);
    machine.leave(true);
    let proc = loop {
        let woken = match shared.idle.plan_watch(mailbox, || shared.next_timer()) {
            Some(until) if shared.poller.is_active() => mailbox.sleep_in(&shared.poller, until),
            until => mailbox.sleep(until.unwrap_or(Nanos::NEVER)),
        };
        match woken {
            Woken::Mail(Mail::Spin(proc)) => break proc,
            Woken::Mail(Mail::Exit) => return None,
            Woken::Mail(Mail::Resume(..)) => unreachable!("no goroutine is locked to a sleeper"),
            Woken::Nudged => {}
            Woken::Event => {
                if let Some(proc) = shared.idle.end_watch(mailbox) {
                    shared.rouse_monitor();
                    break proc;
                }
            }
        }
    };
    trace::emit(shared, || Event::ThreadWake { proc: proc.id });
    Some(proc)
}
