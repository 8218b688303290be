//! A mutex enters starvation mode and leaves it again.
//!
//! A hog unlocks and relocks at once, which beats a waiter that has to wake up first. When the
//! waiter has lost for over 1 ms, it switches the mutex to handing over in order of arrival.

use std::time::Duration;

use gopark::sync::RawMutex;
use gopark::{Runtime, go, time};

static MUTEX: RawMutex = RawMutex::new();

/// The mode is no business of a real program, so only `Debug` shows it.
fn is_starving() -> bool {
    format!("{MUTEX:?}").contains("starving: true")
}

fn visit() -> Duration {
    let start = time::now();
    MUTEX.lock();
    let waited = time::now() - start;
    MUTEX.unlock();
    waited
}

fn main() -> std::io::Result<()> {
    // With one P, the waiter cannot slip in between the hog's unlock and its next lock.
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::builder().procs(1).build() }?;
    runtime.run(|| {
        MUTEX.lock();
        println!("normal mode:     {MUTEX:?}");
        let mut waiter = go!(visit());
        while !is_starving() {
            MUTEX.unlock();
            MUTEX.lock();
            if waiter.is_finished() {
                // It was lucky: the hog's time slice ended just after an unlock.
                waiter = go!(visit());
            }
            time::sleep(Duration::from_micros(100));
        }
        println!("starvation mode: {MUTEX:?}");

        MUTEX.unlock();
        MUTEX.lock();
        println!("normal again:    {MUTEX:?}");
        let waited = waiter.join().expect("the waiter does not panic");
        println!(
            "the waiter was handed the mutex after {} µs",
            waited.as_micros()
        );
        MUTEX.unlock();
    });
    Ok(())
}
