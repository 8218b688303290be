//! The poll-based traits of the streams, under `block_on` and on tokio.

use std::future::poll_fn;
use std::io::{self, ErrorKind, Read, Write};
use std::pin::{Pin, pin};
use std::task::{Context, Waker};
use std::thread;
use std::time::{Duration, Instant};

use gopark::net::{self, Compat, Pollable, TcpListener, TcpStream, UnixStream};
use gopark::{block_on, go, synctest, time};
use gopark_testkit::{isolated, on_procs, run, thread_count, wait_parked, wait_until, watchdog};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::futures::tokio;

fn tcp_pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (client, listener.accept().unwrap().0)
}

fn on_wake(f: impl Fn() + Send + Sync + 'static) -> Waker {
    struct OnWake<F>(F);
    impl<F: Fn()> std::task::Wake for OnWake<F> {
        fn wake(self: std::sync::Arc<Self>) {
            self.0();
        }
    }
    std::sync::Arc::new(OnWake(f)).into()
}

/// The stream, once a read has left `waker` with it.
fn pending_read<S: AsyncRead + Unpin>(mut stream: S, waker: &Waker) -> S {
    let poll = pin!(stream.read_u8()).poll(&mut Context::from_waker(waker));
    assert!(poll.is_pending());
    stream
}

/// One task writes and reads at once, which hangs if either call parks. The peer echoes.
async fn exchange(stream: impl AsyncRead + AsyncWrite, len: usize) {
    let sent = (0..=250).collect::<Vec<u8>>().repeat(len / 251);
    let mut received = Vec::new();
    let (mut reader, mut writer) = tokio::io::split(stream);
    {
        let mut write = pin!(async {
            writer.write_all(&sent).await.unwrap();
            writer.flush().await.unwrap();
            writer.shutdown().await.unwrap();
        });
        let (mut read, mut is_written) = (pin!(reader.read_to_end(&mut received)), false);
        poll_fn(|cx| {
            is_written = is_written || write.as_mut().poll(cx).is_ready();
            read.as_mut().poll(cx)
        })
        .await
        .unwrap();
    }
    assert!(received == sent);
}

/// Starts a goroutine that echoes on the second stream, and returns the first.
fn echoed<S: Send + 'static>((near, far): (S, S)) -> Compat<S>
where
    for<'a> &'a S: Read + Write,
{
    go!(move || io::copy(&mut &far, &mut &far).unwrap());
    Compat::new(near)
}

/// The Unix socket and the pipe get more than they buffer.
async fn exchange_on_each(
    (tcp, unix, pipe): (
        Compat<TcpStream>,
        Compat<UnixStream>,
        Compat<net::PipeStream>,
    ),
) {
    exchange(tcp, 1 << 20).await;
    exchange(unix, 1 << 20).await;
    exchange(pipe, 200_000).await;
}

#[test]
fn one_task_reads_and_writes_at_once_on_any_executor() {
    on_procs(|| {
        let streams = || {
            (
                echoed(tcp_pair()),
                echoed(UnixStream::pair().unwrap()),
                echoed(net::pipe()),
            )
        };
        block_on(exchange_on_each(streams()));
        block_on(tokio().spawn(exchange_on_each(streams()))).unwrap();
    });
}

#[test]
fn a_polled_pipe_works_under_every_schedule_and_on_the_virtual_clock() {
    watchdog(|| {
        synctest::explore(30, || {
            block_on(exchange(echoed(net::pipe()), 70_000));
            let (near, _far) = net::pipe();
            let deadline = time::now() + Duration::from_secs(3600);
            near.set_deadline(Some(deadline)).unwrap();
            let error = block_on(Compat::new(near).read_u8()).unwrap_err();
            assert_eq!((error.kind(), time::now()), (ErrorKind::TimedOut, deadline));
        });
    });
}

#[test]
fn a_deadline_ends_a_pending_read_and_the_stream_goes_on() {
    fn test() {
        let (near, mut far) = tcp_pair();
        let mut near = Compat::new(near);
        let deadline = Instant::now() + Duration::from_millis(5);
        near.get_ref().set_read_deadline(Some(deadline)).unwrap();
        assert_eq!(
            block_on(near.read_u8()).unwrap_err().kind(),
            ErrorKind::TimedOut
        );
        assert!(Instant::now() >= deadline);
        near.get_ref().set_read_deadline(None).unwrap();
        far.write_all(&[1, 2]).unwrap();
        assert_eq!(block_on(near.read_u8()).unwrap(), 1);
        drop(far);
        assert_eq!(io::read_to_string(near.into_inner()).unwrap(), "\u{2}");
    }
    on_procs(test);
    watchdog(test);
}

#[test]
fn close_ends_a_pending_read() {
    on_procs(|| {
        let (near, _far) = tcp_pair();
        let handle = near.try_clone().unwrap();
        let reader = go!(move || block_on(Compat::new(near).read_u8()));
        wait_parked(1);
        handle.close().unwrap();
        assert!(net::is_closed(&reader.join().unwrap().unwrap_err()));
    });
}

#[test]
fn a_polled_write_waits_for_a_goroutine_s_write_to_end() {
    on_procs(|| {
        let (near, mut far) = UnixStream::pair().unwrap();
        let mut blocking = near.try_clone().unwrap();
        go!(move || blocking.write_all(&vec![1; 1 << 20]).unwrap());
        far.read_exact(&mut [0]).unwrap();
        go!(move || block_on(Compat::new(near).write_u8(2)).unwrap());
        let mut rest = Vec::new();
        far.read_to_end(&mut rest).unwrap();
        assert_eq!(rest.iter().position(|&byte| byte == 2), Some((1 << 20) - 1));
    });
}

#[test]
fn futures_io_s_traits_carry_bytes_through_a_kernel_s_pipe() {
    use futures_io::{AsyncRead, AsyncWrite};
    on_procs(|| {
        let (reader, writer) = io::pipe().unwrap();
        let mut reader = Compat::new(Pollable::new(reader).unwrap());
        let mut writer = Compat::new(Pollable::new(writer).unwrap());
        let reading = go!(move || {
            let mut buf = [0; 8];
            let count = block_on(poll_fn(|cx| {
                AsyncRead::poll_read(Pin::new(&mut reader), cx, &mut buf)
            }));
            buf[..count.unwrap()].to_vec()
        });
        wait_parked(1);
        let bufs = [&b""[..], b"ab", b"c"].map(io::IoSlice::new);
        let write = poll_fn(|cx| AsyncWrite::poll_write_vectored(Pin::new(&mut writer), cx, &bufs));
        assert_eq!(block_on(write).unwrap(), 3);
        assert_eq!(reading.join().unwrap(), b"abc");
    });
}

#[test]
fn the_wakers_of_abandoned_reads_do_not_pile_up() {
    struct Ignore;
    impl std::task::Wake for Ignore {
        fn wake(self: std::sync::Arc<Self>) {}
    }
    run(1, || {
        let (near, _far) = tcp_pair();
        let mut near = Compat::new(near);
        let wakers = Vec::from_iter((0..1000).map(|_| std::sync::Arc::new(Ignore)));
        for waker in &wakers {
            let waker = Waker::from(waker.clone());
            assert!(
                pin!(near.read_u8())
                    .poll(&mut Context::from_waker(&waker))
                    .is_pending()
            );
        }
        assert!(
            wakers
                .iter()
                .filter(|waker| std::sync::Arc::strong_count(waker) > 1)
                .count()
                < 20
        );
    });
}

/// A combinator such as `FuturesUnordered` polls only the futures that have been woken.
#[test]
fn a_pending_read_is_woken_when_the_runtime_that_polled_it_ends() {
    watchdog(|| {
        let (near, mut far) = tcp_pair();
        let woken = gopark::Chan::new(1);
        let sender = woken.clone();
        let waker = on_wake(move || sender.send(()));
        let mut near = run(1, move || pending_read(Compat::new(near), &waker));
        far.write_all(&[7]).unwrap();
        woken.recv();
        assert_eq!(block_on(near.read_u8()).unwrap(), 7);
    });
}

#[test]
fn a_waker_that_parks_in_close_does_not_give_its_caller_s_thread_away() {
    run(1, || {
        let ((near, far), threads) = (net::pipe(), gopark::Chan::new(1));
        let report = threads.clone();
        let waker = on_wake(move || report.send(go!(|| thread::current().id()).join().unwrap()));
        let _near = pending_read(Compat::new(near), &waker);
        let ours = go!(move || (thread::current().id(), far.close()).0);
        assert_ne!(threads.recv(), ours.join().ok());
    });
}

#[test]
fn a_goroutine_that_awaits_a_socket_is_not_deadlocked() {
    isolated(|| {
        let mut child = std::process::Command::new("sh")
            .args(["-c", "sleep 0.2; printf x"])
            .stdout(std::process::Stdio::piped())
            .spawn()
            .unwrap();
        let mut output = Compat::new(Pollable::new(child.stdout.take().unwrap()).unwrap());
        let byte = gopark_testkit::runtime(1).run(move || block_on(output.read_u8()));
        assert_eq!(byte.unwrap(), b'x');
        child.wait().unwrap();
    });
}

#[test]
fn the_thread_that_polls_for_other_executors_ends_with_the_last_stream() {
    isolated(|| {
        let before = thread_count();
        for _ in 0..2 {
            let (near, mut far) = tcp_pair();
            let reader = thread::spawn(move || block_on(Compat::new(near).read_u8()));
            wait_until(|| thread_count() == before + 2);
            far.write_all(&[7]).unwrap();
            assert_eq!(reader.join().unwrap().unwrap(), 7);
            wait_until(|| thread_count() == before);
        }
    });
}
