//! A configuration that is reloaded while it is in use: behind an `RwMutex`, then behind an
//! `atomic::Value`. Either way, no reader sees half of a reload.

use std::sync::Arc;

use gopark::sync::{RwMutex, atomic::Value};
use gopark::{Runtime, scope, yield_now};

const RELOADS: u32 = 100;

struct Config {
    version: u32,
    endpoint: String,
}

impl Config {
    fn load(version: u32) -> Config {
        let endpoint = format!("/v{version}");
        Config { version, endpoint }
    }

    /// Returns the version that served the request.
    fn serve(&self) -> u32 {
        assert_eq!(self.endpoint, format!("/v{}", self.version));
        self.version
    }
}

/// Four readers serve requests until they have seen the last reload.
fn exercise(serve: impl Fn() -> u32 + Sync, reload: impl Fn(Config)) {
    scope(|s| {
        for _ in 0..4 {
            s.spawn(|| {
                while serve() < RELOADS {
                    yield_now();
                }
            });
        }
        for version in 1..=RELOADS {
            reload(Config::load(version));
            yield_now();
        }
    });
}

fn main() -> std::io::Result<()> {
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::new() }?;
    runtime.run(|| {
        // A reload waits for the readers, and new readers wait for it.
        let config = RwMutex::new(Config::load(0));
        exercise(|| config.read().serve(), |new| *config.write() = new);
        println!("RwMutex: serving {}", config.read().endpoint);

        // Nobody waits: a reader keeps the version that it loaded for as long as it likes.
        let config = Value::new(Arc::new(Config::load(0)));
        let first = config.load();
        exercise(|| config.load().serve(), |new| config.store(Arc::new(new)));
        println!("atomic::Value: serving {}", config.load().endpoint);
        println!("atomic::Value: a slow reader still has {}", first.endpoint);
    });
    Ok(())
}
