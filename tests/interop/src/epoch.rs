//! crossbeam-epoch runs one crate's destructors inside another's calls. It must not be ours.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crossbeam_skiplist::SkipMap;
use gopark::{Chan, JoinHandle, go, goroutine, yield_now};
use gopark_testkit::{isolated, run};

static DROPS: AtomicUsize = AtomicUsize::new(0);

/// Wakes and parks as it is dropped.
struct Entry(Option<JoinHandle<()>>, Chan<()>);

impl Drop for Entry {
    fn drop(&mut self) {
        assert_eq!(goroutine::name().as_deref(), Some("user"));
        self.1.close();
        self.0.take().unwrap().join().unwrap();
        DROPS.fetch_add(1, SeqCst);
    }
}

#[test]
fn the_scheduler_runs_no_garbage_of_a_skip_list() {
    for procs in [1, 2, 8] {
        isolated(|| {
            run(procs, || {
                let user = goroutine::Builder::new().name("user");
                let work = || {
                    // The skip list holds a thread's pin while it drops an entry.
                    let _thread = gopark::lock_os_thread();
                    let (map, before) = (Arc::new(SkipMap::new()), DROPS.load(SeqCst));
                    while DROPS.load(SeqCst) < before + 1000 {
                        for key in 0..100 {
                            let gate = Chan::new(0);
                            map.insert(key, Entry(Some(go!([gate] move || _ = gate.recv())), gate));
                            map.remove(&key);
                        }
                        // The queues grow, shrink and are robbed.
                        let crowd: Vec<_> = (0..300).map(|_| go!(yield_now)).collect();
                        crowd.into_iter().for_each(|one| one.join().unwrap());
                    }
                };
                user.spawn(work).join().unwrap();
            });
        });
    }
}
