//! A runtime's counters in Prometheus's text format.

use std::fmt;

use gopark_runtime::Stats;
use gopark_runtime::plumbing::profile::Latencies;

use super::http::Response;

pub(super) fn response(stats: &Stats, latencies: &Latencies) -> Response {
    let text = fmt::from_fn(|f| {
        write_gauges(f, stats)?;
        write_counters(f, stats)?;
        write_latencies(f, latencies)
    });
    Response::new("text/plain; version=0.0.4; charset=utf-8", text.to_string())
}

fn write_head(f: &mut fmt::Formatter<'_>, name: &str, kind: &str, help: &str) -> fmt::Result {
    writeln!(
        f,
        "# HELP gopark_{name} {help}\n# TYPE gopark_{name} {kind}"
    )
}

fn write_gauges(f: &mut fmt::Formatter<'_>, stats: &Stats) -> fmt::Result {
    write_head(
        f,
        "uptime_seconds",
        "gauge",
        "Time since the runtime was built.",
    )?;
    writeln!(f, "gopark_uptime_seconds {}", stats.uptime.as_secs_f64())?;
    #[rustfmt::skip]
    let gauges = [
        ("goroutines", stats.goroutines, "Goroutines that have not ended."),
        ("procs", stats.procs, "Ps."),
        ("idle_procs", stats.idle_procs, "Ps that no thread holds."),
        ("threads", stats.threads, "Worker threads."),
        ("spinning_threads", stats.spinning_threads, "Workers that are looking for work."),
        ("idle_threads", stats.idle_threads, "Workers that are asleep for want of work."),
        ("detached_threads", stats.detached_threads, "Workers that run a goroutine with no P."),
        ("global_queue_length", stats.global_queue, "Goroutines in the global run queue."),
    ];
    for (name, value, help) in gauges {
        write_head(f, name, "gauge", help)?;
        writeln!(f, "gopark_{name} {value}")?;
    }
    write_head(
        f,
        "local_queue_length",
        "gauge",
        "Goroutines in each P's run queue.",
    )?;
    for (proc, length) in stats.local_queues.iter().enumerate() {
        writeln!(f, r#"gopark_local_queue_length{{proc="{proc}"}} {length}"#)?;
    }
    Ok(())
}

fn write_counters(f: &mut fmt::Formatter<'_>, stats: &Stats) -> fmt::Result {
    #[rustfmt::skip]
    let counters = [
        ("spawned_total", stats.spawned, "Goroutines spawned."),
        ("switches_total", stats.switches, "Times that a goroutine was started or resumed."),
        ("steals_total", stats.steals, "Times that a P took goroutines from another."),
        ("preemptions_total", stats.preemptions, "Times that a goroutine was made to yield."),
        ("handoffs_total", stats.handoffs, "Times that a P went on without its thread."),
        ("migrations_total", stats.migrations, "Times that a goroutine changed threads."),
        ("thread_waits_total", stats.thread_waits, "Times that one waited for its own thread."),
        ("forced_migrations_total", stats.forced_migrations, "Times that such a one then moved."),
    ];
    for (name, value, help) in counters {
        write_head(f, name, "counter", help)?;
        writeln!(f, "gopark_{name} {value}")?;
    }
    Ok(())
}

fn write_latencies(f: &mut fmt::Formatter<'_>, latencies: &Latencies) -> fmt::Result {
    let (name, one_in) = ("sched_latency_seconds", Latencies::ONE_IN);
    let help = format!("Time from runnable to running, for one wait in {one_in}.");
    write_head(f, name, "histogram", &help)?;
    for (bound, count) in &latencies.buckets {
        let bound = bound.as_secs_f64();
        writeln!(f, r#"gopark_{name}_bucket{{le="{bound}"}} {count}"#)?;
    }
    writeln!(
        f,
        r#"gopark_{name}_bucket{{le="+Inf"}} {}"#,
        latencies.count
    )?;
    writeln!(f, "gopark_{name}_sum {}", latencies.sum.as_secs_f64())?;
    writeln!(f, "gopark_{name}_count {}", latencies.count)
}
