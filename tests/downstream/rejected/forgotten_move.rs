use gopark::{Chan, capture, go, time};

fn forgetful(ch: Chan<u8>, other: Chan<u8>, delay: std::time::Duration) {
    go!([ch] || ch.send(1)); // error: closure may outlive
    go!([out = ch] || out.send(2)); // error: closure may outlive
    time::after_func(delay, capture!([ch] || ch.send(3))); // error: closure may outlive
    go!(|| other.send(4)); // error: closure may outlive
}

fn main() {}
