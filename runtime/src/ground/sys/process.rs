//! Surviving a `fork`, and the unloading of the library that gopark is in.
//!
//! A forked child has its parent's memory and only the thread that forked. What the other threads
//! had locked stays locked, and what they were to do is never done. So a static that threads share
//! is either a [`PerProcess`], which the child makes anew, or an [`Inherited`], which no thread is
//! using at the fork. A runtime is of no use without its threads, and its number tells whether it
//! [`is_inherited`].

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Once;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};
use std::{mem, ptr, thread};

/// How many forks lie between the first process and this one. It changes only while the process
/// has one thread, so it needs no ordering.
static FORKS: AtomicU32 = AtomicU32::new(0);
/// How many runtimes there have been, in this process and in those that it was forked from.
static RUNTIMES: AtomicU64 = AtomicU64::new(0);
/// What `RUNTIMES` was at the last fork. It changes only when `FORKS` does.
static INHERITED_RUNTIMES: AtomicU64 = AtomicU64::new(0);

/// Threads of ours that are starting. It grows only under `FORK_LOCK`.
static STARTING: AtomicUsize = AtomicUsize::new(0);

/// Held across a fork, and by whoever uses an [`Inherited`].
static FORK_LOCK: ForkLock = ForkLock(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER));

/// Unlike std's mutex, it can be locked in one function and unlocked in another.
struct ForkLock(UnsafeCell<libc::pthread_mutex_t>);

// SAFETY: it is a mutex.
unsafe impl Sync for ForkLock {}

extern "C" fn lock() {
    // SAFETY: the mutex is initialised, and never moves.
    unsafe { libc::pthread_mutex_lock(FORK_LOCK.0.get()) };
}

unsafe extern "C" fn unlock() {
    // SAFETY: the caller holds it.
    unsafe { libc::pthread_mutex_unlock(FORK_LOCK.0.get()) };
}

/// Starts to watch for forks, and keeps gopark's code mapped until the process ends: its signal
/// handlers stay installed, and its threads can outlive every runtime.
pub fn prepare_process() {
    extern "C" fn before_fork() {
        lock();
        // Pairs with the drop in `delaying_forks`.
        while STARTING.load(Acquire) > 0 {
            thread::yield_now();
        }
    }
    unsafe extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
        INHERITED_RUNTIMES.store(RUNTIMES.load(Relaxed), Relaxed);
        // SAFETY: this thread locked it before the fork.
        unsafe { unlock() };
    }
    static ONCE: Once = Once::new();
    // SAFETY: the handlers pair each lock with an unlock. All zeros is a valid `Dl_info`, whose
    // name is valid for as long as this code is loaded. `RTLD_NOLOAD` runs no code.
    ONCE.call_once(|| unsafe {
        libc::pthread_atfork(Some(before_fork), Some(unlock), Some(in_child));
        let mut object: libc::Dl_info = mem::zeroed();
        let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
        if libc::dladdr(in_child as *const _, &mut object) != 0
            && libc::dlopen(object.dli_fname, flags).is_null()
        {
            // This is the program itself, which is never unloaded. Leave no error behind.
            libc::dlerror();
        }
    });
}

/// Wraps the body of a thread that is about to be started, so that a fork waits until it has
/// begun. std takes a global lock as a thread starts, and the user cannot tell when ours do.
pub(crate) fn delaying_forks<T>(body: impl FnOnce() -> T) -> impl FnOnce() -> T {
    struct Starting;
    impl Drop for Starting {
        fn drop(&mut self) {
            STARTING.fetch_sub(1, Release);
        }
    }
    Inherited::new(()).with(|()| STARTING.fetch_add(1, Relaxed));
    let starting = Starting;
    move || {
        drop(starting);
        body()
    }
}

/// Has `reset` called in every child that is forked from now on. Only the first call with `once`
/// has an effect.
///
/// # Safety
/// `reset` must be async-signal-safe.
pub(crate) unsafe fn on_fork(once: &Once, reset: extern "C" fn()) {
    // SAFETY: by the caller's promise.
    once.call_once(|| unsafe {
        libc::pthread_atfork(None, None, Some(reset));
    });
}

/// A number that no other runtime in this process's memory has.
pub(crate) fn new_runtime_number() -> u64 {
    prepare_process();
    RUNTIMES.fetch_add(1, Relaxed)
}

/// Whether the runtime with this number was built before the process was forked.
#[inline]
pub(crate) fn is_inherited(runtime: u64) -> bool {
    runtime < INHERITED_RUNTIMES.load(Relaxed)
}

/// Panics if that runtime [`is_inherited`]. `action` completes "cannot ...".
#[inline]
#[track_caller]
pub(crate) fn forbid_inherited(runtime: u64, action: &str) {
    assert!(
        !is_inherited(runtime),
        "cannot {action}: the runtime was built before this process was forked, and its threads \
         stayed in the parent. Build a new runtime in the child"
    );
}

/// A static that is made at its first use in each process. A forked child leaks its parent's.
#[derive(Debug)]
pub struct PerProcess<T: 'static> {
    /// With the value of `FORKS` that it was made under.
    latest: AtomicPtr<(u32, T)>,
    make: fn() -> T,
    shared: PhantomData<&'static T>,
}

impl<T> PerProcess<T> {
    /// Threads that race for the first use may each call `make`. One result is kept.
    pub const fn new(make: fn() -> T) -> Self {
        Self {
            latest: AtomicPtr::new(ptr::null_mut()),
            make,
            shared: PhantomData,
        }
    }

    /// Takes no lock, which a fork could leave locked.
    #[cold]
    fn replace(&self, stale: *mut (u32, T)) -> &T {
        prepare_process();
        let new = Box::into_raw(Box::new((FORKS.load(Relaxed), (self.make)())));
        // SAFETY: a value that has been published is never freed, and nobody else has seen ours
        // unless it has. Only a value of this process can have replaced `stale`.
        unsafe {
            match self.latest.compare_exchange(stale, new, AcqRel, Acquire) {
                Ok(_) => &(*new).1,
                Err(winner) => {
                    drop(Box::from_raw(new));
                    &(*winner).1
                }
            }
        }
    }
}

impl<T> Deref for PerProcess<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        let latest = self.latest.load(Acquire);
        // SAFETY: a value that has been published is never freed.
        match unsafe { latest.as_ref() } {
            Some((forks, value)) if *forks == FORKS.load(Relaxed) => value,
            _ => self.replace(latest),
        }
    }
}

/// A static that a forked child goes on with. All share one lock, so they suit only what is seldom
/// used.
pub(crate) struct Inherited<T>(UnsafeCell<T>);

// SAFETY: the value is reached only under the lock.
unsafe impl<T: Send> Sync for Inherited<T> {}

impl<T> Inherited<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    /// `f` must not park, fork or use an `Inherited`.
    pub(crate) fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        struct Unlock;
        impl Drop for Unlock {
            fn drop(&mut self) {
                // SAFETY: it is made only once the lock is held.
                unsafe { unlock() };
            }
        }
        prepare_process();
        lock();
        let _unlock = Unlock;
        // SAFETY: we hold the lock.
        f(unsafe { &mut *self.0.get() })
    }
}
