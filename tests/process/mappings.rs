//! The limit on memory mappings, where guards take some. Most cases waste all but a few, so that a
//! few goroutines reach it.

use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, OnceLock, RwLock};
use std::time::Duration;

use gopark::sync::WaitGroup;
use gopark::{Chan, Handle, JoinHandle, Runtime, blocking, go, goroutine, synctest, yield_now};
use gopark_testkit::{
    Outcome, WastedMappings, build, has_guard, in_child, in_child_with, mapping_count,
    mapping_limit, payload_text, runtime, wait_parked, wait_until,
};

use crate::support::{assert_mentions, fail_with, filter, in_fork};

const STACK: usize = 256 << 10;
const SPARE: usize = 1500;
/// Over twice as many as `SPARE` has guards for.
const MANY: usize = 1600;

fn with_mprotect(body: impl FnOnce()) -> Outcome {
    in_child_with(&[("GOPARK_STACK_GUARD", "mprotect")], body)
}

fn with_few_mappings(body: impl FnOnce()) -> Outcome {
    with_mprotect(|| {
        let _wasted = WastedMappings::all_but(SPARE);
        body();
    })
}

/// Goroutines that have started, and wait for `release`.
struct Crowd {
    gate: Chan<()>,
    members: Vec<JoinHandle<()>>,
}

impl Crowd {
    fn new(count: usize, then: fn()) -> Self {
        let (gate, started) = (Chan::new(0), Arc::new(WaitGroup::new()));
        let member = |_| {
            started.add(1);
            go!([gate, started] move || {
                assert!(has_guard(STACK));
                started.done();
                gate.recv();
                assert!(has_guard(STACK));
                then();
            })
        };
        let members = (0..count).map(member).collect();
        started.wait();
        Self { gate, members }
    }

    fn release(self) {
        self.gate.close();
        for member in self.members {
            member.join().unwrap();
        }
    }
}

fn keep_yielding() {
    for _ in 0..3 {
        yield_now();
        assert!(has_guard(STACK));
    }
}

#[test]
fn more_goroutines_park_than_the_default_limit_has_guards_for() {
    with_mprotect(|| {
        runtime(2).run(|| {
            let crowd = Crowd::new(36_000, || ());
            assert!(mapping_count() < mapping_limit() / 10 * 9);
            assert_eq!(Handle::current().stats().stack_limit, None);
            crowd.release();
        });
    })
    .assert_success();
}

#[test]
fn goroutines_have_guards_after_parks_and_yields() {
    with_few_mappings(|| {
        for procs in [1, 2, 8] {
            runtime(procs).run(|| Crowd::new(MANY, keep_yielding).release());
        }
    })
    .assert_success();
}

#[test]
fn goroutines_that_never_park_share_the_guards_too() {
    with_few_mappings(|| {
        runtime(2).run(|| {
            let started = Arc::new(AtomicUsize::new(0));
            let yielder = |_| {
                go!([started] move || {
                    started.fetch_add(1, Relaxed);
                    while started.load(Relaxed) < MANY {
                        yield_now();
                    }
                    has_guard(STACK)
                })
            };
            let yielders: Vec<_> = (0..MANY).map(yielder).collect();
            assert!(yielders.into_iter().all(|it| it.join().unwrap()));
        });
    })
    .assert_success();
}

#[test]
fn an_overflow_on_a_stack_that_had_lost_its_guard_is_named() {
    fn recurse(levels: usize) -> usize {
        let frame = black_box([1_u8; 1024]);
        let below = if levels == 0 { 0 } else { recurse(levels - 1) };
        below + usize::from(black_box(&frame)[0])
    }
    let outcome = with_few_mappings(|| {
        runtime(2).run(|| {
            let (address, gate) = (Chan::new(1), Chan::<()>::new(0));
            let diver = goroutine::Builder::new().name("diver").spawn({
                let (address, gate) = (address.clone(), gate.clone());
                move || {
                    address.send(std::ptr::from_ref(&black_box(0_u8)).addr());
                    gate.recv();
                    // Far enough for the guard, and not for the one below the next stack.
                    recurse(STACK >> 10)
                }
            });
            let top = address.recv().unwrap();
            let mut crowds = Vec::new();
            while is_guard_below(top) {
                crowds.push(Crowd::new(MANY, || ()));
            }
            println!("unguarded");
            gate.close();
            diver.join().unwrap();
        });
    });
    assert_eq!(outcome.status.signal(), Some(libc::SIGABRT), "{outcome:?}");
    assert_mentions(&outcome.stdout, &["unguarded"]);
    assert_mentions(&outcome.stderr, &["stack overflow", "\"diver\""]);
}

/// Whether the stack that reaches up to about `top` has a guard.
fn is_guard_below(top: usize) -> bool {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let mut guards = maps.lines().filter(|line| line.contains("---p"));
    guards.any(|line| {
        let end = line.split([' ', '-']).nth(1).unwrap();
        (top - STACK..top).contains(&usize::from_str_radix(end, 16).unwrap())
    })
}

#[test]
fn a_dump_has_the_backtraces_of_stacks_that_had_lost_their_guards() {
    with_few_mappings(|| {
        runtime(2).run(|| {
            let crowd = Crowd::new(MANY, || ());
            wait_parked(MANY);
            let dump = Handle::current().dump();
            let traced = dump.goroutines.iter().filter(|it| it.backtrace.is_some());
            assert_eq!(traced.count(), MANY);
            crowd.release();
        });
    })
    .assert_success();
}

#[test]
fn runtimes_of_every_kind_share_the_mappings() {
    with_few_mappings(|| {
        let (first, second) = (runtime(2), runtime(1));
        let threaded = Runtime::builder().procs(2).build_threaded().unwrap();
        let on_threads = threaded.run(|| Crowd::new(20, keep_yielding));
        let locked = first.run(|| {
            let gate = Chan::<()>::new(0);
            let member = go!([gate] move || {
                let _thread = gopark::lock_os_thread();
                gate.recv();
                assert!(has_guard(STACK));
            });
            let members = vec![member];
            Crowd { gate, members }
        });
        let parked = first.run(|| Crowd::new(MANY, || ()));
        second.run(|| Crowd::new(MANY, || ()).release());
        synctest::run(|| Crowd::new(MANY, keep_yielding).release());
        [on_threads, locked, parked]
            .into_iter()
            .for_each(Crowd::release);
    })
    .assert_success();
}

#[test]
fn goroutines_have_guards_for_their_last_calls() {
    static GUARDED: AtomicUsize = AtomicUsize::new(0);
    with_few_mappings(|| {
        let runtime = runtime(2);
        let count = || _ = GUARDED.fetch_add(1, Relaxed);
        runtime.run(move || {
            let crowd = Crowd::new(MANY, count);
            wait_parked(MANY);
            crowd.gate.close();
        });
        drop(runtime);
        wait_until(|| GUARDED.load(Relaxed) == MANY);
    })
    .assert_success();
}

#[test]
fn a_forked_child_makes_do_with_the_mappings_that_are_left() {
    with_few_mappings(|| {
        let parent = runtime(2);
        let crowd = parent.run(|| Crowd::new(MANY, || ()));
        in_fork(|| runtime(1).run(|| Crowd::new(MANY, || ()).release()));
        crowd.release();
    })
    .assert_success();
}

#[test]
fn guards_make_way_when_other_code_takes_the_last_mappings() {
    with_mprotect(|| {
        runtime(1).run(|| {
            let earlier = Crowd::new(MANY, keep_yielding);
            let _wasted = WastedMappings::all_but(0);
            Crowd::new(MANY, keep_yielding).release();
            earlier.release();
        });
    })
    .assert_success();
}

#[test]
fn with_no_guard_to_be_had_a_new_goroutine_fails_and_an_old_one_waits() {
    let outcome = with_few_mappings(|| {
        // Other arenas than its first grow by `mprotect`.
        #[cfg(target_env = "gnu")]
        // SAFETY: `mallopt` has no preconditions.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, 1)
        };
        let runtime = build(Runtime::builder().procs(1).max_threads(1));
        let old = runtime.run(|| Crowd::new(1, || ()));
        let crowds = runtime.run(|| [(); 2].map(|()| Crowd::new(MANY, || ())));
        let switches = || runtime.handle().stats().switches;
        let refused = runtime.run(|| {
            // From here on, the one worker finds the kernel out of mappings whatever it gives up.
            filter(&[libc::SYS_mprotect], fail_with(libc::ENOMEM));
            let newcomer = goroutine::Builder::new().stack_size(2 * STACK);
            newcomer.spawn(|| ()).join().unwrap_err()
        });
        assert_mentions(
            &payload_text(refused),
            &["out of stacks", "vm.max_map_count"],
        );

        let before = switches();
        old.gate.close();
        wait_until(|| switches() > before + 3);
        assert!(!old.members[0].is_finished());
        std::mem::forget((runtime, crowds));
    });
    outcome.assert_success();
    assert_mentions(&outcome.stderr, &["cannot guard", "vm.max_map_count"]);
}

#[test]
fn locked_memory_takes_the_same_path() {
    in_child(|| {
        let _wasted = WastedMappings::all_but(SPARE);
        // SAFETY: locking changes no contents.
        let may_lock = unsafe {
            let size = 1 << 30;
            libc::mlockall(libc::MCL_FUTURE | libc::MCL_ONFAULT) == 0 && {
                let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
                let trial = libc::mmap(std::ptr::null_mut(), size, libc::PROT_NONE, flags, -1, 0);
                trial != libc::MAP_FAILED && libc::munmap(trial, size) == 0
            }
        };
        // Only with `CAP_IPC_LOCK`, or a high `ulimit -l`.
        if may_lock {
            runtime(2).run(|| Crowd::new(MANY, keep_yielding).release());
        }
    })
    .assert_success();
}

/// Has `count` goroutines block their threads all at once.
fn block_together(count: usize) {
    let barrier = Arc::new(Barrier::new(count));
    let block = |_| go!([barrier] move || blocking(|| barrier.wait()));
    let blocked: Vec<_> = (0..count).map(block).collect();
    blocked.into_iter().for_each(|it| _ = it.join().unwrap());
}

#[test]
fn guards_make_way_for_threads() {
    with_few_mappings(|| {
        runtime(2).run(|| {
            let crowd = Crowd::new(MANY, || ());
            // In the same proportion as 10,000 are to the default limit, less a few for the rest.
            block_together(SPARE * 10_000 / 65_530 - 20);
            crowd.release();
        });
    })
    .assert_success();
}

/// Wakes a crowd that has nearly all the guards. The first `THREADS` of it block together, while
/// the rest wait behind them in the run queue.
fn block_ahead_of_the_queue<const THREADS: usize>(crowd: usize) {
    static ARRIVED: AtomicUsize = AtomicUsize::new(0);
    static BARRIER: OnceLock<Barrier> = OnceLock::new();
    let runtime = runtime(2);
    let block = || {
        if ARRIVED.fetch_add(1, Relaxed) < THREADS {
            blocking(|| BARRIER.get_or_init(|| Barrier::new(THREADS)).wait());
        }
    };
    runtime.run(move || Crowd::new(crowd, block)).release();
}

#[test]
fn the_guards_of_queued_goroutines_make_way_for_threads() {
    with_few_mappings(|| block_ahead_of_the_queue::<150>(SPARE * 26_000 / 65_530)).assert_success();
}

#[test]
fn with_no_room_for_a_thread_goroutines_wait_for_the_others() {
    let outcomes = ["auto", "mprotect"].map(|guard| {
        in_child_with(&[("GOPARK_STACK_GUARD", guard)], || {
            let _wasted = WastedMappings::all_but(SPARE / 2);
            let (runtime, lock) = (runtime(2), Arc::new(RwLock::new(())));
            let held = lock.write().unwrap();
            let block = |_| {
                let lock = Arc::clone(&lock);
                runtime
                    .handle()
                    .spawn(move || blocking(|| drop(lock.read())))
            };
            let blocked: Vec<_> = (0..SPARE / 4).map(block).collect();
            wait_until(|| {
                let before = runtime.handle().stats();
                std::thread::sleep(Duration::from_millis(20));
                let after = runtime.handle().stats();
                before.threads == after.threads && after.detached_threads == after.threads
            });
            drop(held);
            blocked.into_iter().for_each(|it| it.join().unwrap());
        })
    });
    for outcome in outcomes {
        outcome.assert_success();
        assert_mentions(
            &outcome.stderr,
            &["cannot start a worker", "vm.max_map_count"],
        );
    }
}

#[test]
fn with_no_room_for_a_thread_a_threaded_runtime_fails_the_goroutine() {
    with_few_mappings(|| {
        let runtime = Runtime::builder().procs(2).build_threaded().unwrap();
        let refusal = runtime.run(|| {
            let (gate, mut parked) = (Chan::<()>::new(0), Vec::new());
            let refused = loop {
                let started = Chan::new(1);
                let newcomer = go!([gate, started] move || (started.send(()), gate.recv()));
                wait_until(|| newcomer.is_finished() || !started.is_empty());
                if newcomer.is_finished() {
                    break newcomer;
                }
                parked.push(newcomer);
            };
            gate.close();
            assert!(parked.into_iter().all(|it| it.join().is_ok()));
            payload_text(refused.join().unwrap_err())
        });
        assert_mentions(&refusal, &["out of threads", "vm.max_map_count"]);
    })
    .assert_success();
}

#[test]
#[ignore = "it starts 12,500 threads"]
fn at_the_default_limit_26_000_goroutines_and_10_000_blocked_threads_fit() {
    for threads in [2500, 10_000] {
        with_mprotect(|| {
            build(Runtime::builder().procs(2).max_threads(threads + 2)).run(move || {
                let crowd = Crowd::new(26_000, || ());
                block_together(threads);
                crowd.release();
            });
        })
        .assert_success();
    }
}

#[test]
#[ignore = "it starts 5,000 threads"]
fn at_the_default_limit_5_000_threads_block_ahead_of_21_000_queued_goroutines() {
    with_mprotect(|| block_ahead_of_the_queue::<5000>(26_000)).assert_success();
}
