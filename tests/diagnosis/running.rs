//! What a dump says of goroutines that are on a thread.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use gopark::goroutine::{self, Id};
use gopark::{Activity, Chan, Handle, RunInfo, blocking, go, synctest, time};
use gopark_testkit::{kernel_thread_id, run, runtime, wait_until, watchdog};

use crate::{assert_mentions, dump_when, find, forever};

const A_WHILE: Duration = Duration::from_millis(60);

/// POSIX alone does not tell it.
fn thread_id() -> Option<u32> {
    (!cfg!(all(target_os = "linux", gopark_portable))).then(kernel_thread_id)
}

fn has_lasted(run: &RunInfo, activity: Activity) -> bool {
    run.activity == Some(activity) && run.duration >= Some(A_WHILE)
}

fn running(handle: &Handle, id: Id) -> Option<RunInfo> {
    find(&handle.dump(), id)?.running.clone()
}

#[test]
fn goroutines_that_lost_their_p_show_what_they_do_where_and_for_how_long() {
    run(1, || {
        time::sleep(4 * A_WHILE);
        let (start, stop) = (Instant::now(), forever(AtomicBool::new(false)));
        let threads = Chan::new(1);
        let spawn = |body: Box<dyn FnOnce() + Send>| {
            let goroutine = go!([threads] move || (threads.try_send(thread_id()), body()));
            (goroutine.id(), threads.recv().unwrap())
        };
        let [(_unannounced, first), (_announced, second)] = [(); 2].map(|()| mpsc::channel::<()>());
        let cases = [
            (
                spawn(Box::new(|| while !stop.load(Relaxed) {})),
                Activity::Computing,
            ),
            (spawn(Box::new(move || _ = first.recv())), Activity::Blocked),
            (
                spawn(Box::new(move || _ = blocking(|| second.recv()))),
                Activity::Blocked,
            ),
        ];
        for ((id, thread), activity) in cases {
            let run = |dump: &_| find(dump, id).unwrap().running.clone();
            let dump = dump_when(|dump| run(dump).is_some_and(|run| has_lasted(&run, activity)));
            let run = run(&dump).unwrap();
            assert_eq!((run.thread_id, run.has_proc), (thread, false));
            assert!(
                run.duration <= Some(start.elapsed() + 2 * A_WHILE),
                "{dump}"
            );
            let number = thread.map(|id| format!(" {id}")).unwrap_or_default();
            let place = format!("on thread{number} \"gopark-");
            let words = [&format!("    {activity} for "), &place, "\", without a P\n"];
            assert_mentions(&dump.to_string(), &words);
        }
        stop.store(true, Relaxed);
    });
}

#[test]
fn a_goroutine_that_keeps_its_p_is_timed_from_its_last_switch() {
    watchdog(|| {
        let (runtime, (advance, steps)) = (runtime(2), mpsc::channel::<()>());
        let (handle, (resumed, times)) = (runtime.handle(), mpsc::channel());
        let body = move || {
            while steps.recv().is_ok() {
                let before = Instant::now();
                gopark::yield_now();
                resumed.send(before).unwrap();
            }
        };
        let id = handle.spawn(body).id();
        let is_old = |run: RunInfo| run.has_proc && has_lasted(&run, Activity::Blocked);
        wait_until(|| running(&handle, id).is_some_and(is_old));
        advance.send(()).unwrap();
        let before = times.recv().unwrap();
        let run = running(&handle, id).unwrap();
        assert!(
            run.duration <= Some(before.elapsed() + A_WHILE / 2),
            "{run:?}"
        );
    });
}

#[test]
fn a_bubbles_goroutine_shows_its_thread_and_function() {
    fn look() {
        let dump = Handle::current().dump();
        let own = find(&dump, goroutine::id()).unwrap();
        let run = own.running.as_ref().unwrap();
        assert_eq!(
            (run.thread_id, run.duration, run.has_proc),
            (thread_id(), None, true)
        );
        assert_mentions(
            &own.to_string(),
            &["computing on thread", " to run ", "::look"],
        );
    }
    watchdog(|| synctest::run(|| gopark::spawn(look).join().unwrap()));
}
