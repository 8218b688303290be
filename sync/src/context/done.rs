//! The receivers that `Context::done` hands out.

use std::sync::{Arc, OnceLock};

use gopark_runtime::plumbing::shim::thread;
use gopark_runtime::plumbing::{RecvHook, hooked_receiver, uninterrupted};
use gopark_runtime::{Chan, Receiver, TryRecvError};

use super::node::Node;
use super::shards::{self, SHARDS};

/// A receiver that fires when `node` is cancelled, and keeps it and its timer alive until then.
pub(super) fn receiver(node: Option<&Arc<Node>>) -> Receiver<()> {
    if let Some(node) = node {
        if let Some(chan) = node.make_done() {
            return hooked_receiver(chan, Arc::<Node>::clone(node));
        }
        if node.error().is_some() {
            return closed().clone();
        }
    }
    // A channel of its own, so that unrelated selects do not meet on one lock.
    Chan::new(0).receiver()
}

/// A receiver that has fired. There is one for each shard, so that Ps do not share its lock.
pub(super) fn closed() -> &'static Receiver<()> {
    static CLOSED: [OnceLock<Receiver<()>>; SHARDS] = [const { OnceLock::new() }; SHARDS];
    CLOSED[shards::current()].get_or_init(|| {
        let chan = Chan::new(0);
        uninterrupted(|| chan.close());
        chan.receiver()
    })
}

/// The status changes just before the channel closes. A receive that falls between the two waits
/// here, which keeps `err` and `done` in agreement at no cost to `err`.
impl RecvHook for Node {
    fn before_recv(&self) {
        if self.err_before_wait().is_some()
            && let Some(chan) = self.make_done()
        {
            while uninterrupted(|| chan.try_recv()) == Err(TryRecvError::Empty) {
                thread::yield_now();
            }
        }
    }
}
