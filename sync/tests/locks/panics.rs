//! A group catches its members' panics, and must not hide them from `run` by that.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use gopark::sync::{ErrGroup, WaitGroup};
use gopark::{Chan, defer};
use gopark_testkit::{panic_message, payload_text, run};

fn fail_slowly(unwinding: Chan<()>) {
    defer!(unwinding.close(); thread::sleep(Duration::from_millis(30)));
    panic!("member");
}

#[test]
fn a_member_that_is_unwinding_when_main_ends_fails_the_run() {
    let starts: [fn(Chan<()>); 2] = [
        |unwinding| Arc::new(WaitGroup::new()).go(|| fail_slowly(unwinding)),
        |unwinding| ErrGroup::<()>::new().go(|| (fail_slowly(unwinding), Ok(())).1),
    ];
    for (start, procs) in starts.into_iter().flat_map(|s| [(s, 1), (s, 2), (s, 8)]) {
        let main = move || {
            let unwinding = Chan::new(0);
            start(unwinding.clone());
            unwinding.recv();
        };
        assert_eq!(panic_message(|| run(procs, main)), "member");
    }
}

#[test]
fn an_err_group_that_outlives_the_run_keeps_its_panic() {
    let group = run(2, || {
        let (group, unwinding) = (ErrGroup::<()>::new(), Chan::new(0));
        let signal = unwinding.clone();
        group.go(|| (fail_slowly(signal), Ok(())).1);
        unwinding.recv();
        group
    });
    let payload = group.wait_catching_panic().unwrap_err();
    assert_eq!(payload_text(payload), "member");
}
