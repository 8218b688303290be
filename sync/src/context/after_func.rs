//! Functions that run on cancellation.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use gopark_runtime::plumbing::shim::Lock;
use gopark_runtime::plumbing::{Site, Spawner, switch_point};

use super::node::{Hook, HookKey, Node};

type Function = Box<dyn FnOnce() + Send>;

/// A function that waits for a cancellation. Made by
/// [`Context::after_func`](super::Context::after_func). Dropping this does not stop it.
pub struct AfterFunc {
    call: Arc<Call>,
    key: Option<HookKey>,
}

struct Call {
    /// Taken by whichever of the cancellation and `stop` comes first.
    function: Lock<Option<Function>>,
    spawner: Spawner,
    site: Site,
    /// The node holds this call in turn. That cycle keeps both alive with no handle to either, and
    /// the node breaks it when it is cancelled or can no longer be.
    node: Option<Arc<Node>>,
}

impl AfterFunc {
    #[track_caller]
    pub(super) fn new(node: Option<&Arc<Node>>, function: Function) -> Self {
        switch_point();
        let call = Arc::new(Call {
            function: Lock::new(Some(function)),
            spawner: Spawner::current(),
            site: Location::caller(),
            node: node.cloned(),
        });
        let key = node.and_then(|node| node.add_hook(Arc::<Call>::clone(&call)));
        Self { call, key }
    }

    /// Prevents the function from running, and returns whether this call did so. Never parks.
    ///
    /// `false` means that it was stopped before or has been started. It may still be running.
    #[track_caller]
    pub fn stop(&self) -> bool {
        switch_point();
        let function = self.call.function.lock().take();
        if let (Some(_), Some(node), Some(key)) = (&function, &self.call.node, self.key) {
            node.remove_hook(key);
        }
        function.is_some()
    }
}

impl Hook for Call {
    fn fire(&self) {
        let function = self.function.lock().take();
        if let Some(function) = function {
            self.spawner.spawn(self.site, function);
        }
    }
}

impl fmt::Debug for AfterFunc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pending = self.call.function.lock().is_some();
        f.debug_struct("AfterFunc")
            .field("pending", &pending)
            .finish_non_exhaustive()
    }
}
