//! What a forked child inherits of its parent's runtimes, timers and sockets.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use gopark::net::UnixStream;
use gopark::{Chan, block_on, go, time};
use gopark_testkit::{in_child, isolated, panic_message, runtime, wait_parked_in};

use crate::support::{assert_mentions, in_fork};

const MILLI: Duration = Duration::from_millis(1);

#[test]
fn using_the_parents_runtime_panics_and_dropping_it_does_nothing() {
    for procs in [1, 2, 8] {
        isolated(|| {
            let parents = runtime(procs);
            let (handle, requests) = (parents.handle(), Chan::new(0));
            let serve = || {
                let requests = requests.clone();
                handle.spawn(move || requests.recv())
            };
            let mut owned = Some((serve(), serve(), parents));
            wait_parked_in(&handle, 2);
            in_fork(|| {
                let (first, second, parents) = owned.take().unwrap();
                for message in [
                    panic_message(|| parents.run(|| ())),
                    panic_message(|| handle.spawn(|| ())),
                    panic_message(|| handle.dump()),
                    panic_message(|| handle.stats()),
                    panic_message(|| requests.send(1)),
                    panic_message(|| first.join()),
                    panic_message(|| block_on(second)),
                ] {
                    assert_mentions(&message, &["forked", "Build a new runtime"]);
                }
                drop(parents);
                assert_eq!(runtime(procs).run(|| go!(|| 1).join().unwrap()), 1);
            });
            let (first, second, _parents) = owned.unwrap();
            (0..2).for_each(|_| requests.send(2));
            assert_eq!(
                [first.join().unwrap(), second.join().unwrap()],
                [Some(2); 2]
            );
        });
    }
}

#[test]
fn a_childs_timers_fire_though_its_parent_had_a_thread_for_them() {
    isolated(|| {
        let _pending = time::after(Duration::from_secs(3600));
        in_fork(|| assert!(time::after(MILLI).recv().is_some()));
    });
}

#[test]
fn a_deadlock_in_a_child_is_reported() {
    isolated(|| {
        let _parents = runtime(2);
        let parked = Chan::new(0);
        thread::spawn({
            let parked = parked.clone();
            move || (parked.send(()), Chan::<()>::new(0).recv())
        });
        parked.recv();
        in_fork(|| {
            let message = panic_message(|| runtime(1).run(|| Chan::<()>::new(0).recv()));
            assert_mentions(&message, &["deadlock"]);
        });
    });
}

#[test]
fn a_child_can_wait_for_a_lock_that_its_parents_goroutines_waited_for() {
    isolated(|| {
        let (parents, group) = (runtime(1), Arc::new(gopark::sync::WaitGroup::new()));
        group.add(1);
        let waiter = Arc::clone(&group);
        parents.handle().spawn(move || waiter.wait());
        wait_parked_in(&parents.handle(), 1);
        in_fork(|| {
            runtime(1).run(move || {
                let waiter = go!([group] move || group.wait());
                gopark_testkit::wait_parked(1);
                group.done();
                waiter.join().unwrap();
            });
        });
    });
}

#[test]
fn a_child_uses_and_drops_a_socket_that_its_parent_goes_on_with() {
    /// Reads a byte that is written only once the reader has parked.
    fn read_one(near: Arc<UnixStream>, mut far: &UnixStream, runtime: &gopark::Runtime) {
        let reader = runtime
            .handle()
            .spawn(move || (&*near).read_exact(&mut [0]));
        wait_parked_in(&runtime.handle(), 1);
        far.write_all(&[1]).unwrap();
        reader.join().unwrap().unwrap();
    }
    isolated(|| {
        let (parents, (near, far)) = (runtime(1), UnixStream::pair().unwrap());
        let near = Mutex::new(Some(Arc::new(near)));
        let take = || near.lock().unwrap().take().unwrap();
        read_one(near.lock().unwrap().clone().unwrap(), &far, &parents);
        in_fork(|| read_one(take(), &far, &runtime(1)));
        read_one(take(), &far, &parents);
    });
}

#[test]
fn the_child_of_a_goroutine_is_a_plain_thread_that_must_not_return() {
    let outcome = in_child(|| {
        runtime(1).run(|| {
            in_fork(|| assert_eq!(runtime(1).run(|| 1), 1));
        });
        in_fork(|| {
            // SAFETY: the child does nothing but return.
            let child = runtime(1).run(|| unsafe { libc::fork() });
            let mut status = 0;
            // SAFETY: `status` is valid for writes.
            unsafe { libc::waitpid(child, &mut status, 0) };
            assert_eq!(
                std::process::ExitStatus::from_raw(status).signal(),
                Some(libc::SIGABRT)
            );
        });
    });
    outcome.assert_success();
    assert_mentions(&outcome.stderr, &["a goroutine forked", "_exit"]);
}
