//! The threads that call the C resolver.
//!
//! A call of it cannot be interrupted, and may outlast everyone who asked. So all who want one name
//! share one call, and names queue for a bounded number of threads. A name leaves the queue with
//! its last waiter, and a thread ends when the queue is empty.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, OnceLock};
use std::{io, thread};

use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::{PerProcess, on_clean_thread, start_thread};
use gopark_runtime::{Chan, select};
use gopark_sync::context::Context;

const MAX_THREADS: usize = 64;

static STATE: PerProcess<Lock<State>> = PerProcess::new(Lock::default);

#[derive(Default)]
struct State {
    threads: usize,
    /// The look-ups that are queued or under way.
    by_name: BTreeMap<Arc<str>, Arc<Lookup>>,
    /// Those that no thread has taken, by ticket, each with its number of waiters.
    queue: BTreeMap<u64, (Arc<Lookup>, usize)>,
    tickets: u64,
}

struct Lookup {
    name: Arc<str>,
    ticket: u64,
    answer: OnceLock<io::Result<Vec<SocketAddr>>>,
    /// Closed once there is an answer.
    done: Chan<()>,
}

/// One caller's interest in a look-up.
pub(super) struct Query(Arc<Lookup>);

impl Query {
    /// Joins the look-up of `name`, or begins one. Fails if there is no thread and none will start.
    ///
    /// Never inlined, because starting a thread uses std's thread-locals.
    #[inline(never)]
    pub(super) fn start(name: &str) -> io::Result<Self> {
        let state = &mut *STATE.lock();
        if let Some(lookup) = state.by_name.get(name) {
            if let Some((_, waiters)) = state.queue.get_mut(&lookup.ticket) {
                *waiters += 1;
            }
            return Ok(Self(Arc::clone(lookup)));
        }
        if state.threads < MAX_THREADS {
            let builder = thread::Builder::new().name("gopark-resolver".into());
            match on_clean_thread(|| start_thread(builder, serve)) {
                Ok(_) => state.threads += 1,
                Err(_) if state.threads > 0 => {}
                Err(error) => {
                    let message = format!("cannot start a thread to look up {name:?}: {error}");
                    return Err(io::Error::new(error.kind(), message));
                }
            }
        }
        state.tickets += 1;
        let lookup = Arc::new(Lookup {
            name: name.into(),
            ticket: state.tickets,
            answer: OnceLock::new(),
            done: Chan::new(0),
        });
        state.by_name.insert(lookup.name.clone(), lookup.clone());
        state.queue.insert(lookup.ticket, (lookup.clone(), 1));
        Ok(Self(lookup))
    }

    /// The name's addresses with `port`, unless `ctx` is done first.
    #[track_caller]
    pub(super) fn wait(self, ctx: &Context, port: u16) -> io::Result<Vec<SocketAddr>> {
        select! {
            recv(self.0.done) => {}
            recv(ctx.done()) => return Err(ctx.err().expect("it is done").into()),
        }
        match self.0.answer.get().expect("it is set before `done`") {
            Ok(addresses) => {
                let mut addresses = addresses.clone();
                addresses.iter_mut().for_each(|one| one.set_port(port));
                Ok(addresses)
            }
            Err(error) => Err(match error.raw_os_error() {
                Some(code) => io::Error::from_raw_os_error(code),
                None => io::Error::new(error.kind(), error.to_string()),
            }),
        }
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        let mut state = STATE.lock();
        if let Some((_, waiters)) = state.queue.get_mut(&self.0.ticket) {
            *waiters -= 1;
            if *waiters == 0 {
                state.queue.remove(&self.0.ticket);
                state.by_name.remove(&self.0.name);
            }
        }
    }
}

fn serve() {
    let mut state = STATE.lock();
    while let Some((_, (lookup, _))) = state.queue.pop_first() {
        drop(state);
        let answer = (&*lookup.name, 0).to_socket_addrs().map(Vec::from_iter);
        lookup.answer.get_or_init(|| answer);
        // First, so that whoever has this answer and asks again gets a new one.
        STATE.lock().by_name.remove(&lookup.name);
        lookup.done.close();
        state = STATE.lock();
    }
    state.threads -= 1;
}
