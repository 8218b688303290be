//! The state of one execution of a model.
//!
//! Loom runs all the threads of a model on one real thread, and switches only inside its own
//! operations. So whatever happens between two [`step`]s is atomic.

use std::any::Any;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use loom::sync::atomic as loom_atomic;

/// Short enough that a thief looks once within its patience.
const TICK: Duration = Duration::from_micros(6);

thread_local!(static WORLD: RefCell<Option<World>> = const { RefCell::new(None) });

pub(super) struct World {
    /// Tells this execution from all others in the process. Never zero.
    stamp: u64,
    objects: Vec<Rc<dyn Any>>,
    /// Made before the first thread starts, as loom requires an atomic's creation to happen before
    /// its every use. They all hold zero.
    pub(super) unused_atomics: Vec<loom_atomic::AtomicU64>,
    pub(super) threads: Vec<ThreadState>,
    pub(super) current: usize,
    pub(super) now: Duration,
    pub(super) tick: Duration,
    /// How many more loads may return a value that has been overwritten.
    pub(super) stale_reads: usize,
    pub(super) exploring: bool,
    pub(super) stalls_ended: bool,
}

#[derive(Default)]
pub(super) struct ThreadState {
    pub(super) locals: BTreeMap<usize, Box<dyn Any>>,
    pub(super) asleep: Option<(Sleep, loom::thread::Thread)>,
    pub(super) ended: bool,
    /// Set by `unpark`.
    pub(super) token: Arc<super::AtomicBool>,
}

/// What a thread sleeps in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sleep {
    Park,
    Condvar {
        address: usize,
        deadline: Option<Duration>,
    },
    Stall,
    Settle,
}

impl World {
    pub(super) fn begin(atomics: usize, stale_reads: usize) {
        static STAMPS: AtomicU64 = AtomicU64::new(1);
        WORLD.set(Some(Self {
            stamp: STAMPS.fetch_add(1, Relaxed),
            objects: Vec::new(),
            unused_atomics: (0..atomics).map(|_| Default::default()).collect(),
            threads: vec![ThreadState::default()],
            current: 0,
            now: Duration::ZERO,
            tick: TICK,
            stale_reads,
            exploring: true,
            stalls_ended: false,
        }));
    }

    pub(super) fn me(&mut self) -> &mut ThreadState {
        &mut self.threads[self.current]
    }

    /// Wakes the first thread whose sleep is `wanted`. Returns whether there was one.
    ///
    /// Loom's `unpark` is sound only for a thread that is in its `park`, as this one is.
    pub(super) fn wake(&mut self, wanted: impl Fn(usize, Sleep) -> bool) -> bool {
        let sleeper = self
            .threads
            .iter_mut()
            .enumerate()
            .find_map(|(id, thread)| thread.asleep.take_if(|(sleep, _)| wanted(id, *sleep)));
        sleeper.inspect(|(_, thread)| thread.unpark()).is_some()
    }

    /// Called by a thread that has stopped, so that the last one ends a `settle`.
    pub(super) fn note_rest(&mut self) {
        let rests = |thread: &ThreadState| thread.ended || thread.asleep.is_some();
        if self.threads.iter().all(rests) {
            self.wake(|_, sleep| sleep == Sleep::Settle);
        }
    }
}

/// `f` must take no [`step`].
pub(super) fn with<T>(f: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(|world| f(world.as_mut().expect("this build runs only in a model")))
}

/// Wraps every call in which loom may run other threads.
pub(super) fn step<T>(operation: impl FnOnce() -> T) -> T {
    let me = with(|world| world.current);
    let result = operation();
    with(|world| world.current = me);
    result
}

/// Blocks the calling thread until [`World::wake`] picks it.
pub(super) fn sleep(sleep: Sleep) {
    with(|world| {
        world.me().asleep = Some((sleep, loom::thread::current()));
        world.note_rest();
    });
    step(loom::thread::park);
}

/// Leads from a value to its object in the current execution, which is made on first use. So a
/// static starts afresh each time. All zeros is a valid link.
#[derive(Debug, Default)]
pub(super) struct Link(AtomicU64);

impl Link {
    const INDEX_BITS: u32 = 16;

    pub(super) const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub(super) fn follow<T: 'static>(&self, make: impl FnOnce(&mut World) -> T) -> Rc<T> {
        with(|world| {
            let first = world.stamp << Self::INDEX_BITS;
            if self.0.load(Relaxed) < first {
                self.0.store(first + world.objects.len() as u64, Relaxed);
                let object = make(world);
                world.objects.push(Rc::new(object));
            }
            let object = &world.objects[(self.0.load(Relaxed) - first) as usize];
            Rc::clone(object).downcast().expect("a link has one type")
        })
    }
}

/// An object that orders no memory. Loom tries both orders of any two touches.
#[derive(Default)]
pub(super) struct Mark(loom::sync::Condvar);

impl Mark {
    pub(super) fn touch(&self) {
        step(|| self.0.notify_one());
    }
}
