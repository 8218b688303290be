//! Starting and stopping.

use std::io::{ErrorKind, Read};
use std::net::{TcpListener, TcpStream};
use std::panic::{RefUnwindSafe, UnwindSafe};

use gopark::debug::{self, Server};
use gopark::{Chan, synctest};
use gopark_testkit::{
    descriptor_count, isolated, panic_message, run, runtime, thread_count, wait_until, watchdog,
};

use crate::support::{begin_get, get, get_text, serve};

const _: fn() = || {
    fn assert<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    assert::<Server>();
};

#[test]
fn it_says_why_it_cannot_start() {
    let message = |address: &str| debug::serve(address).unwrap_err().to_string();
    assert!(message("127.0.0.1:0").contains("outside a goroutine"));
    assert!(synctest::run(move || message("127.0.0.1:0")).contains("synctest"));
    run(1, move || {
        assert!(message("127.0.0.1").starts_with("cannot start the debug server: invalid"));
        let server = serve();
        let taken = debug::serve(server.local_addr()).unwrap_err();
        assert_eq!(taken.kind(), ErrorKind::AddrInUse);
        assert!(
            taken.to_string().contains(&server.local_addr().to_string()),
            "{taken}"
        );
    });
}

#[test]
fn a_server_that_outlives_its_runtime_says_so() {
    watchdog(|| {
        let runtime = runtime(1);
        let server = runtime.run(serve);
        get_text(server.local_addr(), "/metrics");
        drop(runtime);
        for path in ["/metrics", "/debug/pprof/goroutine", "/debug/trace"] {
            get(server.local_addr(), path).assert_error(503, "the runtime has shut down");
        }
    });
}

#[test]
fn dropping_it_cuts_requests_short_and_leaves_nothing() {
    isolated(|| {
        let runtime = runtime(1);
        runtime.run(|| ());
        let before = (thread_count(), descriptor_count());
        let server = runtime.run(serve);
        let address = server.local_addr();
        let clients = [
            TcpStream::connect(address).unwrap(),
            begin_get(address, "/debug/pprof/block?seconds=300"),
            begin_get(address, "/debug/trace?seconds=300"),
        ];
        // Connections are accepted in order.
        get_text(address, "/");
        drop(server);
        drop(TcpListener::bind(address).expect("the port is free"));
        for mut client in clients {
            assert!(!matches!(client.read(&mut [0]), Ok(1)));
        }
        wait_until(|| thread_count() <= before.0 && descriptor_count() == before.1);
    });
}

#[test]
fn a_deadlock_is_reported_again_once_the_server_is_gone() {
    isolated(|| {
        let message = panic_message(|| {
            runtime(1).run(|| {
                drop(serve());
                Chan::<()>::new(0).recv()
            })
        });
        assert!(message.contains("all goroutines are asleep"), "{message}");
    });
}

#[test]
fn a_forked_child_that_drops_it_does_not_stop_the_parents() {
    isolated(|| {
        let runtime = runtime(1);
        let server = runtime.run(serve);
        let mut status = -1;
        // SAFETY: the child only drops the server and exits, and the pointer is valid.
        unsafe {
            let child = libc::fork();
            if child == 0 {
                drop(server);
                libc::_exit(0);
            }
            libc::waitpid(child, &mut status, 0);
        }
        assert_eq!(status, 0);
        get_text(server.local_addr(), "/metrics");
    });
}
