//! `/metrics`. `.ci/pprof` gives it to Prometheus's own parser.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use gopark::debug::Server;
use gopark::{Chan, Handle, go, num_goroutines, yield_now};
use gopark_testkit::{run, run_serial, wait_parked, wait_until};

use crate::support::{get_text, serve};

const LATENCY: &str = "gopark_sched_latency_seconds";

fn metrics(address: SocketAddr) -> HashMap<String, f64> {
    let text = get_text(address, "/metrics");
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    let samples = samples.map(|line| line.split_once(' ').unwrap());
    samples
        .map(|(name, value)| (name.into(), value.parse().unwrap()))
        .collect()
}

#[test]
fn the_counters_are_those_of_stats() {
    run(3, || {
        let (server, orders) = (serve(), Chan::<()>::new(0));
        go!(|| ()).join().unwrap();
        (0..4).for_each(|_| drop(go!([orders] move || orders.recv())));
        wait_parked(4);
        let (metrics, stats) = (metrics(server.local_addr()), Handle::current().stats());
        assert_eq!(metrics["gopark_procs"], 3.0);
        assert_eq!(metrics["gopark_goroutines"], 5.0);
        assert_eq!(metrics["gopark_spawned_total"], 6.0);
        assert_eq!(metrics[r#"gopark_local_queue_length{proc="2"}"#], 0.0);
        assert!((6.0..=stats.switches as f64).contains(&metrics["gopark_switches_total"]));
        assert!(metrics["gopark_uptime_seconds"] <= stats.uptime.as_secs_f64());
        orders.close();
    });
}

/// Has `queue` make 2,000 goroutines runnable, and keeps the only P from them for over 10 ms.
fn assert_sampled(queue: fn(&Chan<()>) -> Server) {
    run_serial(move || {
        let orders = Chan::new(0);
        let server = queue(&orders);
        std::thread::sleep(Duration::from_millis(11));
        wait_until(|| num_goroutines() == 1);
        let metrics = metrics(server.local_addr());
        let count = metrics[&format!("{LATENCY}_count")];
        assert_eq!(metrics[&format!(r#"{LATENCY}_bucket{{le="+Inf"}}"#)], count);
        let slow = count - metrics[&format!(r#"{LATENCY}_bucket{{le="0.01"}}"#)];
        // One in 8, within eight standard deviations.
        assert!((130.0..370.0).contains(&slow), "{metrics:#?}");
        assert!(metrics[&format!("{LATENCY}_sum")] > 0.01 * slow);
    });
}

#[test]
fn latency_is_sampled_after_a_spawn() {
    assert_sampled(|_| {
        let server = serve();
        (0..2000).for_each(|_| drop(go!(|| ())));
        server
    });
}

#[test]
fn latency_is_sampled_after_a_wake() {
    assert_sampled(|orders| {
        let first = serve();
        (0..2000).for_each(|_| drop(go!([orders] move || orders.recv())));
        wait_parked(2000);
        // A new server has none of the samples of their spawning.
        drop(first);
        let server = serve();
        orders.close();
        server
    });
}

#[test]
fn latency_is_sampled_after_a_yield() {
    run_serial(|| {
        let server = serve();
        (0..2000).for_each(|_| yield_now());
        let count = metrics(server.local_addr())[&format!("{LATENCY}_count")];
        assert!((130.0..370.0).contains(&count), "{count}");
    });
}
