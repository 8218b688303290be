//! Many goroutines need something set up, and only the first of them does it. The others park
//! until it has finished.

use std::time::Duration;

use gopark::sync::{Once, OnceValue};
use gopark::{Runtime, scope, time};

static LOGGING: Once = Once::new();

static DATABASE: OnceValue<String> = OnceValue::new(|| {
    println!("connecting");
    time::sleep(Duration::from_millis(5));
    "connection 1".to_owned()
});

fn main() -> std::io::Result<()> {
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::new() }?;
    runtime.run(|| {
        scope(|s| {
            for worker in 1..=3 {
                s.spawn(move || {
                    LOGGING.call_once(|| println!("logging is set up"));
                    let database = DATABASE.get();
                    println!("worker {worker} uses {database}");
                });
            }
        });
    });
    Ok(())
}
