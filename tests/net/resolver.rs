//! Look-ups of names, against a mock of the C resolver. Each test has a process to itself.

use std::ffi::{CStr, c_char, c_int};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Condvar, Mutex};

use gopark::context::Context;
use gopark::net::{TcpStream, lookup_host};
use gopark::{JoinHandle, go};
use gopark_testkit::{isolated, runtime, thread_count, wait_parked, wait_until};
use libc::addrinfo;

use crate::support::*;

const MAX_THREADS: usize = 64;

struct Mock {
    asked: Vec<String>,
    answers: bool,
}

static MOCK: Mutex<Mock> = Mutex::new(Mock {
    asked: Vec::new(),
    answers: false,
});
static ANSWERING: Condvar = Condvar::new();

/// Takes the C library's place in this binary. A name under `.test` hangs until [`answer`]. Then
/// `missing.test` fails, and the others stand for 127.0.0.1.
#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo(
    mut name: *const c_char,
    service: *const c_char,
    hints: *const addrinfo,
    found: *mut *mut addrinfo,
) -> c_int {
    // SAFETY: std always passes a name.
    let text = unsafe { CStr::from_ptr(name) }.to_string_lossy();
    if text.ends_with(".test") {
        let mut mock = MOCK.lock().unwrap();
        mock.asked.push(text.to_string());
        drop(ANSWERING.wait_while(mock, |mock| !mock.answers));
        if text == "missing.test" {
            return libc::EAI_NONAME;
        }
        name = c"127.0.0.1".as_ptr();
    }
    // SAFETY: the arguments are the caller's, or another name.
    unsafe { real_getaddrinfo(name, service, hints, found) }
}

#[cfg(not(target_feature = "crt-static"))]
unsafe fn real_getaddrinfo(
    name: *const c_char,
    service: *const c_char,
    hints: *const addrinfo,
    found: *mut *mut addrinfo,
) -> c_int {
    type Real = unsafe extern "C" fn(
        *const c_char,
        *const c_char,
        *const addrinfo,
        *mut *mut addrinfo,
    ) -> c_int;
    // SAFETY: the C library's function has this signature, and gets valid arguments.
    unsafe {
        let real: Real = std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"getaddrinfo".as_ptr()));
        real(name, service, hints, found)
    }
}

/// The mock leaves a static program no other `getaddrinfo`, so this asks the C library's resolver
/// through its older function, for one IPv4 address.
#[cfg(target_feature = "crt-static")]
unsafe fn real_getaddrinfo(
    name: *const c_char,
    _service: *const c_char,
    _hints: *const addrinfo,
    found: *mut *mut addrinfo,
) -> c_int {
    use libc::{hostent, sockaddr_in};

    unsafe extern "C" {
        fn gethostbyname_r(
            name: *const c_char,
            host: *mut hostent,
            buffer: *mut c_char,
            length: usize,
            result: *mut *mut hostent,
            error: *mut c_int,
        ) -> c_int;
    }

    #[repr(C)]
    struct Answer(addrinfo, sockaddr_in);

    #[unsafe(no_mangle)]
    unsafe extern "C" fn freeaddrinfo(answer: *mut addrinfo) {
        // SAFETY: every answer in this program is the box below.
        drop(unsafe { Box::from_raw(answer.cast::<Answer>()) });
    }

    // SAFETY: all zeros is valid for these C types, and a host that was found has an address.
    unsafe {
        let (mut host, mut result, mut error) = std::mem::zeroed();
        let mut buffer = [0; 1024];
        let (start, length) = (buffer.as_mut_ptr(), buffer.len());
        gethostbyname_r(name, &mut host, start, length, &mut result, &mut error);
        if result.is_null() {
            return libc::EAI_NONAME;
        }
        let answer = Box::into_raw(Box::<Answer>::new(std::mem::zeroed()));
        let Answer(info, address) = &mut *answer;
        address.sin_family = libc::AF_INET as _;
        address.sin_addr = (*host.h_addr_list).cast::<libc::in_addr>().read_unaligned();
        info.ai_family = libc::AF_INET;
        info.ai_addr = std::ptr::from_mut(address).cast();
        info.ai_addrlen = size_of::<sockaddr_in>() as _;
        *found = answer.cast();
    }
    0
}

fn answer() {
    MOCK.lock().unwrap().answers = true;
    ANSWERING.notify_all();
}

fn asked() -> usize {
    MOCK.lock().unwrap().asked.len()
}

fn on_own_runtime(procs: usize, test: fn()) {
    isolated(|| runtime(procs).run(test));
}

fn dial(ctx: &Context, address: String) -> JoinHandle<io::Result<TcpStream>> {
    go!([ctx] move || TcpStream::connect_context(&ctx, address))
}

#[test]
fn dials_that_time_out_on_one_name_leave_one_look_up_behind() {
    on_own_runtime(2, || {
        let (first, _) = Context::background().with_cancel();
        let _waiting = dial(&first, "hung.test:1".into());
        wait_until(|| asked() == 1);
        let (ctx, _) = Context::background().with_timeout(5 * BRIEF);
        let dials = (1..=500).map(|port| dial(&ctx, format!("hung.test:{port}")));
        for dial in Vec::from_iter(dials) {
            assert_eq!(kind(dial.join().unwrap()), ErrorKind::TimedOut);
        }
        assert_eq!(asked(), 1);
    });
}

#[test]
fn a_shared_answer_has_each_callers_port_and_is_not_kept() {
    on_own_runtime(8, || {
        let (ctx, cancel) = Context::background().with_cancel();
        let quitter = dial(&ctx, "shared.test:1".into());
        wait_until(|| asked() == 1);
        let found = [2, 3].map(|port| go!(move || lookup_host(("shared.test", port))));
        let missing = [(); 2].map(|()| go!(|| lookup_host("missing.test:4")));
        wait_parked(5);
        cancel.cancel();
        quitter.join().unwrap().unwrap_err();
        answer();
        for (port, found) in (2..).zip(found) {
            let expected = SocketAddr::from(([127, 0, 0, 1], port));
            assert_eq!(found.join().unwrap().unwrap(), [expected]);
        }
        for missing in missing {
            let error = missing.join().unwrap().unwrap_err().to_string();
            assert!(error.contains("failed to lookup"), "{error}");
        }
        assert_eq!(asked(), 2);
        lookup_host("shared.test:2").unwrap();
        assert_eq!(asked(), 3);
    });
}

#[test]
fn many_names_queue_for_a_capped_number_of_threads() {
    on_own_runtime(1, || {
        let others = || thread_count() - gopark::Handle::current().stats().threads;
        let before = others();
        let (ctx, cancel) = Context::background().with_cancel();
        let wanted = (0..2 * MAX_THREADS).map(|n| go!(move || lookup_host(format!("{n}.test:1"))));
        let wanted = Vec::from_iter(wanted);
        wait_until(|| asked() >= MAX_THREADS);
        let unwanted = Vec::from_iter((0..300).map(|n| dial(&ctx, format!("no{n}.test:1"))));
        wait_parked(wanted.len() + unwanted.len());
        assert_eq!(asked(), MAX_THREADS);
        cancel.cancel();
        for dial in unwanted {
            dial.join().unwrap().unwrap_err();
        }
        answer();
        for lookup in wanted {
            lookup.join().unwrap().unwrap();
        }
        wait_until(|| others() <= before);
        assert_eq!(asked(), 2 * MAX_THREADS, "nobody waited for the others");
    });
}
