//! Rows that time the scheduler, channels and timers.

use crate::sum_of;
use gopark::{Chan, go, select, sync::WaitGroup, time::sleep, yield_now};
use gopark_benches::{Job, Report, Stopwatch, sum_below};
use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

pub fn spawn(job: Job) -> Report {
    let (tasks, waves) = job.split();
    let (counter, group) = (Arc::new(AtomicU64::new(0)), Arc::new(WaitGroup::new()));
    let start = Stopwatch::start();
    for _ in 0..waves {
        for _ in 0..tasks {
            group.add(1);
            go!([counter, group] move || {
                counter.fetch_add(1, SeqCst);
                group.done();
            });
        }
        group.wait();
    }
    assert_eq!(counter.load(SeqCst), tasks * waves);
    Report::per_op(start, tasks * waves)
}

pub fn skynet(job: Job) -> Report {
    fn node(parent: Chan<u64>, first: u64, leaves: u64) {
        if leaves == 1 {
            return parent.send(first);
        }
        let children = Chan::new(10);
        for child in 0..10 {
            go!(node(
                children.clone(),
                first + child * (leaves / 10),
                leaves / 10
            ));
        }
        parent.send((0..10).map(|_| children.recv().unwrap()).sum());
    }

    let (leaves, trees) = job.split();
    let start = Stopwatch::start();
    for _ in 0..trees {
        let root = Chan::new(1);
        go!(node(root.clone(), 0, leaves));
        assert_eq!(root.recv(), Some(sum_below(leaves)));
    }
    Report::per_op(start, trees * ((leaves * 10 - 1) / 9))
}

pub fn yields(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let total = sum_of(tasks, |_| {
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
    let (ping, pong) = (Chan::<u64>::new(0), Chan::new(0));
    let start = Stopwatch::start();
    go!([ping, pong] move || {
        for ball in ping {
            pong.send(ball + 1);
        }
    });
    let mut ball = 0;
    for _ in 0..trips {
        ping.send(ball);
        ball = pong.recv().unwrap();
    }
    ping.close();
    assert_eq!(ball, trips);
    Report::per_op(start, trips)
}

pub fn mpmc(job: Job) -> Report {
    let (tasks, each) = job.split();
    let values = Chan::new(128);
    let start = Stopwatch::start();
    go!([values] move || {
        sum_of(tasks, |_| {
            (0..each).for_each(|value| values.send(value));
            0
        });
        values.close();
    });
    let total = sum_of(tasks, |_| (&values).into_iter().sum());
    assert_eq!(total, tasks * sum_below(each));
    Report::per_op(start, tasks * each)
}

pub fn select(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let [a, b, c, d] = [(); 4].map(|()| {
        let values = Chan::new(16);
        go!([values] move || (0..each).for_each(|value| values.send(value)));
        values
    });
    let mut sum = 0;
    for _ in 0..tasks * each {
        select! {
            recv(a) -> value => sum += value.unwrap(),
            recv(b) -> value => sum += value.unwrap(),
            recv(c) -> value => sum += value.unwrap(),
            recv(d) -> value => sum += value.unwrap(),
        }
    }
    assert_eq!(sum, tasks * sum_below(each));
    Report::per_op(start, tasks * each)
}

pub fn timers(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let on_time = sum_of(tasks, |_| {
        let began = Instant::now();
        for _ in 0..each {
            sleep(Duration::from_millis(1));
        }
        u64::from(began.elapsed() >= Duration::from_millis(each))
    });
    assert_eq!(on_time, tasks);
    Report::per_op(start, tasks * each)
}
