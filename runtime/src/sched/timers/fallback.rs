//! The thread that runs timers which have no runtime: those of plain threads, and those that
//! outlived theirs. It exists only while there are such timers.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::heap::{Entry, Key, TimerHeap};
use crate::ground::clock::Nanos;
use crate::ground::shim::{Condvar, Lock};
use crate::ground::sys::process::PerProcess;

/// How long the thread waits for another timer, so that a loop of timeouts reuses it.
const LINGER: Duration = Duration::from_millis(20);

struct Service {
    heaps: Vec<Arc<TimerHeap>>,
    running: bool,
    wakes_at: Nanos,
}

static SERVICE: PerProcess<Lock<Service>> = PerProcess::new(|| {
    Lock::new(Service {
        heaps: Vec::new(),
        running: false,
        wakes_at: Nanos::NEVER,
    })
});
static CHANGED: PerProcess<Condvar> = PerProcess::new(Condvar::new);

pub(super) fn add(when: Nanos, entry: Entry) -> (Arc<TimerHeap>, Key) {
    static HEAP: PerProcess<Arc<TimerHeap>> = PerProcess::new(|| {
        let heap = TimerHeap::default();
        heap.orphan();
        Arc::new(heap)
    });
    let (key, _) = HEAP.add(when, entry);
    adopt(&HEAP);
    (Arc::clone(&HEAP), key)
}

/// Sees to it that the timers now in an orphaned heap will fire.
pub(crate) fn adopt(heap: &Arc<TimerHeap>) {
    if heap.is_empty() {
        return;
    }
    let mut service = SERVICE.lock();
    if !service.heaps.iter().any(|known| Arc::ptr_eq(known, heap)) {
        service.heaps.push(Arc::clone(heap));
    }
    if !service.running {
        // On failure the timers stay, and the next one that is set tries again.
        let started = thread::Builder::new()
            .name("gopark-timers".into())
            .spawn(serve);
        service.running = started.is_ok();
        drop(service);
        if let Err(error) = started {
            crate::ground::warn(format_args!(
                "timers are late: cannot start a thread for them: {error}"
            ));
        }
    } else if heap.next() < service.wakes_at {
        CHANGED.notify_one();
    }
}

/// Has the thread check whether it is still needed.
pub(super) fn reconsider() {
    if SERVICE.lock().wakes_at > Nanos::real_now().after(LINGER) {
        CHANGED.notify_one();
    }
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
            drop(service);
            due.drain(..).for_each(Entry::fire);
            (service, lingered) = (SERVICE.lock(), false);
            continue;
        }
        service.heaps.retain(|heap| !heap.is_empty());
        let next = service.heaps.iter().map(|heap| heap.next()).min();
        if next.is_none() && lingered {
            service.running = false;
            return;
        }
        lingered = next.is_none();
        service.wakes_at = next.unwrap_or(now.after(LINGER));
        let timeout = service.wakes_at.timeout();
        service = CHANGED.wait(service, timeout);
    }
}
