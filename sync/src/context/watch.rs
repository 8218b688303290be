//! Lets a cancellation end a wait in the semaphore layer.

use std::sync::Arc;

use gopark_sema::plumbing::Interrupt;

use super::error::Error;
use super::node::{Hook, HookKey, Node};

/// An interrupt that fires when a context is cancelled, for as long as this lives.
pub(crate) struct Watch<'a> {
    node: Option<&'a Node>,
    key: Option<HookKey>,
    interrupt: Arc<Interrupt>,
}

impl<'a> Watch<'a> {
    pub(super) fn new(node: Option<&'a Node>) -> Self {
        let interrupt = Arc::new(Interrupt::new());
        let key = node.and_then(|node| node.add_hook(Arc::<Interrupt>::clone(&interrupt)));
        Self {
            node,
            key,
            interrupt,
        }
    }

    pub(crate) fn interrupt(&self) -> &Arc<Interrupt> {
        &self.interrupt
    }

    /// The interrupt, unless nothing can cancel the context.
    pub(crate) fn interrupt_if_cancelable(&self) -> Option<&Interrupt> {
        let is_cancelable = self.key.is_some() || self.node.and_then(Node::error).is_some();
        is_cancelable.then_some(&*self.interrupt)
    }

    /// The context's error. Call only after the context has fired the interrupt.
    pub(crate) fn error(&self) -> Error {
        let error = self.node.and_then(Node::error);
        error.expect("hooks fire after the status has changed")
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if let (Some(node), Some(key)) = (self.node, self.key) {
            node.remove_hook(key);
        }
    }
}

impl Hook for Interrupt {
    fn fire(&self) {
        Interrupt::fire(self);
    }
}
