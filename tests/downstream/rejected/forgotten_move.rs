use std::sync::Arc;
use std::time::Duration;

use gopark::context::Context;
use gopark::sync::{ErrGroup, WaitGroup};
use gopark::{Chan, capture, go, time};

fn forgetful(ch: Chan<u8>, other: Chan<u8>, group: Arc<WaitGroup>, errors: ErrGroup<u8>) {
    go!(|| other.send(0)); // error: closure may outlive
    go!([ch] || ch.send(1)); // error: dropped while borrowed
    go!([out = ch] || out.send(2)); // error: dropped while borrowed
    group.go(capture!([ch] || ch.send(3))); // error: dropped while borrowed
    errors.go(capture!([ch] || Ok(ch.send(4)))); // error: dropped while borrowed
    time::after_func(Duration::ZERO, capture!([ch] || ch.send(5))); // error: dropped while borrowed
    Context::background().after_func(capture!([ch] || ch.send(6))); // error: dropped while borrowed
}

fn typed(text: String) {
    go!(|| -> usize { text.len() }); // error: closure may outlive
}

fn main() {}
