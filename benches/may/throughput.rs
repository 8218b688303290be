//! Rows that time the scheduler, channels, locks, timers and sockets.

use crate::sum_of;
use gopark_benches::{Job, Report, Stopwatch};
use may::{
    coroutine::{sleep, yield_now},
    go,
    net::{TcpListener, TcpStream},
    sync::{Condvar, Mutex, RwLock, WaitGroup, mpsc},
};
use std::{
    io::{Read, Write},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

pub fn spawn(job: Job) -> Report {
    // may maps a stack for each coroutine as it is spawned, and a million exceed the kernel's limit.
    let tasks = job.size.tasks.min(1_000);
    let waves = job.size.ops / tasks;
    let counter = Arc::new(AtomicU64::new(0));
    let start = Stopwatch::start();
    for _ in 0..waves {
        let group = WaitGroup::new();
        for _ in 0..tasks {
            let (counter, member) = (counter.clone(), group.clone());
            go!(move || {
                counter.fetch_add(1, SeqCst);
                drop(member);
            });
        }
        group.wait();
    }
    assert_eq!(counter.load(SeqCst), tasks * waves);
    Report::per_op(start, tasks * waves)
}

pub fn yields(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let total = sum_of(tasks, move |_| {
        let mut resumed = 0;
        for _ in 0..each {
            yield_now();
            resumed += 1;
        }
        resumed
    });
    assert_eq!(total, tasks * each);
    Report::per_op(start, tasks * each)
}

pub fn pingpong(job: Job) -> Report {
    let trips = job.size.ops;
    let (ping, pinged) = mpsc::channel();
    let (pong, ponged) = mpsc::channel();
    let start = Stopwatch::start();
    go!(move || {
        for ball in pinged {
            pong.send(ball + 1).unwrap();
        }
    });
    let mut ball = 0;
    for _ in 0..trips {
        ping.send(ball).unwrap();
        ball = ponged.recv().unwrap();
    }
    assert_eq!(ball, trips);
    Report::per_op(start, trips)
}

pub fn mutex(job: Job) -> Report {
    let (tasks, each) = job.split();
    let counter = Arc::new(Mutex::new(0));
    let shared = counter.clone();
    let start = Stopwatch::start();
    sum_of(tasks, move |_| {
        for _ in 0..each {
            *shared.lock().unwrap() += 1;
        }
        0
    });
    assert_eq!(*counter.lock().unwrap(), tasks * each);
    Report::per_op(start, tasks * each)
}

pub fn mutex_park(job: Job) -> Report {
    let (tasks, each) = job.split();
    let counter = Arc::new(Mutex::new(0));
    let shared = counter.clone();
    let start = Stopwatch::start();
    sum_of(tasks, move |_| {
        for _ in 0..each {
            let mut guard = shared.lock().unwrap();
            let seen = *guard;
            yield_now();
            *guard = seen + 1;
        }
        0
    });
    assert_eq!(*counter.lock().unwrap(), tasks * each);
    Report::per_op(start, tasks * each)
}

pub fn rwmutex(job: Job) -> Report {
    let (tasks, each) = job.split();
    let pair = Arc::new(RwLock::new((0, 0)));
    let shared = pair.clone();
    let start = Stopwatch::start();
    let writes = sum_of(tasks, move |_| {
        let mut writes = 0;
        for i in 0..each {
            if i % 7 < 2 {
                let mut pair = shared.write().unwrap();
                pair.0 += 1;
                pair.1 += 1;
                writes += 1;
            } else {
                let pair = shared.read().unwrap();
                assert_eq!(pair.0, pair.1);
            }
        }
        writes
    });
    assert_eq!(*pair.read().unwrap(), (writes, writes));
    Report::per_op(start, tasks * each)
}

pub fn cond(job: Job) -> Report {
    let (players, each) = job.split();
    let game = Arc::new((Mutex::new(0), Condvar::new()));
    let shared = game.clone();
    let start = Stopwatch::start();
    sum_of(players, move |player| {
        let (turn, changed) = &*shared;
        for _ in 0..each {
            let mut turn = turn.lock().unwrap();
            while *turn % 2 != player {
                turn = changed.wait(turn).unwrap();
            }
            *turn += 1;
            changed.notify_one();
        }
        0
    });
    assert_eq!(*game.0.lock().unwrap(), players * each);
    Report::per_op(start, players * each)
}

pub fn timers(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let on_time = sum_of(tasks, move |_| {
        let began = Instant::now();
        for _ in 0..each {
            sleep(Duration::from_millis(1));
        }
        u64::from(began.elapsed() >= Duration::from_millis(each))
    });
    assert_eq!(on_time, tasks);
    Report::per_op(start, tasks * each)
}

pub fn echo(job: Job, pause: Option<Duration>) -> Report {
    let (connections, each) = job.split();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut clients = Vec::new();
    for _ in 0..connections {
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut server, _) = listener.accept().unwrap();
        client.set_nodelay(true).unwrap();
        server.set_nodelay(true).unwrap();
        clients.push(client);
        go!(move || {
            let mut message = [0; 64];
            while server.read_exact(&mut message).is_ok() {
                server.write_all(&message).unwrap();
            }
        });
    }
    let start = Stopwatch::start();
    let talk = |mut client: TcpStream| {
        go!(move || {
            let (mut reply, mut echoed) = ([0; 64], 0);
            for trip in 0..each {
                let message = [trip as u8; 64];
                client.write_all(&message).unwrap();
                client.read_exact(&mut reply).unwrap();
                echoed += u64::from(reply == message);
                pause.into_iter().for_each(sleep);
            }
            echoed
        })
    };
    let handles: Vec<_> = clients.into_iter().map(talk).collect();
    let echoed: u64 = handles
        .into_iter()
        .map(|handle| handle.join().unwrap())
        .sum();
    assert_eq!(echoed, connections * each);
    Report::per_op(start, connections * each)
}
