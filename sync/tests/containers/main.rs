//! `Map`, `Pool`, `atomic::Value` and `OnceValue`.

mod linearizability;
mod map;
mod map_drops;
mod map_model;
mod map_user_code;
mod once_value;
mod pool;
mod value;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Counts the [`Token`]s that it gave out and that are still alive.
#[derive(Clone, Default)]
struct Census(Arc<AtomicUsize>);

/// Compares and hashes as its number.
struct Token(u32, Census);

impl Census {
    fn token(&self, number: u32) -> Token {
        self.0.fetch_add(1, Ordering::SeqCst);
        Token(number, self.clone())
    }

    fn alive(&self) -> usize {
        self.0.load(Ordering::SeqCst)
    }
}

impl Clone for Token {
    fn clone(&self) -> Token {
        self.1.token(self.0)
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        self.1.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Token) -> bool {
        self.0 == other.0
    }
}

impl Eq for Token {}

impl std::hash::Hash for Token {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

/// Runs a closure when it is dropped.
struct OnDrop(Option<Box<dyn FnOnce() + Send + Sync>>);

impl OnDrop {
    fn new(f: impl FnOnce() + Send + Sync + 'static) -> OnDrop {
        OnDrop(Some(Box::new(f)))
    }

    fn nothing() -> OnDrop {
        OnDrop(None)
    }
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        if let Some(f) = self.0.take() {
            f();
        }
    }
}

/// Runs `f(0)` to `f(count - 1)` in goroutines, and returns their results.
fn in_parallel<T: Send>(count: u32, f: impl Fn(u32) -> T + Sync) -> Vec<T> {
    gopark_runtime::scope(|s| {
        let f = &f;
        let workers = Vec::from_iter((0..count).map(|n| s.spawn(move || f(n))));
        workers.into_iter().map(|it| it.join().unwrap()).collect()
    })
}

#[test]
fn the_containers_are_send_and_sync() {
    use gopark_sync::{Map, OnceValue, Pool, PoolGuard, atomic::Value};
    fn pin<T: Send + Sync>() {}
    fn pin_send<T: Send>() {}
    fn pin_unwind_safe<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    pin_unwind_safe::<(Map<String, u8>, Value<String>)>();
    pin::<Map<String, Vec<u8>>>();
    pin::<Value<String>>();
    pin::<OnceValue<String>>();
    pin::<Pool<std::cell::Cell<u8>>>();
    pin_send::<PoolGuard<'_, std::cell::Cell<u8>>>();
}
