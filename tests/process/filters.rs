//! System-call filters.

use std::io::Read;
use std::os::unix::process::ExitStatusExt;

use gopark::net::UnixStream;
use gopark::{Runtime, go, synctest};
use gopark_testkit::{in_child, in_child_with, isolated, runtime};

use crate::support::{KILL, assert_mentions, fail_with, filter, refusal};

fn spawn_and_join() {
    assert_eq!(go!(|| 1).join().unwrap(), 1);
}

#[test]
fn with_mprotect_guards_process_madvise_is_never_called() {
    in_child_with(&[("GOPARK_STACK_GUARD", "mprotect")], || {
        runtime(1).run(spawn_and_join);
        filter(&[libc::SYS_process_madvise], KILL);
        runtime(2).run(spawn_and_join);
        synctest::run(spawn_and_join);
    })
    .assert_success();
}

#[test]
fn a_process_that_starts_under_a_filter_never_calls_process_madvise() {
    in_child_with(&[("GOPARK_STACK_GUARD", "auto")], || {
        filter(&[libc::SYS_process_madvise], KILL);
        runtime(2).run(spawn_and_join);
    })
    .assert_success();
}

#[test]
fn calls_that_only_help_may_be_refused() {
    isolated(|| {
        let optional = [
            libc::SYS_madvise,
            libc::SYS_process_madvise,
            libc::SYS_prctl,
            libc::SYS_sched_getaffinity,
            libc::SYS_sched_yield,
        ];
        filter(&optional, fail_with(libc::EPERM));
        runtime(2).run(spawn_and_join);
    });
}

#[test]
fn a_refused_call_that_the_runtime_needs_fails_the_build() {
    let needs: [(&[_], _); 2] = [
        (&[libc::SYS_clone, libc::SYS_clone3], "thread"),
        (&[libc::SYS_epoll_create1], "poller"),
    ];
    for (calls, what) in needs {
        isolated(|| {
            filter(calls, fail_with(libc::EPERM));
            assert_mentions(&refusal(Runtime::builder()), &[what, "not permitted"]);
        });
    }
}

#[test]
fn a_refused_wait_for_descriptors_aborts_naming_the_call() {
    #[cfg(target_arch = "x86_64")]
    const EPOLL_WAIT: libc::c_long = libc::SYS_epoll_wait;
    #[cfg(not(target_arch = "x86_64"))]
    const EPOLL_WAIT: libc::c_long = libc::SYS_epoll_pwait;
    const SELECT: &[libc::c_long] = &[
        libc::SYS_pselect6,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_select,
    ];
    let wait = match cfg!(gopark_portable) {
        true => (SELECT, "select"),
        false => (&[libc::SYS_ppoll][..], "ppoll"),
    };
    let outcomes = [wait, (&[EPOLL_WAIT], "epoll_wait")].map(|(calls, name)| {
        let outcome = in_child(|| {
            filter(calls, fail_with(libc::EPERM));
            runtime(1).run(|| {
                let (mut near, _far) = UnixStream::pair().unwrap();
                near.read_exact(&mut [0]).unwrap();
            });
        });
        (outcome, name)
    });
    for (outcome, name) in outcomes {
        assert_eq!(outcome.status.signal(), Some(libc::SIGABRT), "{outcome:?}");
        assert_mentions(&outcome.stderr, &[name, "not permitted", "filter"]);
    }
}
