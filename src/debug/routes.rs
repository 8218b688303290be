//! What each path answers.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use gopark_runtime::plumbing::profile::Samples;
use gopark_runtime::plumbing::recording;
use gopark_runtime::{Dump, Handle};
use gopark_trace::profile::Kind;

use super::connection::Connection;
use super::http::{Request, Response, Status};
use super::{SHUT_DOWN, metrics, pprof};

/// Fewer than there may be requests, so that those which wait leave room for the rest.
const MOST_TIMED: usize = 8;

pub(super) struct Routes {
    handle: Handle,
    samples: Samples,
    /// One profile is made at a time. That bounds the cost to a core, and a dump has no backtrace
    /// for a goroutine that another is looking at.
    turn: Mutex<()>,
    /// Likewise for pages of the last seconds, as each is made from a copy of the whole recording.
    page_turn: Mutex<()>,
    /// Each request with `seconds` has a clone, made under the lock.
    timed: Mutex<Arc<()>>,
}

impl Routes {
    pub(super) fn new(handle: Handle, samples: Samples) -> Self {
        Self {
            handle,
            samples,
            turn: Mutex::default(),
            page_turn: Mutex::default(),
            timed: Mutex::default(),
        }
    }

    pub(super) fn answer(&self, request: &Request, client: &Connection) -> Response {
        let answer = self.check_runtime().and_then(|()| match &*request.path {
            "/" | "/debug" | "/debug/" | "/debug/pprof" | "/debug/pprof/" => {
                Ok(Response::html(include_str!("index.html")))
            }
            "/metrics" => Ok(metrics::response(
                &self.handle.stats(),
                &self.samples.latencies(),
            )),
            "/debug/trace" => self.trace(request, client),
            path => {
                let name = path.strip_prefix("/debug/pprof/");
                match Kind::ALL.into_iter().find(|kind| Some(kind.name()) == name) {
                    Some(kind) => self.profile(kind, request, client),
                    None => Err(Response::error(Status::NotFound, advice(name))),
                }
            }
        });
        answer.unwrap_or_else(|error| error)
    }

    fn profile(
        &self,
        kind: Kind,
        request: &Request,
        client: &Connection,
    ) -> Result<Response, Response> {
        let take = || {
            in_turn(&self.turn, client, || {
                pprof::take(kind, &self.handle, &self.samples)
            })
        };
        let describe = |text: fn(&Dump) -> String| {
            in_turn(&self.turn, client, || {
                Response::text(text(&self.handle.dump()))
            })
        };
        let (profile, suffix) = match (request.seconds("seconds")?, request.debug()?) {
            (None, 0) => (take()?, ""),
            (None, 2..) if kind == Kind::Goroutine => return describe(Dump::to_string),
            (None, 2..) if kind == Kind::GoroutineLeak => return describe(pprof::describe_leaks),
            (None, _) => return Ok(Response::text(take()?.to_string())),
            (Some(time), 0) => {
                let _permit = self.admit_timed()?;
                let earlier = take()?;
                self.sleep(client, time)?;
                (take()?.since(earlier), "-delta")
            }
            (Some(_), _) => {
                return Err(Response::bad_request(
                    r#"use "seconds" or "debug", not both"#,
                ));
            }
        };
        let program = std::env::current_exe().unwrap_or_default();
        let body = profile.to_pprof(&program.to_string_lossy());
        let disposition = format!(r#"attachment; filename="{}{suffix}""#, kind.name());
        Ok(Response::new("application/octet-stream", body)
            .with_header("Content-Disposition", disposition))
    }

    fn trace(&self, request: &Request, client: &Connection) -> Result<Response, Response> {
        let page = match (request.seconds("last")?, request.seconds("seconds")?) {
            (Some(window), None) => in_turn(&self.page_turn, client, || {
                recording::last_page(&self.handle, window)
            })?,
            (None, time) => {
                let _permit = self.admit_timed()?;
                let time = time.unwrap_or(Duration::from_secs(1));
                let mut slept = Ok(());
                let page = recording::next_page(&self.handle, || slept = self.sleep(client, time));
                slept?;
                page
            }
            (Some(_), Some(_)) => {
                return Err(Response::bad_request(
                    r#"use "last" or "seconds", not both"#,
                ));
            }
        };
        page.map(Response::html)
            .map_err(|error| Response::error(Status::Conflict, error))
    }

    fn admit_timed(&self) -> Result<Arc<()>, Response> {
        let timed = self.timed.lock().unwrap_or_else(PoisonError::into_inner);
        if Arc::strong_count(&timed) > MOST_TIMED {
            let message =
                format!(r#"{MOST_TIMED} requests with "seconds" are under way. Try again later"#);
            return Err(Response::error(Status::Unavailable, message));
        }
        Ok(Arc::clone(&timed))
    }

    fn sleep(&self, client: &Connection, time: Duration) -> Result<(), Response> {
        let slept = client.sleep(time);
        slept.map_err(|error| Response::error(Status::Unavailable, error))?;
        self.check_runtime()
    }

    fn check_runtime(&self) -> Result<(), Response> {
        if self.samples.has_shut_down() {
            return Err(Response::error(Status::Unavailable, SHUT_DOWN));
        }
        Ok(())
    }
}

/// Does `work` while holding `turn`, unless the client has gone by then.
fn in_turn<T>(
    turn: &Mutex<()>,
    client: &Connection,
    work: impl FnOnce() -> T,
) -> Result<T, Response> {
    let _turn = turn.lock().unwrap_or_else(PoisonError::into_inner);
    if client.is_broken() {
        return Err(Response::error(
            Status::Unavailable,
            "the connection is closed",
        ));
    }
    Ok(work())
}

/// What to use in place of a page that Go has under this name, or of one that nobody has.
fn advice(name: Option<&str>) -> &'static str {
    match name {
        Some("profile") => {
            "gopark has no CPU profile. Use `perf record --call-graph dwarf -p PID`. \
             /debug/pprof/goroutine?debug=2 shows which goroutines are running"
        }
        Some("heap" | "allocs") => {
            "gopark has no memory profile. Use heaptrack, or the profiler of an allocator such as \
             jemalloc"
        }
        Some("trace") => {
            "gopark's traces are pages, not files for `go tool trace`. Open /debug/trace?seconds=5 \
             in a browser"
        }
        Some("threadcreate") => "gopark has no profile of threads. /metrics counts them",
        Some("symbol") => "gopark's profiles have their symbols in them. Use one as it is",
        Some("cmdline") => {
            "gopark does not serve the command line, which may hold secrets. Use `ps`"
        }
        _ => "there is no such page. / lists those that there are",
    }
}
