//! The thread-local guard: keeping a goroutine on the thread whose thread-locals it refers to.
//!
//! The compiler works out a thread-local's address once and may keep it across a park. It is then
//! in the goroutine's live stack, where the switch also saved the registers. So a thread that has
//! dequeued a goroutine from another first searches that stack, and if it finds such an address it
//! passes the goroutine to that thread's [`ThreadQueue`]. Under the queue's lock it learns what
//! else to do:
//!
//! | The thread is | The sender | Why the goroutine will run |
//! | --- | --- | --- |
//! | `Awake` | Goes on | The thread looks at its queue between goroutines. If it goes to sleep first, it enlists as a sleeper, and only then takes the lock and wakes itself for what is there. |
//! | `Asleep` | Wakes it, with an idle P or the next one | Other threads give up their Ps for that, at the latest when they next look. If it is no longer a sleeper, someone else has woken it. |
//! | `Away` | Runs the goroutine, with the addresses rewritten | |
//!
//! An awake thread may be blocked for good, perhaps on a lock that this very goroutine holds. So a
//! thread that is waited for is on the runtime's [`Awaited`] list, and the monitor stays up for as
//! long as that has any. It declares one that makes no progress to be away, and moves its queue to
//! the front of the global one. The thread is awake again when it next looks at its queue.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::Scheduler;
use super::goroutine::Runnable;
use super::machine::Machine;
use super::mailbox::Mailbox;
use super::proc::Counter;
use crate::ground::shim::{AtomicBool, AtomicUsize, Lock, Ordering::*};
use crate::ground::sys::tls::ThreadLocals;
use crate::ground::sys::{self, ThreadId};

/// The goroutines that wait for one thread, and what is needed to tell which must.
#[derive(Default)]
pub(crate) struct ThreadQueue {
    thread: OnceLock<(ThreadId, ThreadLocals)>,
    /// The thread should look at `state`. Written under the lock.
    has_news: AtomicBool,
    /// Goroutines that last ran on this thread, and went on on another.
    departures: AtomicUsize,
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    presence: Presence,
    goroutines: VecDeque<Runnable>,
    /// It is on the `Awaited` list.
    is_listed: bool,
    /// The thread has ended, and only waits for departures.
    is_lingering: bool,
    /// For the monitor. Forgotten whenever the thread comes to its queue.
    absence: Option<Absence>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Presence {
    #[default]
    Awake,
    Asleep,
    /// Stuck outside the scheduler, locked to a parked goroutine, or ended.
    Away,
}

/// How long a thread has kept a goroutine waiting.
#[derive(Clone, Copy, Default)]
pub(crate) struct Absence {
    pub(crate) length: Duration,
    /// The thread's processor time at the start.
    pub(crate) cpu_time: Option<Duration>,
}

impl ThreadQueue {
    /// For the thread itself, before it runs a goroutine.
    pub(super) fn claim(&self) {
        self.thread
            .get_or_init(|| (sys::thread_id(), ThreadLocals::of_this_thread()));
    }

    fn thread(&self) -> &(ThreadId, ThreadLocals) {
        self.thread.get().expect("its thread has started")
    }

    pub(crate) fn locals(&self) -> &ThreadLocals {
        &self.thread().1
    }

    #[inline]
    pub(super) fn has_news(&self) -> bool {
        self.has_news.load(Relaxed)
    }

    /// Whoever counted a departure has rewritten what that goroutine had of this thread.
    pub(super) fn departures(&self) -> usize {
        self.departures.load(Acquire)
    }

    /// For the thread itself, before it reads the departures. Each later one nudges it.
    pub(super) fn mark_lingering(&self) {
        self.state.lock().is_lingering = true;
    }

    pub(super) fn is_lingering(&self) -> bool {
        self.state.lock().is_lingering
    }

    /// For the thread itself.
    pub(super) fn pop(&self) -> Option<Runnable> {
        let mut state = self.state.lock();
        (state.presence, state.absence) = (Presence::Awake, None);
        let goroutine = state.goroutines.pop_front();
        self.has_news.store(!state.goroutines.is_empty(), Relaxed);
        goroutine.inspect(|goroutine| goroutine.set_awaits_thread(false))
    }

    /// For the thread itself, once it is listed as a sleeper. Returns whether it must be woken.
    pub(super) fn fall_asleep(&self) -> bool {
        let mut state = self.state.lock();
        (state.presence, state.absence) = (Presence::Asleep, None);
        !state.goroutines.is_empty()
    }

    /// For the thread itself, once it has a P again.
    pub(super) fn wake_up(&self) {
        self.state.lock().presence = Presence::Awake;
    }

    /// For the thread itself, if it may never run another goroutine. To be followed by
    /// `Scheduler::recheck`.
    pub(super) fn close(&self, scheduler: &Scheduler) {
        self.give_up(&mut self.state.lock(), scheduler);
    }

    /// Under the lock, so that the monitor always finds a goroutine in one queue or the other.
    fn give_up(&self, state: &mut State, scheduler: &Scheduler) {
        (state.presence, state.absence) = (Presence::Away, None);
        self.has_news.store(true, Relaxed);
        for goroutine in state.goroutines.drain(..) {
            goroutine.set_awaits_thread(false);
            scheduler.global.push_overdue(goroutine);
        }
    }
}

/// Takes over a goroutine that last ran on the thread of `home`, or else sends it there.
#[cold]
#[inline(never)]
pub(super) fn migrate(
    machine: &Machine,
    mut goroutine: Runnable,
    home: &Arc<Mailbox>,
) -> Option<Runnable> {
    let (theirs, ours) = (home.queue.locals(), machine.mailbox.queue.locals());
    // SAFETY: we hold the goroutine.
    let stack = unsafe { goroutine.live_stack(machine.scheduler.config.stack_size) };
    let references = || {
        // SAFETY: we hold the goroutine, so its stack stays.
        let search = |stack| unsafe { theirs.references_in(stack, ours) };
        stack.clone().into_iter().flat_map(search)
    };
    // One that has parked on a stack of its own making may refer to anything.
    if !cfg!(gopark_no_guard) && (stack.is_none() || references().next().is_some()) {
        goroutine = send(machine, goroutine, home).err()?;
        // SAFETY: a word that the goroutine will use is the address of a thread-local, which it
        // expects to be its thread's. It holds no borrow of one, by the promise.
        references().for_each(|(word, ours)| unsafe { word.replace(ours) });
        machine.count(Counter::ForcedMigrations);
    }
    machine.count(Counter::Migrations);
    machine.adopt(&goroutine);
    home.queue.departures.fetch_add(1, Release);
    if !sys::THREAD_LOCALS_LAST_UNTIL_JOIN && home.queue.is_lingering() {
        home.nudge();
    }
    Some(goroutine)
}

/// The goroutine comes back if its thread is away.
fn send(machine: &Machine, goroutine: Runnable, home: &Arc<Mailbox>) -> Result<(), Runnable> {
    let scheduler = &*machine.scheduler;
    let mut state = home.queue.state.lock();
    let presence = state.presence;
    if presence == Presence::Away {
        return Err(goroutine);
    }
    machine.count(Counter::ThreadWaits);
    goroutine.set_awaits_thread(true);
    state.goroutines.push_back(goroutine);
    home.queue.has_news.store(true, Relaxed);
    let was_listed = std::mem::replace(&mut state.is_listed, true);
    drop(state);
    if !was_listed {
        scheduler.awaited.0.lock().push(Arc::clone(home));
    }
    if presence == Presence::Asleep {
        scheduler.idle.wake(home);
    }
    Ok(())
}

/// The threads that goroutines wait for, and some that they waited for a moment ago.
#[derive(Default)]
pub(crate) struct Awaited(Lock<Vec<Arc<Mailbox>>>);

impl Awaited {
    /// If it says no once every P is idle, whatever waited for a thread is in the global queue.
    pub(crate) fn any(&self) -> bool {
        !self.0.lock().is_empty()
    }

    pub(crate) fn includes(&self, thread: ThreadId) -> bool {
        let threads = self.0.lock();
        threads.iter().any(|home| home.queue.thread().0 == thread)
    }

    /// For the monitor: asks of each thread that keeps a goroutine waiting whether to wait no more.
    pub(crate) fn review(
        &self,
        scheduler: &Scheduler,
        mut is_away: impl FnMut(ThreadId, &mut Option<Absence>) -> bool,
    ) {
        let mut flushed = false;
        self.0.lock().retain(|home| {
            let mut state = home.queue.state.lock();
            let is_late = state.presence == Presence::Awake && !state.goroutines.is_empty();
            if is_late && is_away(home.queue.thread().0, &mut state.absence) {
                home.queue.give_up(&mut state, scheduler);
                flushed = true;
            }
            state.is_listed = !state.goroutines.is_empty();
            state.is_listed
        });
        if flushed {
            scheduler.recheck();
        }
    }
}
