//! Starting and joining worker threads.
//!
//! The first worker starts with its runtime, and another whenever an idle P has work and no thread
//! is asleep. Each lives as long as its runtime, unless a goroutine ends while it has it locked.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io, mem};

use super::guards::{prepare_thread, watch_queued};
use super::idle::Holding;
use super::mailbox::{Mail, Mailbox};
use super::proc::Proc;
use super::{Scheduler, on_clean_thread, worker};
use crate::ground::clock::Nanos;
use crate::ground::shim::{Lock, thread};
use crate::ground::stack::mappings::ThreadKind;
use crate::ground::sys::{self, ThreadId};

/// Host names are resolved on this stack, and signals are handled at its far end.
const WORKER_STACK: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct Threads {
    state: Lock<State>,
    warned: AtomicBool,
}

#[derive(Default)]
struct State {
    workers: Vec<Worker>,
    /// How many of those a goroutine has for itself.
    reserved: usize,
    /// Workers that have ended, each with its count of arrivals. Until as many have departed, a
    /// stack may refer to its thread-locals. Its handle keeps those addresses from being reused.
    ended: Vec<(Worker, usize)>,
    started: usize,
    /// The thread of a `synctest` bubble, which has no worker.
    host: Option<Arc<Mailbox>>,
}

/// A thread that runs goroutines, for dumps.
pub(crate) struct ThreadInfo {
    pub(crate) id: ThreadId,
    pub(crate) name: String,
    pub(crate) mailbox: Arc<Mailbox>,
}

struct Worker {
    mailbox: Arc<Mailbox>,
    thread: thread::JoinHandle<()>,
}

/// Why a goroutine cannot have a thread to itself.
#[derive(Debug)]
pub(crate) enum OutOfThreads {
    Limit(usize),
    System(io::Error),
}

impl fmt::Display for OutOfThreads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("out of threads: the goroutine needs one to itself, but ")?;
        match self {
            Self::Limit(limit) => write!(
                f,
                "{limit} others have theirs. Run fewer at a time, or raise \
                 Runtime::builder().max_threads"
            ),
            Self::System(error) => write!(f, "none can be started: {error}"),
        }
    }
}

impl Threads {
    pub(crate) fn count(&self) -> usize {
        self.state.lock().workers.len()
    }

    /// Lists the calling thread, which the runtime did not start.
    pub(crate) fn set_host(&self, mailbox: &Arc<Mailbox>) {
        mailbox.identify();
        self.state.lock().host = Some(Arc::clone(mailbox));
    }

    /// Those that have started, by the addresses of their mailboxes.
    pub(crate) fn by_mailbox(&self) -> HashMap<usize, ThreadInfo> {
        let info = |mailbox: &Arc<Mailbox>| {
            let ((id, name), mailbox) = (mailbox.identity.get()?.clone(), Arc::clone(mailbox));
            Some((
                Arc::as_ptr(&mailbox).addr(),
                ThreadInfo { id, name, mailbox },
            ))
        };
        let state = self.state.lock();
        let workers = state.workers.iter().map(|worker| &worker.mailbox);
        workers.chain(&state.host).filter_map(info).collect()
    }

    /// For a thread that is about to lose its P, and last switched goroutines at `time`.
    pub(crate) fn note_stall(&self, thread: ThreadId, time: Nanos) {
        let state = self.state.lock();
        let mut mailboxes = state.workers.iter().rev().map(|worker| &worker.mailbox);
        let is_it =
            |mailbox: &&Arc<Mailbox>| mailbox.identity.get().is_some_and(|it| it.0 == thread);
        if let Some(mailbox) = mailboxes.find(is_it) {
            mailbox.set_unswitched_since(time);
        }
    }

    pub(super) fn unreserve(&self) {
        self.state.lock().reserved -= 1;
    }

    /// For a reserved worker that is about to end.
    pub(super) fn remove(&self, mailbox: &Arc<Mailbox>, arrivals: usize) {
        let mut state = self.state.lock();
        state.reserved -= 1;
        (state.ended).retain(|(worker, arrivals)| worker.mailbox.queue.departures() < *arrivals);
        let is_it = |worker: &Worker| Arc::ptr_eq(&worker.mailbox, mailbox);
        let index = state.workers.iter().rposition(is_it);
        let worker = state.workers.swap_remove(index.expect("it is listed"));
        state.ended.push((worker, arrivals));
    }
}

impl Scheduler {
    /// Sets the calling worker aside for its goroutine, and sees that another is left for the rest.
    pub(super) fn reserve_thread(&self) -> Result<(), OutOfThreads> {
        let mut state = self.threads.state.lock();
        if state.reserved >= self.config.max_locked_threads {
            return Err(OutOfThreads::Limit(state.reserved));
        }
        // In a threaded runtime, one more may be held up by a goroutine that got no thread.
        let spare = 1 + usize::from(self.config.is_threaded);
        while state.workers.len() < state.reserved + 1 + spare {
            (self.spawn_worker(&mut state, || None)).map_err(OutOfThreads::System)?;
        }
        state.reserved += 1;
        Ok(())
    }

    /// A runtime that can have no worker at all must fail, where one that is short of them waits.
    pub(crate) fn start_first_worker(&self) -> io::Result<()> {
        // What our threads would set up at its first use, where a fork could leave it half done.
        super::overflow::install_handler();
        sys::cpu_count();
        // With a P, so that work which arrives before it has gone to sleep starts no second one.
        let proc = self.idle.wake_one();
        self.spawn_worker(&mut self.threads.state.lock(), || proc)?;
        self.wake_monitor();
        Ok(())
    }

    /// Starts a thread that spins with `proc`, and is already counted as spinning.
    pub(super) fn start_worker(&self, proc: Box<Proc>) {
        let slot = Arc::new(Lock::new(Some(proc)));
        let start = || {
            let theirs = Arc::clone(&slot);
            self.spawn_worker(&mut self.threads.state.lock(), move || theirs.lock().take())
        };
        let mut started = start();
        if started.is_err() && watch_queued(&self.global) {
            started = start();
        }
        let Err(error) = started else { return };

        // The monitor tries again for as long as work waits beside an idle P.
        let proc = slot.lock().take().expect("no thread took the P");
        let _ = self.idle.leave(Holding::Proc(proc), None);
        self.idle.stop_spinning();
        if !self.threads.warned.swap(true, Relaxed) {
            crate::ground::warn(format_args!(
                "cannot start a worker thread, so goroutines wait for the existing ones: {error}"
            ));
        }
    }

    /// Under the lock, so that a thread that exists is always listed.
    fn spawn_worker(
        &self,
        state: &mut State,
        proc: impl FnOnce() -> Option<Box<Proc>> + Send + 'static,
    ) -> io::Result<()> {
        // Only goroutines that keep their threads unasked, as they unwind or log, get this far.
        let limit = (self.config.max_threads).saturating_add(self.config.max_locked_threads);
        if state.workers.len() > limit {
            let message = format!("there are over {limit}. Raise Runtime::builder().max_threads");
            return Err(io::Error::other(message));
        }
        let mailbox = Mailbox::new(self.me.clone());
        let (scheduler, theirs) = (self.arc(), Arc::clone(&mailbox));
        let body = move || {
            theirs.identify();
            worker::main(scheduler, theirs, proc());
        };
        let builder = thread::Builder::new().name(format!("gopark-{}", state.started));
        let builder = builder.stack_size(WORKER_STACK);
        let thread = on_clean_thread(|| builder.spawn(prepare_thread(ThreadKind::Worker, body)?));
        let thread = thread.map_err(sys::explain_thread_error)?;
        state.started += 1;
        state.workers.push(Worker { mailbox, thread });
        Ok(())
    }

    /// How many threads the scheduler has, without those that are on their way out.
    pub(crate) fn thread_count(&self) -> usize {
        let template = usize::from(self.template.exists());
        let state = self.threads.state.lock();
        let lingers = |(worker, arrivals): &&(Worker, usize)| {
            let queue = &worker.mailbox.queue;
            queue.is_lingering() && queue.departures() < *arrivals
        };
        let lingering = match sys::THREAD_LOCALS_LAST_UNTIL_JOIN {
            true => 0,
            false => state.ended.iter().filter(lingers).count(),
        };
        state.workers.len() + lingering + template
    }

    /// Waits for its threads to exit, but for those locked to an abandoned goroutine. They stay,
    /// as its stack may borrow their thread-locals.
    pub(crate) fn join_threads(&self) {
        let mut state = self.threads.state.lock();
        let (workers, ended) = (mem::take(&mut state.workers), mem::take(&mut state.ended));
        drop(state);
        let ended = ended.into_iter().map(|(worker, _)| worker);
        let ended = ended.inspect(|worker| worker.mailbox.deliver(Mail::Exit));
        for Worker { mailbox, thread } in workers.into_iter().chain(ended) {
            if mailbox.is_locked() {
                super::count_stranded_thread();
            } else {
                // A worker aborts the process rather than unwind.
                let _ = thread.join();
            }
        }
        self.template.join();
    }
}
