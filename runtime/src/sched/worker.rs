//! The life of a worker thread: take a goroutine, run it, act on why it stopped, and sleep when
//! there is none.

use std::ptr::NonNull;
use std::sync::Arc;

use gopark_trace::{EventKind, YieldCause};

use super::goroutine::{Home, PendingSwitch, Runnable, Switch, arena};
use super::last_calls::runs_during_shutdown;
use super::machine::Machine;
use super::mailbox::{Mail, Mailbox, Woken};
use super::preempt::Flag;
use super::proc::{Counter, Proc};
use super::search::Search;
use super::{Scheduler, Wakeup, affinity, guards, hook, profiler};
use crate::ground::clock::Nanos;
use crate::ground::stack::Stack;

/// A thread that starts with a P is already counted as spinning.
pub(super) fn main(scheduler: Arc<Scheduler>, mailbox: Arc<Mailbox>, proc: Option<Box<Proc>>) {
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
    super::linger::prepare();
    let observer = (scheduler.new_observer)();
    let machine = Machine::new(scheduler, mailbox, observer);
    machine.enter(|| {
        let mut search = Search::default();
        let mut next_proc = proc.or_else(|| sleep(&machine));
        while let Some(proc) = next_proc {
            machine.install(proc);
            machine.spinning.set(true);
            if work(&machine, &mut search) == Next::Exit {
                return exit(&machine);
            }
            next_proc = sleep(&machine);
        }
    });
}

/// Runs goroutines until there is none, the P is gone, or the thread has to end.
#[inline(never)]
fn work(machine: &Machine, search: &mut Search) -> Next {
    while let Some(mut goroutine) = search.next(machine) {
        if machine.scheduler.is_closing() && !runs_during_shutdown(&goroutine) {
            continue;
        }
        if let Some(home) = goroutine.home_other_than(&machine.mailbox) {
            let Some(ours) = take_from(machine, goroutine, home) else {
                continue;
            };
            goroutine = ours;
        }
        loop {
            match run(machine, goroutine) {
                Next::Any => break,
                Next::SameGoroutine => goroutine = wait_for_locked(machine),
                Next::Exit => return Next::Exit,
            }
        }
    }
    Next::Any
}

/// Returns a goroutine of another thread if it can run on this one. Otherwise it goes to its own:
/// with this thread's P, if it is locked.
#[cold]
fn take_from(machine: &Machine, goroutine: Runnable, home: Home) -> Option<Runnable> {
    let (Home::Locked(mailbox) | Home::Last(mailbox)) = home;
    // SAFETY: the goroutine's home lives until it has departed.
    let mailbox = unsafe { mailbox.as_ref() }.arc();
    if let Home::Last(_) = home {
        return affinity::migrate(machine, goroutine, &mailbox);
    }
    let proc = machine.uninstall().expect("the thread holds a P");
    if !proc.view.flags.has(Flag::Evicted) {
        proc.view.set_holder(None);
    }
    mailbox.deliver(Mail::Resume(proc, goroutine));
    machine.has_sent_proc.set(true);
    None
}

/// What a thread may run after a goroutine has stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Next {
    Any,
    /// The goroutine has locked the thread, or is unwinding: std counts panics per thread.
    SameGoroutine,
    /// The goroutine has ended without unlocking the thread.
    Exit,
}

/// Runs a goroutine until it parks, yields or ends.
#[inline(always)]
pub(crate) fn run(machine: &Machine, goroutine: Runnable) -> Next {
    if gopark_trace::is_watched() {
        run_watched(machine, goroutine)
    } else {
        run_as::<false>(machine, goroutine)
    }
}

#[inline(never)]
fn run_watched(machine: &Machine, goroutine: Runnable) -> Next {
    run_as::<true>(machine, goroutine)
}

/// With `WATCHED` false this has no hook for tracing, but for one check after the switch.
#[inline(always)]
fn run_as<const WATCHED: bool>(machine: &Machine, mut goroutine: Runnable) -> Next {
    let scheduler = &*machine.scheduler;
    if goroutine.needs_preparing()
        && let Err(error) = goroutine.prepare()
    {
        return put_off(machine, goroutine, &error);
    }
    if WATCHED {
        hook::emit_for(scheduler, &goroutine, |goroutine| EventKind::Run {
            goroutine,
        });
    }
    if goroutine.is_new() {
        profiler::starting(&goroutine);
        if scheduler.config.is_threaded
            && let Err(error) = machine.dedicate()
        {
            return machine.refuse(goroutine, error);
        }
        machine.adopt(&goroutine);
        let size = goroutine.stack_size(scheduler.config.stack_size);
        let stack = machine.proc().stacks.take(size, &scheduler.stacks);
        match stack.map_or_else(|| guards::take_stack(machine, &goroutine, size), Ok) {
            Ok(stack) => goroutine.attach(stack),
            Err(error) => {
                goroutine.fail(&error);
                return retire(machine, goroutine, None);
            }
        }
    }

    if WATCHED && gopark_trace::has_subscriber() {
        machine.observer.before_resume(machine, &goroutine);
    }
    machine.current.set(Some(NonNull::from(&*goroutine)));
    let outcome = goroutine.resume();
    machine.current.set(None);
    let switch = match outcome {
        Ok(switch) => switch,
        Err(stack) => return retire(machine, goroutine, Some(stack)),
    };

    let locked = machine.thread_locks.get() > 0 || std::thread::panicking();
    if WATCHED || gopark_trace::is_watched() {
        return release_watched(machine, goroutine, switch, locked);
    }
    release(machine, goroutine, &switch, locked)
}

/// Queues again a goroutine whose stack can have no guard for now.
#[cold]
fn put_off(machine: &Machine, goroutine: Runnable, error: &std::io::Error) -> Next {
    guards::await_room(error);
    let next = if machine.thread_locks.get() > 0 || std::thread::panicking() {
        lock_to_thread(machine, &goroutine)
    } else {
        Next::Any
    };
    machine.scheduler.inject(goroutine);
    next
}

#[inline(never)]
fn release_watched(
    machine: &Machine,
    goroutine: Runnable,
    switch: PendingSwitch,
    locked: bool,
) -> Next {
    let tell_and_release = |goroutine: Runnable, locked| {
        let site = goroutine
            .wait_site()
            .unwrap_or_else(|| goroutine.spawn_site());
        // SAFETY: we still hold the goroutine.
        let request = unsafe { switch.get() };
        hook::emit_for(&machine.scheduler, &goroutine, |goroutine| match *request {
            Switch::Park(reason, _) => EventKind::Park {
                goroutine,
                reason,
                site,
            },
            Switch::Yield(cause) => EventKind::Yield {
                goroutine,
                cause,
                site,
            },
        });
        release(machine, goroutine, &switch, locked)
    };
    if gopark_trace::has_subscriber() {
        machine
            .observer
            .after_suspend(machine, goroutine, locked, &tell_and_release)
    } else {
        tell_and_release(goroutine, locked)
    }
}

/// Parks or queues a goroutine that has suspended.
#[inline(always)]
fn release(machine: &Machine, goroutine: Runnable, switch: &PendingSwitch, locked: bool) -> Next {
    let scheduler = &*machine.scheduler;
    let next = if locked {
        lock_to_thread(machine, &goroutine)
    } else {
        Next::Any
    };
    // SAFETY: we still hold the goroutine.
    match *unsafe { switch.get() } {
        Switch::Park(reason, commit) => {
            goroutine.mark_waiting(reason, scheduler.coarse_now());
            // SAFETY: this uses up the goroutine, so it happens once for each switch.
            unsafe { commit.run(Wakeup::new(goroutine)) };
        }
        Switch::Yield(cause) => requeue(machine, goroutine, cause),
    }
    next
}

#[inline(always)]
fn requeue(machine: &Machine, goroutine: Runnable, cause: YieldCause) {
    let scheduler = &*machine.scheduler;

    goroutine.mark_yielded();
    if cause == YieldCause::Preempted {
        machine.count(Counter::Preemptions);
    }
    // No other P is woken for a goroutine that merely trades places with the next.
    match machine
        .try_proc()
        .filter(|_| cause != YieldCause::Preempted)
    {
        Some(mut proc) => proc.push_back(goroutine, &scheduler.global),
        None => scheduler.inject(goroutine),
    }
}

#[inline]
pub(super) fn retire(machine: &Machine, goroutine: Runnable, stack: Option<Stack>) -> Next {
    let scheduler = &*machine.scheduler;
    if gopark_trace::has_subscriber() {
        machine.observer.after_exit(&goroutine);
    }
    machine.arrivals.update(|arrivals| arrivals - 1);
    let free = goroutine.release();
    if let Some(mut proc) = machine.try_proc() {
        stack
            .into_iter()
            .for_each(|stack| proc.stacks.put(stack, &scheduler.stacks));
        free.into_iter().for_each(|free| proc.free_list.put(free));
    } else {
        scheduler.stacks.put(stack);
        free.into_iter().for_each(arena::recycle);
    }
    machine.count(Counter::Retired);
    match machine.thread_locks.get() {
        0 => Next::Any,
        _ => machine.end_locks(),
    }
}

#[cold]
fn lock_to_thread(machine: &Machine, goroutine: &Runnable) -> Next {
    if machine.is_simulated {
        return Next::Any;
    }
    machine.mailbox.mark_locked();
    // SAFETY: this thread now waits on the mailbox until the goroutine is sent to it.
    unsafe { goroutine.set_home(Home::Locked(NonNull::from(&*machine.mailbox))) };
    Next::SameGoroutine
}

/// Lets the P go on without this thread, until its goroutine comes back with one.
#[cold]
fn wait_for_locked(machine: &Machine) -> Runnable {
    machine.limit_locked_chain();
    // A user's lock may last for good, so nobody waits for this thread.
    if machine.user_locks.get() > 0 {
        machine.mailbox.queue.close(&machine.scheduler);
    }
    machine.leave(false);
    let mailbox = &machine.mailbox;
    loop {
        if let Woken::Mail(mail) = mailbox.expect_mail(|| mailbox.sleep(Nanos::NEVER)) {
            let Mail::Resume(proc, goroutine) = mail else {
                unreachable!("a locked thread is on no list of sleepers");
            };
            machine.install(proc);
            machine.mailbox.queue.wake_up();
            // SAFETY: it was so before the goroutine was locked.
            unsafe { goroutine.set_home(Home::Last(NonNull::from(&*machine.mailbox))) };
            return goroutine;
        }
    }
}

/// Ends a thread whose goroutine has ended locked, and may have left it in any state.
#[cold]
fn exit(machine: &Machine) {
    let scheduler = &*machine.scheduler;
    machine.mailbox.queue.close(scheduler);
    (scheduler.threads).remove(&machine.mailbox, machine.arrivals.get());
    machine.leave(false);
    super::linger::at_exit(&machine.mailbox, machine.arrivals.get());
}

/// Sleeps until there is a P to spin with, or the runtime is over.
fn sleep(machine: &Machine) -> Option<Box<Proc>> {
    let (scheduler, mailbox) = (&*machine.scheduler, &machine.mailbox);
    hook::emit(scheduler, || EventKind::ThreadSleep);
    let has_sent_proc = machine.has_sent_proc.replace(false);
    machine.leave(true);
    if mailbox.queue.fall_asleep() {
        scheduler.idle.wake(mailbox);
    }
    let proc = match has_sent_proc {
        true => mailbox.expect_mail(|| wait_for_proc(scheduler, mailbox)),
        false => wait_for_proc(scheduler, mailbox),
    }?;
    mailbox.queue.wake_up();
    hook::emit_on(scheduler, proc.id, EventKind::ThreadWake);
    Some(proc)
}

fn wait_for_proc(scheduler: &Scheduler, mailbox: &Arc<Mailbox>) -> Option<Box<Proc>> {
    loop {
        let woken = match scheduler
            .idle
            .plan_watch(mailbox, || scheduler.next_timer())
        {
            Some(until) if scheduler.poller.is_active() => {
                mailbox.sleep_in(&scheduler.poller, until)
            }
            until => mailbox.sleep(until.unwrap_or(Nanos::NEVER)),
        };
        match woken {
            Woken::Mail(Mail::Spin(proc)) => return Some(proc),
            Woken::Mail(Mail::Exit) => return None,
            Woken::Mail(Mail::Resume(..)) => unreachable!("no goroutine is locked to a sleeper"),
            Woken::Nudged => {}
            Woken::Event => {
                if let Some(proc) = scheduler.idle.end_watch(mailbox) {
                    scheduler.wake_monitor();
                    return Some(proc);
                }
            }
        }
    }
}
