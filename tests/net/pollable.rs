use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use gopark::net::{Pollable, UnixStream};
use gopark::{go, scope};
use gopark_testkit::{isolated, on_procs, panic_message, wait_parked, wait_until};

use crate::support::*;

fn pipe() -> (Pollable, Pollable) {
    let (reader, writer) = io::pipe().unwrap();
    (
        Pollable::new(reader).unwrap(),
        Pollable::new(writer).unwrap(),
    )
}

#[test]
fn a_child_s_input_and_output_flow_at_once() {
    on_procs(|| {
        let mut cat = Command::new("cat")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut input = Pollable::new(cat.stdin.take().unwrap()).unwrap();
        let mut output = Pollable::new(cat.stdout.take().unwrap()).unwrap();
        go!(move || input.write_all(&pattern(1 << 20)).unwrap());
        let mut received = Vec::new();
        output.read_to_end(&mut received).unwrap();
        assert!(received == pattern(1 << 20));
        assert!(cat.wait().unwrap().success());
    });
}

#[test]
#[cfg(target_os = "linux")]
fn an_eventfd_wakes_its_reader() {
    use std::os::fd::FromRawFd;
    on_procs(|| {
        // SAFETY: `eventfd` returns a new descriptor.
        let counter =
            Pollable::new(unsafe { File::from_raw_fd(libc::eventfd(0, libc::EFD_CLOEXEC)) })
                .unwrap();
        let mut value = [0; 8];
        scope(|s| {
            s.spawn(|| (&counter).read_exact(&mut value).unwrap());
            wait_parked(1);
            (&counter).write_all(&7u64.to_ne_bytes()).unwrap();
        });
        assert_eq!(u64::from_ne_bytes(value), 7);
    });
}

#[test]
fn a_blocked_pipe_writer_learns_that_the_reader_left() {
    on_procs(|| {
        let (reader, mut writer) = pipe();
        let blocked = go!(move || kind(writer.write_all(&vec![0; FLOOD])));
        wait_parked(1);
        drop(reader);
        assert_eq!(blocked.join().unwrap(), ErrorKind::BrokenPipe);
    });
}

#[test]
fn a_regular_file_is_simply_always_ready() {
    everywhere(|| {
        let file = Pollable::new(File::open(std::env::current_exe().unwrap()).unwrap()).unwrap();
        assert_eq!(read_byte(&file).unwrap(), 0x7f);
        assert_eq!(
            read_byte(File::from(file.into_inner().unwrap())).unwrap(),
            b'E'
        );
    });
}

#[test]
fn spurious_readiness_parks_again_and_keeps_the_deadline() {
    on_procs(|| {
        let ((reader, writer), attempts) = (pipe(), AtomicUsize::new(0));
        let never_ready = |_: std::os::fd::BorrowedFd<'_>| {
            attempts.fetch_add(1, SeqCst);
            Err::<(), _>(ErrorKind::WouldBlock.into())
        };
        scope(|s| {
            let call = s.spawn(|| (kind(reader.read_with(never_ready)), Instant::now()));
            for _ in 0..5 {
                wait_parked(1);
                let before = attempts.load(SeqCst);
                write_byte(&writer, 0);
                wait_until(|| attempts.load(SeqCst) > before);
            }
            assert!(attempts.load(SeqCst) < 20, "it waits between edges");

            let deadline = after(2 * BRIEF);
            reader.set_read_deadline(deadline).unwrap();
            // If each edge restarted the wait, this would never end.
            while !call.is_finished() {
                write_byte(&writer, 0);
                gopark::time::sleep(BRIEF / 10);
            }
            let (kind, end) = call.join().unwrap();
            assert!(kind == ErrorKind::TimedOut && Some(end) >= deadline);
        });
    });
}

#[test]
fn spurious_readiness_does_not_restart_a_timeout() {
    on_procs(|| {
        let (reader, writer) = pipe();
        reader.set_read_timeout(Some(2 * BRIEF)).unwrap();
        scope(|s| {
            let call = s.spawn(|| reader.read_with(|_| Err::<(), _>(ErrorKind::WouldBlock.into())));
            while !call.is_finished() {
                write_byte(&writer, 0);
                gopark::time::sleep(BRIEF / 10);
            }
            assert_eq!(kind(call.join().unwrap()), ErrorKind::WouldBlock);
        });
    });
}

#[test]
fn close_takes_effect_when_the_call_under_way_has_left() {
    isolated(|| {
        let (near, mut far) = UnixStream::pair().unwrap();
        let near = Pollable::new(near).unwrap();
        panic_message(|| drop(near.read_with::<()>(|_| panic!("in the closure"))));
        let write_after_close = near.write_with(|fd| {
            near.close()?;
            socket2::SockRef::from(&fd).send(b"x")
        });
        assert_eq!(write_after_close.unwrap(), 1);
        assert_eq!(read_byte(&far).unwrap(), b'x');
        assert_eq!(far.read(&mut [0]).unwrap(), 0);
        assert_closed(near.read_with(|_| Ok(())));
    });
}
