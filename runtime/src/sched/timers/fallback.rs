//! The thread that runs timers which have no runtime: those of plain threads, and those that
//! outlived theirs. It exists only while there are such timers.
//!
//! If it cannot be started, its timers are *stranded*. Whoever finds that tries again for a moment.
//! After that, every runtime tries at intervals, and so does each plain thread that parks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{io, thread};

use super::heap::{Entry, Key, TimerHeap};
use super::{Alarm, Trigger, runtimes, schedule};
use crate::ground::clock::Nanos;
use crate::ground::shim::{self, Condvar, Lock};
use crate::ground::sys::process::PerProcess;
use crate::sched::{Scheduler, on_clean_thread, start_thread};

/// How long the thread waits for another timer, so that a loop of timeouts reuses it.
const LINGER: Duration = Duration::from_millis(20);
const RETRY_PERIOD: Duration = Duration::from_millis(10);
/// How often the first who fails to start the thread tries again, a millisecond apart.
const QUICK_RETRIES: u32 = 10;

struct Service {
    heaps: Vec<Arc<TimerHeap>>,
    is_running: bool,
    wakes_at: Nanos,
    is_firing: bool,
    batches_fired: u64,
}

static SERVICE: PerProcess<Lock<Service>> = PerProcess::new(|| {
    Lock::new(Service {
        heaps: Vec::new(),
        is_running: false,
        wakes_at: Nanos::NEVER,
        is_firing: false,
        batches_fired: 0,
    })
});
static CHANGED: PerProcess<Condvar> = PerProcess::new(Condvar::new);
/// Written under the lock, and only a hint without it.
static STRANDED: AtomicBool = AtomicBool::new(false);

impl Service {
    fn start(&mut self) -> io::Result<()> {
        let builder = thread::Builder::new().name("gopark-timers".into());
        on_clean_thread(|| start_thread(builder, serve))?;
        self.is_running = true;
        Ok(())
    }
}

pub(super) fn add(when: Nanos, entry: Entry) -> (Arc<TimerHeap>, Key) {
    static HEAP: PerProcess<Arc<TimerHeap>> = PerProcess::new(|| {
        let heap = TimerHeap::new(None);
        heap.orphan();
        Arc::new(heap)
    });
    let (key, _) = HEAP.add(when, entry);
    adopt(&HEAP);
    (Arc::clone(&HEAP), key)
}

/// Sees to it that the timers now in an orphaned heap will fire.
///
/// Never inlined, because starting a thread uses std's thread-locals.
#[inline(never)]
pub(crate) fn adopt(heap: &Arc<TimerHeap>) {
    if heap.is_empty() {
        return;
    }
    let mut service = SERVICE.lock();
    if !service.heaps.iter().any(|known| Arc::ptr_eq(known, heap)) {
        service.heaps.push(Arc::clone(heap));
    }
    if service.is_running {
        if heap.next() < service.wakes_at {
            CHANGED.notify_one();
        }
        return;
    }
    let was_stranded = STRANDED.load(Relaxed);
    let mut started = service.start();
    for _ in 0..QUICK_RETRIES {
        if started.is_err() && !was_stranded {
            thread::sleep(Duration::from_millis(1));
            started = service.start();
        }
    }
    STRANDED.store(started.is_err(), Relaxed);
    drop(service);
    if let (Err(error), false) = (started, was_stranded) {
        crate::ground::warn(format_args!(
            "timers are late: cannot start a thread for them, and will try again: {error}"
        ));
        runtimes::all().iter().for_each(|one| retry_from(one));
    }
}

/// Tries to start the thread if timers are stranded. Returns whether they still are.
#[inline(never)]
pub(super) fn retry() -> bool {
    if !STRANDED.load(Relaxed) {
        return false;
    }
    let mut service = SERVICE.lock();
    service.heaps.retain(|heap| !heap.is_empty());
    let stranded = !service.is_running && !service.heaps.is_empty() && service.start().is_err();
    STRANDED.store(stranded, Relaxed);
    stranded
}

/// `thread::park`, for a thread that may be the only one left to [`retry`].
pub(crate) fn park_thread() {
    if retry() {
        shim::thread::park_timeout(RETRY_PERIOD);
    } else {
        shim::thread::park();
    }
}

/// Has a runtime [`retry`] until it succeeds. A runtime that is registered meanwhile is either in
/// the list that `adopt` reads, or sees `STRANDED`: the list's lock orders the two.
pub(super) fn retry_from(scheduler: &Scheduler) {
    struct Retry;
    impl Alarm for Retry {
        fn ring(&self) {
            if retry() {
                schedule(next_try(), Trigger::Chore(Arc::new(Self))).detach();
            }
        }
    }
    fn next_try() -> Nanos {
        Nanos::real_now().after(RETRY_PERIOD)
    }
    let (when, chore) = (next_try(), Trigger::Chore(Arc::new(Retry)));
    scheduler.procs[0].timers.add(when, Entry::Alarm(chore));
    scheduler.keep_watch_from(when);
}

/// Has the thread check whether it is still needed.
#[inline(never)]
pub(super) fn reconsider() {
    if SERVICE.lock().wakes_at > Nanos::real_now().after(LINGER) {
        CHANGED.notify_one();
    }
}

/// For the deadlock detector, unless the thread is firing timers: whether it exists, and a stamp
/// that changes when it has fired some.
pub(crate) fn at_rest() -> Option<(bool, u64)> {
    let service = SERVICE.lock();
    (!service.is_firing).then(|| (service.is_running, service.batches_fired))
}

pub(crate) fn heaps() -> Vec<Arc<TimerHeap>> {
    SERVICE.lock().heaps.clone()
}

fn serve() {
    let mut due = Vec::new();
    let mut service = SERVICE.lock();
    let mut lingered = false;
    loop {
        let now = Nanos::real_now();
        service
            .heaps
            .iter()
            .for_each(|heap| heap.take_due(now, &mut due));
        if !due.is_empty() {
            service.is_firing = true;
            drop(service);
            due.drain(..).for_each(Entry::fire);
            (service, lingered) = (SERVICE.lock(), false);
            service.is_firing = false;
            service.batches_fired += 1;
            continue;
        }
        service.heaps.retain(|heap| !heap.is_empty());
        let next = service.heaps.iter().map(|heap| heap.next()).min();
        if next.is_none() && lingered {
            service.is_running = false;
            return;
        }
        lingered = next.is_none();
        service.wakes_at = next.unwrap_or(now.after(LINGER));
        let timeout = service.wakes_at.timeout();
        service = CHANGED.wait(service, timeout);
    }
}
