use gopark::{Chan, Runtime, Select, go, scope};

fn a_goroutine_borrows(local: u8) {
    go!(|| local + 1); // error: closure may outlive
}

fn main_borrows(runtime: Runtime, local: u8) {
    runtime.run(|| local + 1); // error: closure may outlive
}

fn a_member_borrows_from_inside_the_scope() {
    scope(|s| {
        let inner = 1;
        s.spawn(|| inner + 1); // error: closure may outlive
    });
}

fn a_handle_leaves_the_scope() {
    scope(|s| s.spawn(|| ())); // error: lifetime may not live long enough
}

fn a_channel_shortens_its_values<'a>(long: Chan<&'static u8>) -> Chan<&'a u8> {
    long // error: lifetime may not live long enough
}

fn a_slot_goes_before_its_select(channel: Chan<u8>) {
    let mut select = Select::new();
    {
        let mut slot = None;
        select.recv(&channel, &mut slot); // error: does not live long enough
    }
    select.wait();
}

fn main() {}
