//! A shop with four bugs, each behind a flag, for the debug server to find.
//!
//! ```sh
//! cargo run --release --features debug --example buggy_service -- --hot-lock
//! go tool pprof -top http://127.0.0.1:6060/debug/pprof/mutex
//! ```
//!
//! A release build with no debug information has no name for a function that was inlined, so the
//! faulty ones here never are.

use std::hint::black_box;
use std::process::ExitCode;
use std::time::Duration;

use gopark::sync::Mutex;
use gopark::time::{self, Ticker};
use gopark::{Chan, Runtime, debug, go, goroutine, select};

const USAGE: &str = "usage: buggy_service [--deadlock] [--leak] [--hog] [--hot-lock] [ADDRESS]";
const MILLISECOND: Duration = Duration::from_millis(1);

static CHECKING: Mutex<i64> = Mutex::new(100);
static SAVINGS: Mutex<i64> = Mutex::new(100);
static STOCK: Mutex<u64> = Mutex::new(0);

/// The deadlock: two transfers in opposite directions each hold what the other wants.
#[inline(never)]
fn transfer_locking_in_any_order(from: &Mutex<i64>, to: &Mutex<i64>) {
    let mut from = from.lock();
    time::sleep(MILLISECOND);
    let mut to = to.lock();
    *from -= 1;
    *to += 1;
}

fn plant_deadlock() {
    for (from, to) in [(&CHECKING, &SAVINGS), (&SAVINGS, &CHECKING)] {
        named("transfer").spawn(move || {
            loop {
                transfer_locking_in_any_order(from, to);
            }
        });
    }
}

/// The leak: whoever asked has given up, and the channel has no room for the answer.
#[inline(never)]
fn send_quote_nobody_awaits(reply: Chan<u64>) {
    time::sleep(20 * MILLISECOND);
    reply.send(42);
}

fn plant_leak() {
    named("quotes").spawn(|| {
        for _ in 0..1000 {
            let reply = Chan::new(0);
            go!(send_quote_nobody_awaits(reply.clone()));
            select! {
                recv(reply) -> _quote => {}
                recv(time::after(MILLISECOND)) -> _ => {}
            }
            time::sleep(100 * MILLISECOND);
        }
    });
}

/// The hog: the price is always odd, so the loop never ends.
#[inline(never)]
fn search_for_even_price() {
    let mut price = 1_u64;
    while black_box(price) % 2 == 1 {
        price = price.wrapping_mul(31).wrapping_add(2);
    }
}

fn plant_hog() {
    named("pricing").spawn(search_for_even_price);
}

/// The hot lock: it is held for a whole round trip to the warehouse.
#[inline(never)]
fn restock_holding_the_lock() {
    let mut stock = STOCK.lock();
    time::sleep(20 * MILLISECOND);
    *stock += 100;
}

fn plant_hot_lock() {
    named("restock").spawn(|| {
        loop {
            restock_holding_the_lock();
            time::sleep(5 * MILLISECOND);
        }
    });
}

/// Takes the same lock far more often, and is not to blame.
#[inline(never)]
fn sell_one() {
    let mut stock = STOCK.lock();
    *stock = stock.saturating_sub(1);
}

/// Customers, and a pool of workers that is idle but for a ticker's jobs.
fn run_shop() {
    for _ in 0..8 {
        named("customer").spawn(|| {
            loop {
                sell_one();
                time::sleep(2 * MILLISECOND);
            }
        });
    }
    let receipts = Chan::<u64>::new(0);
    for _ in 0..4 {
        let receipts = receipts.clone();
        named("mailer").spawn(move || mail_receipts(receipts));
    }
    let ticker = Ticker::new(500 * MILLISECOND);
    for receipt in 0.. {
        ticker.chan().recv();
        receipts.send(receipt);
    }
}

#[inline(never)]
fn mail_receipts(receipts: Chan<u64>) {
    while receipts.recv().is_some() {
        time::sleep(MILLISECOND);
    }
}

fn named(name: &str) -> goroutine::Builder {
    goroutine::Builder::new().name(name)
}

fn main() -> ExitCode {
    let mut bugs: Vec<fn()> = Vec::new();
    let mut address = None;
    for argument in std::env::args().skip(1) {
        match &*argument {
            "--deadlock" => bugs.push(plant_deadlock),
            "--leak" => bugs.push(plant_leak),
            "--hog" => bugs.push(plant_hog),
            "--hot-lock" => bugs.push(plant_hot_lock),
            _ if address.is_none() && !argument.starts_with('-') => address = Some(argument),
            _ => {
                eprintln!("{USAGE}");
                return ExitCode::from(2);
            }
        }
    }
    let serve = move || {
        let server = debug::serve(address.as_deref().unwrap_or("127.0.0.1:6060"))?;
        println!("listening on http://{}", server.local_addr());
        bugs.into_iter().for_each(|plant| plant());
        run_shop();
        Ok(())
    };
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::builder().track_locks(true).build() };
    match runtime.and_then(|runtime| runtime.run(serve)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("buggy_service: {error}");
            ExitCode::FAILURE
        }
    }
}
