//! Nothing here is stuck, so every deadlock or leak that is reported is a false alarm.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use gopark::sync::{Mutex, RawMutex, RawRwMutex, RwMutex};
use gopark::{Chan, Handle, Runtime, go, scope, time};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::actors::{Actor, build, dawdle};
use crate::watchdog;

/// Longer than the monitor waits before it warns.
const SLOW_HANDOVER: Duration = Duration::from_millis(3_500);

/// Tracking is on unless `GOPARK_TRACK_LOCKS` is `0`, which soaks the locks' fast paths instead.
pub fn tracks_locks() -> bool {
    std::env::var_os("GOPARK_TRACK_LOCKS").is_none_or(|value| value != "0")
}

fn audit(runtime: &Handle) {
    let dump = runtime.dump_without_backtraces();
    let deadlocks = dump.deadlocks().into_iter().map(|it| it.to_string());
    let leaks = dump.leaks().into_iter().map(|it| it.to_string());
    if let Some(alarm) = deadlocks.chain(leaks).next() {
        watchdog::fault(&format!("a false alarm: {alarm}"));
    }
}

/// Runs `f` while the observed runtimes are audited, and one more keeps handing locks over slowly.
pub fn audited(f: impl FnOnce()) {
    let (slow, is_over) = (build(Runtime::builder()), Arc::new(AtomicBool::new(false)));
    if tracks_locks() {
        tracing::subscriber::set_global_default(Warnings).expect("there is no other");
    }
    let stop = Arc::clone(&is_over);
    let handovers = slow.handle().spawn(move || {
        while !stop.load(Relaxed) {
            hand_over(&|| time::sleep(SLOW_HANDOVER));
        }
    });
    thread::scope(|s| {
        s.spawn(|| {
            while !is_over.load(Relaxed) {
                audit(&slow.handle());
                watchdog::observed().iter().for_each(audit);
                thread::sleep(Duration::from_millis(5));
            }
        });
        f();
        is_over.store(true, Relaxed);
    });
    handovers.join().expect("it returns");
}

/// Hands locks over in every way at once. Each new holder calls `pause`, while its lock is wanted.
fn hand_over(pause: &(dyn Fn() + Sync)) -> usize {
    let [sent, moved, returned, shelved] = [(); 4].map(Mutex::new);
    let (read, raw) = (RwMutex::new(()), RawMutex::new());
    let (guards, readers, shelf) = (Chan::new(0), Chan::new(1), Mutex::new(Vec::new()));
    scope(|s| {
        s.spawn(|| (guards.send(sent.lock()), drop(sent.lock())));
        s.spawn(|| drop((guards.recv(), pause())));
        s.spawn(|| (readers.send(Box::new(read.read())), drop(read.write())));
        s.spawn(|| drop((readers.recv(), pause())));
        s.spawn(|| {
            let guard = moved.lock();
            s.spawn(|| (pause(), drop(guard)));
            drop(moved.lock());
        });
        s.spawn(|| {
            raw.lock();
            s.spawn(|| (pause(), raw.unlock()));
            raw.lock();
            raw.unlock();
        });
        let guard = s.spawn(|| returned.lock()).join().expect("it returns");
        let shelve = s.spawn(|| shelf.lock().push(shelved.lock()));
        shelve.join().expect("it returns");
        s.spawn(|| drop(returned.lock()));
        s.spawn(|| drop(shelved.lock()));
        pause();
        drop(guard);
        shelf.lock().clear();
    });
    6
}

/// Guards and raw locks change hands while their takers end or lock again.
pub fn handovers(rng: &mut Rng) -> usize {
    let (runtime, seed) = (Handle::current(), rng.u64(..));
    hand_over(&|| {
        dawdle(&mut Rng::with_seed(seed));
        audit(&runtime);
    })
}

/// Two actors take turns, each unlocking the raw lock that the other waits for.
pub fn batons(rng: &mut Rng) -> usize {
    let turns = rng.usize(1..100);
    let locks = Arc::new((RawMutex::new(), RawRwMutex::new(), Mutex::new(0)));
    locks.1.read_lock();
    let theirs = Arc::clone(&locks);
    let partner = Actor::start(rng, move |rng| {
        for turn in 0..turns {
            theirs.1.lock();
            assert_eq!(
                std::mem::replace(&mut *theirs.2.lock(), 2 * turn + 2),
                2 * turn + 1
            );
            dawdle(rng);
            theirs.1.unlock();
            theirs.1.read_lock();
            theirs.0.unlock();
        }
    });
    let mut rng = rng.fork();
    let own = go!(move || {
        for turn in 0..turns {
            locks.0.lock();
            assert_eq!(
                std::mem::replace(&mut *locks.2.lock(), 2 * turn + 1),
                2 * turn
            );
            dawdle(&mut rng);
            locks.1.read_unlock();
        }
    });
    audit(&Handle::current());
    own.join().expect("it returns");
    partner.join();
    2 * turns
}

/// Makes a fault of each of the monitor's warnings of a deadlock.
struct Warnings;

impl Subscriber for Warnings {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() == Level::WARN && metadata.fields().field("is_certain").is_some()
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::WARN)
    }

    fn event(&self, _: &Event<'_>) {
        watchdog::fault("a false alarm: the monitor has warned of a deadlock");
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
