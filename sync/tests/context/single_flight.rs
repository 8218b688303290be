use std::hash::{Hash, Hasher};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use gopark::sync::SingleFlight;
use gopark::{Chan, TryRecvError, scope, synctest, time, yield_now};
use gopark_testkit::{on_procs, panic_message, runtime, wait_parked_in, wait_until, watchdog};

use crate::{HOUR, simulate};

fn slowly<T>(hours: u32, value: T) -> impl FnOnce() -> T {
    move || {
        time::sleep(hours * HOUR);
        value
    }
}

#[test]
fn calls_that_do_not_overlap_each_run_and_are_not_shared() {
    watchdog(|| {
        let group = SingleFlight::new();
        assert_eq!(group.call("key", || Ok(1)), (Ok(1), false));
        assert_eq!(group.call("key", || Err("failed")), (Err("failed"), false));
    });
}

#[test]
fn overlapping_calls_share_one_value_for_each_key() {
    simulate(|| {
        let group = SingleFlight::new();
        scope(|s| {
            let leader = s.spawn(|| group.call("key", slowly(1, 1)));
            synctest::wait();
            let by_channel = group.call_chan("key", || unreachable!());
            let other_key = group.call_chan("other", slowly(1, 2));
            assert_eq!(group.call("key", || unreachable!()), (1, true));
            assert_eq!(leader.join().unwrap(), (1, true));
            assert_eq!(by_channel.recv(), Some((1, true)));
            assert_eq!(other_key.recv(), Some((2, false)));
        });
    });
}

#[test]
fn a_forgotten_call_serves_its_waiters_and_does_not_end_its_successor() {
    simulate(|| {
        let group = SingleFlight::new();
        let key = || "key".to_owned();
        group.call_chan(key(), slowly(1, "old"));
        let old_follower = group.call_chan(key(), || unreachable!());
        group.forget("key");
        group.call_chan(key(), slowly(2, "new"));
        assert_eq!(old_follower.recv(), Some(("old", true)));
        synctest::wait();
        assert_eq!(group.call(key(), || unreachable!()), ("new", true));
    });
}

#[test]
fn a_panic_reaches_every_caller_and_frees_the_key() {
    simulate(|| {
        let group = SingleFlight::new();
        let fail = || {
            time::sleep(HOUR);
            panic!("lookup failed")
        };
        scope(|s| {
            s.spawn(|| assert_eq!(panic_message(|| _ = group.call(0, fail)), "lookup failed"));
            synctest::wait();
            let by_channel = group.call_chan(0, || unreachable!());
            let message = panic_message(|| _ = group.call(0, || unreachable!()));
            assert!(message.contains("shared panicked"), "{message}");
            assert_eq!(by_channel.recv(), None);
        });
        assert_eq!(group.call(0, || 1), (1, false));
    });
}

#[test]
fn a_key_whose_hash_parks_or_panics_leaves_the_group_usable() {
    static FAIL: AtomicBool = AtomicBool::new(false);

    #[derive(Clone, PartialEq, Eq)]
    struct Unruly;

    impl Hash for Unruly {
        fn hash<H: Hasher>(&self, _: &mut H) {
            yield_now();
            assert!(!FAIL.swap(false, Relaxed), "in hash");
        }
    }

    simulate(|| {
        let group = SingleFlight::new();
        let fail_next_hash = || FAIL.swap(true, Relaxed);
        fail_next_hash();
        assert_eq!(
            panic_message(|| _ = group.call(Unruly, || unreachable!())),
            "in hash"
        );
        assert_eq!(
            panic_message(|| _ = group.call(Unruly, fail_next_hash)),
            "in hash"
        );
        assert_eq!(group.call(Unruly, || true), (true, false));
    });
}

#[test]
fn at_most_one_function_runs_for_a_key_at_any_time() {
    on_procs(|| {
        let (group, running) = (SingleFlight::new(), [const { AtomicUsize::new(0) }; 3]);
        let hammer = || {
            for key in (0..300).map(|round| round % 3) {
                let (value, _) = group.call(key, || {
                    assert_eq!(running[key].fetch_add(1, Relaxed), 0);
                    yield_now();
                    running[key].fetch_sub(1, Relaxed);
                    key
                });
                assert_eq!(value, key);
            }
        };
        scope(|s| (0..8).for_each(|_| drop(s.spawn(hammer))));
    });
}

#[test]
fn a_leader_that_is_abandoned_as_it_clones_fails_the_followers_that_are_left() {
    /// Each clone takes a token.
    struct Rationed(Chan<()>);

    impl Clone for Rationed {
        fn clone(&self) -> Self {
            self.0.recv();
            Self(self.0.clone())
        }
    }

    watchdog(|| {
        let (doomed, group, tokens) = (runtime(1), SingleFlight::new(), Chan::new(0));
        let (shared, value) = (group.clone(), Rationed(tokens.clone()));
        let lead = move || shared.call(0, || value.clone());
        doomed.handle().spawn(lead);
        wait_parked_in(&doomed.handle(), 1);
        let [served, second, third] = [(); 3].map(|()| group.call_chan(0, || unreachable!()));
        tokens.send(());
        tokens.send(());
        wait_until(|| served.len() == 1);
        drop(doomed);
        assert!(served.recv().is_some());
        for follower in [second, third] {
            assert_eq!(follower.try_recv().err(), Some(TryRecvError::Closed));
        }
    });
}
