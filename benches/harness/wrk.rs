//! Loads a side's HTTP server with wrk, on loopback.

use crate::child::{Child, Failure};
use anyhow::{Context, ensure};
use gopark_benches::{Metric, Report, http};
use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    process::Command,
    time::Duration,
};

pub const SECONDS: u32 = 3;

pub fn is_installed() -> bool {
    // wrk prints its version and exits with a failure, so only starting it counts.
    Command::new("wrk").arg("--version").output().is_ok()
}

pub fn load(mut server: Child, connections: u64, timeout: Duration) -> Result<Report, Failure> {
    let address = server
        .line()?
        .context("the server ended without printing its address")?;
    let Ok(address) = address.parse::<SocketAddr>() else {
        // Most likely it declined the row, which its exit status says.
        server.output()?;
        return Err(Failure::Failed(format!("{address:?} is not an address")));
    };
    check_answer(address, timeout)?;
    let mut wrk = Command::new("wrk");
    wrk.args(["--latency", "--threads=1"]).args([
        format!("--connections={connections}"),
        format!("--duration={SECONDS}s"),
        format!("http://{address}/"),
    ]);
    Ok(parse(&Child::start(&mut wrk, timeout)?.output()?)?)
}

fn check_answer(address: SocketAddr, timeout: Duration) -> anyhow::Result<()> {
    ensure!(
        address.ip().is_loopback(),
        "the server is on {address}, which is not loopback"
    );
    let mut stream = TcpStream::connect_timeout(&address, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
    let mut answer = [0; http::RESPONSE.len()];
    stream.read_exact(&mut answer)?;
    ensure!(answer == http::RESPONSE, "the server's answer is wrong");
    Ok(())
}

fn parse(output: &str) -> anyhow::Result<Report> {
    let after = |label: &str| {
        output
            .lines()
            .find_map(|line| Some(line.trim().strip_prefix(label)?.trim()))
    };
    if let Some(errors) = after("Socket errors:").or(after("Non-2xx or 3xx responses:")) {
        anyhow::bail!("wrk saw errors: {errors}");
    }
    let rate = after("Requests/sec:")
        .context("wrk printed no rate")?
        .parse()?;
    let p99 = after("99%").context("wrk printed no 99th percentile")?;
    let micros = [("us", 1.0), ("ms", 1e3), ("s", 1e6)]
        .into_iter()
        .find_map(|(unit, micros)| Some(p99.strip_suffix(unit)?.parse::<f64>().ok()? * micros))
        .with_context(|| format!("cannot read wrk's latency {p99:?}"))?;
    Ok(Report::of(Metric::RequestsPerSecond, rate).and(Metric::P99Micros, micros))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latency_is_read_in_any_unit_and_errors_fail_the_run() {
        for (p99, micros) in [("640.00us", 640.0), ("1.50ms", 1500.0), ("2.00s", 2e6)] {
            let report = parse(&format!("     99%  {p99}\nRequests/sec:  1234.50\n")).unwrap();
            assert_eq!(report.get(Metric::P99Micros), Some(micros));
            assert_eq!(report.get(Metric::RequestsPerSecond), Some(1234.5));
        }
        assert!(parse("  99% 1.00ms\n  Socket errors: read 2\nRequests/sec: 1.0\n").is_err());
    }
}
