//! A service that is slow for a reason that its trace shows. docs/tracing.md walks through it.
//!
//! ```sh
//! GOPARK_TRACE=convoy.html cargo run --release --example lock_convoy
//! GOPARK_TRACE=fixed.html cargo run --release --example lock_convoy -- --fixed
//! ```

use std::collections::HashMap;
use std::hint::black_box;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gopark::sync::Mutex;
use gopark::{Chan, Runtime, goroutine, time};

const HANDLERS: usize = 16;
const REQUESTS: u64 = 600;

type Cache = Mutex<HashMap<u64, u64>>;
type LookUp = fn(&Cache, u64) -> u64;

/// The fault: on a miss, the lock is held for the whole round trip to the database.
fn price(cache: &Cache, product: u64) -> u64 {
    let mut cache = cache.lock();
    *cache.entry(product).or_insert_with(|| query(product))
}

/// The remedy: the lock is held only to read and to write the map.
fn price_fixed(cache: &Cache, product: u64) -> u64 {
    if let Some(&price) = cache.lock().get(&product) {
        return price;
    }
    let price = query(product);
    cache.lock().insert(product, price);
    price
}

/// Stands for a round trip to a database.
fn query(product: u64) -> u64 {
    time::sleep(Duration::from_millis(1));
    100 + product % 900
}

/// Stands for parsing or rendering.
fn compute(rounds: u64, seed: u64) -> u64 {
    (0..rounds).fold(seed, |hash, round| black_box(hash.rotate_left(5) ^ round))
}

fn serve(look_up: LookUp) -> u64 {
    let cache = Arc::new(Cache::new(HashMap::new()));
    let (requests, responses) = (Chan::new(0), Chan::new(0));

    for _ in 0..HANDLERS {
        let (cache, requests, responses) = (cache.clone(), requests.clone(), responses.clone());
        goroutine::Builder::new().name("handler").spawn(move || {
            for product in requests {
                let price = look_up(&cache, product);
                compute(100_000, price);
                responses.send(price);
            }
        });
    }
    goroutine::Builder::new().name("listener").spawn(move || {
        for request in 0..REQUESTS {
            compute(25_000, request);
            // Three requests in four are for a popular product, which is soon in the cache.
            requests.send(if request % 4 == 0 {
                request
            } else {
                request % 7
            });
        }
        requests.close();
    });
    (0..REQUESTS).filter_map(|_| responses.recv()).sum()
}

fn main() -> std::io::Result<ExitCode> {
    let look_up: LookUp = match std::env::args().nth(1).as_deref() {
        None => price,
        Some("--fixed") => price_fixed,
        Some(_) => {
            eprintln!("usage: lock_convoy [--fixed]");
            return Ok(ExitCode::from(2));
        }
    };
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::new() }?;
    let (total, elapsed) = runtime.run(move || {
        let start = Instant::now();
        (serve(look_up), start.elapsed())
    });
    println!("{REQUESTS} requests, worth {total}, in {elapsed:.1?}");
    Ok(ExitCode::SUCCESS)
}
