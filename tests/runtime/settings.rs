//! The builder and the environment.

use std::io::ErrorKind;
use std::time::Duration;

use gopark::{Runtime, RuntimeBuilder, goroutine, num_procs};
use gopark_testkit::{build, in_child_with, panic_message};

use crate::support::assert_mentions;

fn refusal(builder: RuntimeBuilder) -> String {
    // SAFETY: nothing is run.
    let error = unsafe { builder.build() }.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    error.to_string()
}

#[test]
fn a_bad_setting_is_named_with_its_remedy() {
    let builder = Runtime::builder;
    assert_mentions(&refusal(builder().procs(0)), &["procs(0)", "from 1 to"]);
    assert_mentions(
        &refusal(builder().procs(usize::MAX)),
        &["procs(", "from 1 to"],
    );
    assert_mentions(
        &refusal(builder().stack_size(1)),
        &["stack_size(1)", "too small", "64 KiB"],
    );
    assert_mentions(
        &refusal(builder().stack_size(usize::MAX)),
        &["too large", "1 GiB"],
    );
    assert_mentions(
        &refusal(builder().procs(4).max_threads(3)),
        &["max_threads(3)", "4 Ps", "raise"],
    );
    assert_mentions(
        &refusal(builder().time_slice(Some(Duration::ZERO))),
        &["time_slice", "None"],
    );
    assert_mentions(
        &panic_message(|| goroutine::Builder::new().stack_size(0)),
        &["stack_size(0)", "too small"],
    );
}

#[test]
fn a_malformed_variable_is_named_with_its_value() {
    let bad =
        ["0", "-1", "two", "2.5", "99999999999999999999"].map(|value| ("GOPARK_PROCS", value));
    for (name, value) in bad.into_iter().chain([("GOPARK_STACK_GUARD", "none")]) {
        let check = || {
            assert_mentions(
                &refusal(Runtime::builder()),
                &[&format!("{name}={value:?}"), "set it to"],
            )
        };
        in_child_with(&[(name, value)], check).assert_success();
    }
}

#[test]
fn procs_come_from_the_builder_then_the_variable_then_the_machine() {
    let procs = |builder| build(builder).run(num_procs);
    in_child_with(&[("GOPARK_PROCS", " 5 ")], || {
        assert_eq!(
            [
                procs(Runtime::builder().procs(3)),
                procs(Runtime::builder())
            ],
            [3, 5]
        );
    })
    .assert_success();
    in_child_with(&[("GOPARK_PROCS", "")], || {
        // Under a CPU quota, std rounds down where gopark rounds up.
        let cpus = std::thread::available_parallelism().unwrap().get();
        assert!((cpus..=cpus + 1).contains(&procs(Runtime::builder())));
    })
    .assert_success();
}

#[test]
fn run_builds_a_runtime_or_names_the_bad_setting() {
    // SAFETY: no goroutine holds a thread-bound value.
    let run = || unsafe { gopark::run(gopark::num_procs) };
    let good = in_child_with(&[("GOPARK_PROCS", "3")], || assert_eq!(run(), 3));
    let bad = in_child_with(&[("GOPARK_PROCS", "many")], || _ = run());
    good.assert_success();
    assert_mentions(&bad.stderr, &["panicked", "GOPARK_PROCS=\"many\""]);
}
