//! A goroutine never uses another thread's thread-locals, whatever the compiler has kept.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::hash::{BuildHasher, RandomState};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fmt, io, ptr};

use gopark::sync::Mutex;
use gopark::{
    Chan, GoroutineState, Handle, Runtime, block_on, blocking, go, scope, time, yield_now,
};
use gopark_testkit::{example, isolated, run, run_with, wait_until};
use gopark_thread_locals::{
    check_labels, compute, crowd, keep_across_parks, keep_errno, label, this_thread,
};

/// Fewer where each takes far longer. A crowd still goes on until goroutines have been moved.
fn count() -> u32 {
    let is_slow = cfg!(debug_assertions) || std::env::var_os("GOPARK_TEST_EMULATED").is_some();
    if is_slow { 500 } else { 20_000 }
}

fn on_2_and_8_procs(f: fn()) {
    run(2, f);
    run(8, f);
}

fn all_differ<T: Eq + std::hash::Hash>(values: Vec<T>) {
    let count = values.len();
    assert_eq!(HashSet::<T>::from_iter(values).len(), count);
}

thread_local!(static OWNER: Cell<u32> = const { Cell::new(0) });

/// Fails if it finds the thread-local of another thread.
#[inline(always)]
fn use_thread_local() {
    let thread = this_thread();
    let owner = OWNER.with(|owner| black_box(owner).replace(thread));
    assert!(owner == 0 || owner == thread, "{thread} has {owner}'s");
}

#[inline(never)]
fn address() -> usize {
    black_box(OWNER.with(|owner| ptr::from_ref(owner).addr()))
}

#[test]
fn random_numbers_are_not_repeated() {
    on_2_and_8_procs(|| crowd(count(), |_, _| rand::random::<u128>(), all_differ));
}

#[test]
fn a_librarys_scratch_buffer_is_not_shared() {
    on_2_and_8_procs(|| crowd(count(), label::<1>, check_labels));
}

#[test]
fn an_inlined_use_finds_its_own_threads_variable() {
    on_2_and_8_procs(|| crowd(count() / 4, |_, _| use_thread_local(), drop));
}

#[test]
fn hash_maps_get_seeds_of_their_own() {
    on_2_and_8_procs(|| {
        crowd(
            count() / 4,
            |_, _| RandomState::new().hash_one(0),
            all_differ,
        )
    });
}

#[test]
fn std_knows_the_current_thread() {
    on_2_and_8_procs(|| {
        let both = |_, _| (this_thread(), std::thread::current().id());
        crowd(count() / 4, both, |pairs| {
            let names = HashMap::<_, _>::from_iter(pairs.iter().copied());
            assert!(pairs.iter().all(|(thread, id)| names[thread] == *id));
        });
    });
}

#[test]
fn errno_is_that_of_the_last_call() {
    on_2_and_8_procs(|| {
        let fail = |_, round: u32| {
            // SAFETY: both calls only fail.
            let expected = unsafe {
                match round % 2 {
                    0 => (libc::close(-1), libc::EBADF),
                    _ => (libc::chdir(c"".as_ptr()), libc::ENOENT),
                }
            };
            (io::Error::last_os_error().raw_os_error(), expected.1)
        };
        crowd(count() / 4, fail, |results| {
            assert!(results.iter().all(|&(got, expected)| got == Some(expected)));
        });
    });
}

#[test]
fn futures_use_thread_locals_between_awaits() {
    on_2_and_8_procs(|| {
        let task = |_, _| {
            block_on(async {
                for _ in 0..2 {
                    use_thread_local();
                    go!(|| compute(Duration::from_micros(1))).await.unwrap();
                }
            });
        };
        crowd(count() / 10, task, drop);
    });
}

#[test]
fn our_loops_call_closures_that_use_thread_locals() {
    on_2_and_8_procs(|| {
        let drain = |_, _| {
            let numbers = Chan::new(0);
            go!([numbers] move || ((0..4).for_each(|n| numbers.send(n)), numbers.close()));
            numbers.iter().for_each(|_| use_thread_local());
        };
        crowd(count() / 20, drain, drop);
    });
}

#[test]
fn a_kept_address_stays_right_whether_the_goroutine_waits_or_is_moved() {
    on_2_and_8_procs(|| {
        keep_across_parks(address);
        keep_errno();
    });
}

#[test]
#[cfg_attr(
    target_feature = "crt-static",
    ignore = "a static program cannot load a library"
)]
fn a_library_that_is_loaded_at_run_time_is_guarded_too() {
    let path = CString::new(
        example("libplugin.so")
            .into_os_string()
            .into_encoded_bytes(),
    );
    // SAFETY: the library has this function.
    isolated(|| unsafe {
        let library = libc::dlopen(path.unwrap().as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null());
        let check = libc::dlsym(library, c"check".as_ptr());
        std::mem::transmute::<*mut libc::c_void, extern "C" fn()>(check)();
    });
}

/// Each blocker keeps its thread until the crowd has finished.
#[test]
fn goroutines_go_on_while_their_threads_are_blocked() {
    on_2_and_8_procs(|| {
        let done = std::sync::RwLock::new(());
        let forced = || Handle::current().stats().forced_migrations;
        std::thread::scope(|threads| {
            let (release, released) = mpsc::channel::<()>();
            let (held, is_held) = mpsc::channel();
            let done = &done;
            threads.spawn(move || (done.write(), held.send(()), released.recv()).2);
            is_held.recv().unwrap();
            scope(|s| {
                let make = |id, round| {
                    if round % 100 == 50 && id == 0 {
                        s.spawn(|| drop(done.read()));
                    }
                    label::<2>(id, round)
                };
                crowd(300, make, check_labels);
                // An unoptimised build keeps nothing, and need not have been held up.
                while !cfg!(debug_assertions) && forced() == 0 {
                    crowd(300, make, check_labels);
                }
                drop(release);
            });
        });
    });
}

#[test]
fn a_thread_may_block_on_a_lock_that_a_goroutine_which_waits_for_it_holds() {
    run(1, || {
        let lock = Arc::new(std::sync::Mutex::new(()));
        let (guard, kept) = (lock.lock().unwrap(), address());
        let blocked = go!([lock] move || drop(lock.lock()));
        yield_now();
        assert_eq!(black_box(kept), address());
        drop(guard);
        blocked.join().unwrap();
        assert_eq!(Handle::current().stats().forced_migrations, 1);
    });
}

#[test]
fn a_goroutine_that_waits_for_its_thread_shows_in_dumps() {
    run_with(Runtime::builder().procs(1), || {
        let runtime = Handle::current();
        let seen = Arc::new(AtomicBool::new(false));
        let watch = {
            let seen = Arc::clone(&seen);
            move || {
                wait_until(|| {
                    let dump = runtime.dump_without_backtraces();
                    let mut states = dump.goroutines.iter().map(|goroutine| goroutine.state);
                    states.any(|state| state == GoroutineState::WaitingForThread)
                        && dump.to_string().contains("[waiting for its thread]")
                });
                seen.store(true, SeqCst);
            }
        };
        std::thread::spawn(watch);
        let kept = address();
        while !seen.load(SeqCst) {
            go!(|| blocking(|| std::thread::sleep(Duration::from_millis(10))));
            yield_now();
        }
        assert_eq!(black_box(kept), address());
        assert!(Handle::current().stats().thread_waits > 0);
    });
}

#[test]
fn goroutines_that_wait_for_different_threads_are_not_starved_by_a_busy_one() {
    run(1, || {
        let (stop, ticks) = (AtomicBool::new(false), AtomicUsize::new(0));
        let tick = || {
            let kept = address();
            blocking(|| std::thread::sleep(Duration::from_millis(20)));
            for _ in 0..10 {
                time::sleep(Duration::from_millis(1));
                ticks.fetch_add(1, SeqCst);
            }
            black_box(kept);
        };
        scope(|s| {
            let sleepers = [(); 4].map(|()| s.spawn(tick));
            wait_until(|| ticks.load(SeqCst) > 0);
            s.spawn(|| {
                let busy = Chan::new(1);
                while !stop.load(SeqCst) {
                    busy.send(());
                    busy.recv();
                }
            });
            sleepers.into_iter().for_each(|one| one.join().unwrap());
            stop.store(true, SeqCst);
        });
    });
}

#[test]
fn a_goroutine_does_not_wait_for_a_thread_that_another_has_locked() {
    gopark_testkit::run_serial(|| {
        let (kept, gate) = (address(), Chan::<()>::new(0));
        go!([gate] move || (gopark::lock_os_thread(), gate.recv()).1);
        yield_now();
        assert_eq!(black_box(kept), address());
        let stats = Handle::current().stats();
        assert_eq!((stats.thread_waits, stats.forced_migrations), (0, 1));
        gate.close();
    });
}

#[test]
fn a_goroutine_leaves_a_thread_that_has_ended() {
    run(1, || {
        let (kept, thread) = (address(), this_thread());
        go!(|| std::mem::forget(gopark::lock_os_thread()))
            .join()
            .unwrap();
        assert_ne!(this_thread(), thread);
        assert_eq!(black_box(kept), address());
    });
}

#[test]
fn a_stack_is_searched_while_another_thread_writes_to_it() {
    run(2, || {
        let (stop, mut lent) = (AtomicBool::new(false), [0usize; 64]);
        let rounds = AtomicUsize::new(0);
        std::thread::scope(|threads| {
            threads.spawn(|| {
                while !stop.load(SeqCst) {
                    let round = rounds.fetch_add(1, SeqCst) + 1;
                    black_box(&mut lent)
                        .iter_mut()
                        .for_each(|word| *word += round);
                    std::thread::yield_now();
                }
            });
            keep_across_parks(address);
            stop.store(true, SeqCst);
        });
        let rounds = rounds.into_inner();
        assert_eq!(lent, [rounds * (rounds + 1) / 2; 64]);
    });
}

/// env_logger has its thread's buffer borrowed meanwhile.
#[test]
fn a_logged_value_may_take_a_contended_lock() {
    struct Locked(Mutex<u32>);
    impl fmt::Display for Locked {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("<")?;
            let number = self.0.lock();
            time::sleep(Duration::from_micros(1));
            write!(f, "{}>", *number)
        }
    }
    let outcome = gopark_testkit::in_child(|| {
        let mut logger = env_logger::Builder::new();
        logger.format(|out, record| io::Write::write_fmt(out, format_args!("{}\n", record.args())));
        logger.parse_filters("info").init();
        on_2_and_8_procs(|| {
            let value = Locked(Mutex::new(7));
            crowd(30, |id, _| log::info!("{id} {value} {id}"), drop);
        });
    });
    outcome.assert_success();
    assert!(outcome.stderr.lines().count() >= 2 * 16 * 30);
    for line in outcome.stderr.lines() {
        let (id, _) = line.split_once(' ').unwrap();
        assert_eq!(line, format!("{id} <7> {id}"));
    }
}

#[test]
fn a_printed_lock_does_not_park_inside_the_line() {
    let outcome = gopark_testkit::in_child(|| {
        let builder = Runtime::builder().procs(1);
        run_with(builder.time_slice(Some(Duration::from_micros(100))), || {
            let lock = Mutex::new(7);
            let print = || (0..5000).for_each(|_| println!("a {lock:?} z"));
            scope(|s| drop((s.spawn(print), s.spawn(print))));
        });
    });
    outcome.assert_success();
    let is_whole = |line: &&str| line.starts_with("a M") && line.matches('z').count() == 1;
    assert_eq!(outcome.stdout.lines().filter(is_whole).count(), 10_000);
}
