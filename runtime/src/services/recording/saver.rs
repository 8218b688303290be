//! Writing trace files when a signal or `exit` ends the process.
//!
//! Neither a signal handler nor a goroutine's stack is a place to write from, and every P may be
//! stuck. So one thread exists while any recording has a file, and sleeps on a pipe. It leaves the
//! writing to others in its turn, so that it can end the process even if the disk never answers.

use std::fmt::Write as _;
use std::io::{self, PipeReader, Read};
use std::sync::{Arc, Once, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::ground::shim::Lock;
use crate::ground::sys::ending::{self, Delay};
use crate::ground::sys::explain_thread_error;
use crate::ground::sys::fault::RawStderr;
use crate::ground::sys::process::PerProcess;
use crate::sched::{self, Scheduler, on_clean_thread, start_thread};

/// How long the writing may get nowhere before the process ends without it.
const PATIENCE: Duration = Duration::from_secs(5);

/// Held while the thread is started or joined, and taken before `RUNTIMES`.
static SAVER: PerProcess<Lock<Option<Saver>>> = PerProcess::new(Lock::default);
/// One for each [`Entry`].
static RUNTIMES: PerProcess<Lock<Vec<Weak<Scheduler>>>> = PerProcess::new(Lock::default);

struct Saver {
    delay: Delay,
    thread: JoinHandle<()>,
}

/// Keeps a runtime among those whose file is written. If the process is ending, dropping it may
/// never return, so the tracer must not be locked.
pub(super) struct Entry(Weak<Scheduler>);

pub(super) fn enlist(scheduler: &Scheduler) -> io::Result<Entry> {
    static ONCE: Once = Once::new();
    ending::at_exit(&ONCE, save_at_exit);
    let mut slot = SAVER.lock();
    let saver = match slot.take() {
        Some(saver) => saver,
        None => {
            let (delay, pipe) = Delay::new()?;
            let body = move || await_end(&pipe);
            let builder = thread::Builder::new().name("gopark-trace".into());
            let thread =
                on_clean_thread(|| start_thread(builder, body)).map_err(explain_thread_error)?;
            Saver { delay, thread }
        }
    };
    RUNTIMES.lock().push(scheduler.me.clone());
    slot.insert(saver).delay.catch();
    Ok(Entry(scheduler.me.clone()))
}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut slot = SAVER.lock();
        let mut runtimes = RUNTIMES.lock();
        if let Some(index) = runtimes.iter().position(|each| each.ptr_eq(&self.0)) {
            runtimes.remove(index);
        }
        let last = slot.take_if(|_| runtimes.is_empty());
        drop(runtimes);
        if let Some(Saver { delay, thread }) = last {
            // A forked child may hold the pipe open, so closing it would not be enough.
            delay.wake_reader();
            drop(delay);
            let _ = thread.join();
            ending::end_if_signalled();
        }
    }
}

/// It needs next to no stack, and no thread-local: `exit` has destroyed those.
extern "C" fn save_at_exit() {
    let mut slot = SAVER.lock();
    if let Some(Saver { delay, thread }) = slot.take() {
        delay.wake_reader();
        let _ = thread.join();
    }
    ending::end_if_signalled();
}

fn await_end(mut pipe: &PipeReader) {
    sched::as_if_parked(|| _ = pipe.read_exact(&mut [0]));

    let runtimes: Vec<_> = RUNTIMES.lock().iter().filter_map(Weak::upgrade).collect();
    let writers = runtimes
        .into_iter()
        .map(|runtime| aside(move || save(&runtime)));
    if !finish(writers.collect(), PATIENCE) {
        let complain = || warn("gave up on the trace file, which has taken nothing for 5 s");
        finish(vec![aside(complain)], PATIENCE / 20);
    }
    ending::end_if_signalled();
}

fn save(scheduler: &Arc<Scheduler>) {
    let (tracer, source) = (&scheduler.tracer, &**scheduler);
    // How long a program had been stuck matters. How long it took to exit after `run` does not.
    let saved = match ending::is_signalled() {
        true => tracer.save(source),
        false => tracer.save_if_changed(source),
    };
    if let Err(error) = saved {
        warn(&error.to_string());
    }
}

/// A goroutine that is stuck may have locked stderr.
fn warn(message: &str) {
    let _ = RawStderr.write_str(&format!("gopark: {message}\n"));
}

/// Runs `job` on a new thread, or else on this one.
fn aside(job: impl Fn() + Clone + Send + 'static) -> Option<JoinHandle<()>> {
    let builder = thread::Builder::new().name("gopark-trace".into());
    start_thread(builder, job.clone())
        .inspect_err(|_| job())
        .ok()
}

/// Waits for `threads` for as long as some trace makes progress. Returns whether they finished.
fn finish(threads: Vec<Option<JoinHandle<()>>>, patience: Duration) -> bool {
    let (mut progress, mut since) = (gopark_trace::progress(), Instant::now());
    while !threads.iter().flatten().all(JoinHandle::is_finished) {
        thread::sleep(Duration::from_millis(1));
        if gopark_trace::progress() != progress {
            (progress, since) = (gopark_trace::progress(), Instant::now());
        } else if since.elapsed() > patience {
            return false;
        }
    }
    true
}
