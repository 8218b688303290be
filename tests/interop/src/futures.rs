//! Goroutines wait for tokio's futures, and tokio's tasks for goroutines.

use std::io;
use std::time::{Duration, Instant};

use gopark::signal::{self, Signal};
use gopark::{Chan, block_on, go, scope};
use gopark_testkit::{isolated, on_procs, run, runtime, wait_parked, watchdog};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

const BRIEF: Duration = Duration::from_millis(10);

pub(crate) fn tokio() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap()
}

#[test]
fn goroutines_wait_for_tokio_tasks_and_timers() {
    on_procs(|| {
        let tokio = tokio();
        scope(|s| {
            for n in 0..200 {
                let task = tokio.spawn(async move {
                    tokio::time::sleep(BRIEF).await;
                    n * n
                });
                s.spawn(move || assert_eq!(block_on(task).unwrap(), n * n));
            }
        });
        let start = Instant::now();
        // The guard is thread-local state, so it ends before the goroutine parks.
        let sleep = {
            let _context = tokio.enter();
            tokio::time::sleep(BRIEF)
        };
        block_on(sleep);
        assert!(start.elapsed() >= BRIEF);
    });
}

#[test]
fn block_on_parks_the_goroutine_and_not_its_thread() {
    gopark_testkit::run_serial(|| {
        let (sender, receiver) = oneshot::channel();
        let waiter = go!(move || block_on(receiver).unwrap());
        wait_parked(1);
        sender.send(7).unwrap();
        assert_eq!(waiter.join().unwrap(), 7);
    });
}

#[test]
fn tokio_s_channels_carry_a_long_conversation_both_ways() {
    on_procs(|| {
        let tokio = tokio();
        let ((ask, mut asked), (answer, mut answered)) = (mpsc::channel(1), mpsc::channel(1));
        tokio.spawn(async move {
            while let Some(n) = asked.recv().await {
                answer.send(n + 1).await.unwrap();
            }
        });
        for n in 0..2000 {
            block_on(ask.send(n)).unwrap();
            assert_eq!(block_on(answered.recv()), Some(n + 1));
        }
    });
}

#[test]
fn tokio_tasks_await_goroutines() {
    watchdog(|| {
        let (gopark, tokio) = (runtime(2), tokio());
        let spawn = |n: u64| {
            let goroutine = gopark.handle().spawn(move || {
                gopark::time::sleep(Duration::from_micros(n));
                n
            });
            tokio.spawn(goroutine)
        };
        for (n, task) in (0..).zip((0..500).map(spawn).collect::<Vec<_>>()) {
            assert_eq!(tokio.block_on(task).unwrap().unwrap(), n);
        }
    });
}

#[test]
fn a_handle_outlives_a_timeout_moves_to_another_task_and_yields_the_panic() {
    watchdog(|| {
        let (gopark, tokio, gate) = (runtime(1), tokio(), Chan::<()>::new(0));
        let opened = gate.clone();
        let mut goroutine = gopark.handle().spawn(move || {
            opened.recv();
            std::panic::resume_unwind(Box::new(7))
        });
        assert!(
            tokio
                .block_on(async { timeout(BRIEF, &mut goroutine).await })
                .is_err()
        );
        let task = tokio.spawn(goroutine);
        gate.close();
        let result: std::thread::Result<()> = tokio.block_on(task).unwrap();
        assert_eq!(result.unwrap_err().downcast_ref(), Some(&7));
    });
}

#[test]
fn a_tokio_client_talks_to_a_goroutine_s_socket() {
    run(1, || {
        let (tokio, listener) = (
            tokio(),
            gopark::net::TcpListener::bind("127.0.0.1:0").unwrap(),
        );
        let address = listener.local_addr().unwrap();
        go!(move || {
            let stream = listener.accept().unwrap().0;
            io::copy(&mut &stream, &mut &stream).unwrap()
        });
        let mut stream = block_on(tokio.spawn(tokio::net::TcpStream::connect(address)))
            .unwrap()
            .unwrap();
        for n in 0..100 {
            block_on(stream.write_u32(n)).unwrap();
            assert_eq!(block_on(stream.read_u32()).unwrap(), n);
        }
    });
}

#[test]
fn tokio_and_gopark_share_a_signal_whichever_subscribes_first() {
    use tokio::signal::unix::{SignalKind, signal as listen};
    isolated(|| {
        let (tokio, chan) = (tokio(), Chan::new(1));
        let _context = tokio.enter();
        let first = listen(SignalKind::user_defined1()).unwrap();
        let ours = signal::notify(&chan, &[Signal::USR1, Signal::USR2]).unwrap();
        let second = listen(SignalKind::user_defined2()).unwrap();
        ours.stop();
        signal::notify(&chan, &[Signal::USR1, Signal::USR2]).unwrap();
        for (signal, mut theirs) in [(Signal::USR1, first), (Signal::USR2, second)] {
            let script = format!("kill -{} {}", signal.as_raw(), std::process::id());
            std::process::Command::new("sh")
                .args(["-c", &script])
                .status()
                .unwrap();
            assert_eq!(
                (chan.recv(), block_on(theirs.recv())),
                (Some(signal), Some(()))
            );
        }
    });
}
