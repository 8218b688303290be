//! Who does the work, and what they get up to in between.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use gopark::{Handle, JoinHandle, Runtime, RuntimeBuilder, blocking, go, lock_os_thread, time};

static NEIGHBOUR: OnceLock<Handle> = OnceLock::new();

pub fn build(builder: RuntimeBuilder) -> Runtime {
    let builder = builder.track_locks(crate::diagnosis::tracks_locks());
    // SAFETY: no scenario holds a thread-bound value across a park without locking its thread.
    unsafe { builder.build() }.expect("a runtime")
}

/// Names a second runtime for actors to run on.
pub fn set_neighbour(handle: Handle) {
    NEIGHBOUR.set(handle).expect("it is set once");
}

/// A goroutine of this runtime or another, locked or not, or a plain thread.
pub enum Actor<T> {
    Goroutine(JoinHandle<T>),
    Thread(thread::JoinHandle<T>),
}

impl<T: Send + 'static> Actor<T> {
    #[track_caller]
    pub fn start(rng: &mut Rng, act: impl FnOnce(&mut Rng) -> T + Send + 'static) -> Self {
        let mut own = rng.fork();
        let act = move || act(&mut own);
        match rng.u8(..16) {
            0 | 1 => Self::Thread(thread::spawn(act)),
            2 | 3 => Self::Goroutine(NEIGHBOUR.get().expect("it is set").spawn(act)),
            4 => Self::Goroutine(go!(|| {
                let _thread = lock_os_thread();
                act()
            })),
            5 => Self::Goroutine(go!(|| blocking(act))),
            _ => Self::Goroutine(go!(act)),
        }
    }

    #[track_caller]
    pub fn join(self) -> T {
        match self {
            Self::Goroutine(goroutine) => goroutine.join(),
            Self::Thread(thread) => blocking(|| thread.join()),
        }
        .expect("the actor returns")
    }
}

/// Actors that do the same thing to the same state.
pub struct Crew<T>(Vec<Actor<T>>);

impl<T: Send + 'static> Crew<T> {
    #[track_caller]
    pub fn start<S: Send + Sync + 'static>(
        rng: &mut Rng,
        size: usize,
        state: &Arc<S>,
        act: impl Fn(&S, &mut Rng) -> T + Copy + Send + 'static,
    ) -> Self {
        let mut actors = Vec::new();
        for _ in 0..size {
            let state = Arc::clone(state);
            actors.push(Actor::start(rng, move |rng| act(&state, rng)));
        }
        Self(actors)
    }

    #[track_caller]
    pub fn join(self) -> Vec<T> {
        let mut results = Vec::new();
        for actor in self.0 {
            results.push(actor.join());
        }
        results
    }
}

impl Crew<u64> {
    #[track_caller]
    pub fn sum(self) -> u64 {
        self.join().into_iter().sum()
    }
}

/// Counts the [`Parcel`]s that exist.
#[derive(Default)]
pub struct Ledger(Arc<()>);

/// A value on the heap, so that dropping it twice or never shows.
pub struct Parcel {
    pub amount: u64,
    _entry: Arc<()>,
}

impl Ledger {
    pub fn issue(&self, rng: &mut Rng) -> Parcel {
        Parcel {
            amount: rng.u64(1..1 << 32),
            _entry: Arc::clone(&self.0),
        }
    }

    pub fn outstanding(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

/// Usually does nothing, and now and then holds the caller up in some way.
pub fn dawdle(rng: &mut Rng) {
    assert!(!thread::panicking(), "a bystander sees another's panic");
    match rng.u16(..1024) {
        0..64 => gopark::yield_now(),
        64..96 => compute(micros(rng, 20)),
        96..104 => time::sleep(micros(rng, 100)),
        104..108 => blocking(|| ()),
        108 => blocking(|| thread::sleep(micros(rng, 200))),
        109 => thread::sleep(micros(rng, 2_000)),
        _ => {}
    }
}

/// Keeps the thread busy, with no call into gopark.
pub fn compute(duration: Duration) {
    let start = Instant::now();
    while start.elapsed() < duration {
        std::hint::spin_loop();
    }
}

pub fn micros(rng: &mut Rng, at_most: u64) -> Duration {
    Duration::from_micros(rng.u64(..=at_most))
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
