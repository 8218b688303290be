//! Per-P shards of a parent from which several Ps derive at once.
//!
//! Every child takes its parent's lock and reference count twice. So once a handle has met
//! contention, it derives through shards: hidden children, one for each P.
//! The shards belong to the handle, since the node, which they keep alive, could not own them.

use std::sync::OnceLock;

use gopark_runtime::plumbing::proc_index;

use super::Inherited;

pub(super) const SHARDS: usize = 16;

/// The index of the caller's shard. Sharing one is only slower.
pub(super) fn current() -> usize {
    proc_index().map_or(SHARDS - 1, |index| index % SHARDS)
}

#[derive(Default)]
pub(super) struct Shards(OnceLock<Box<[OnceLock<Inherited>; SHARDS]>>);

impl Shards {
    pub(super) const fn new() -> Self {
        Self(OnceLock::new())
    }

    #[cold]
    pub(super) fn enable(&self) {
        self.0.get_or_init(Box::default);
    }

    /// What to derive from: `parent` itself, or the caller's shard of it.
    #[inline]
    pub(super) fn pick<'a>(&'a self, parent: &'a Inherited) -> &'a Inherited {
        match self.0.get() {
            None => parent,
            Some(shards) => shards[current()].get().unwrap_or_else(|| {
                let (mut shard, _cancel, _) = parent.derive(None);
                shard.values = shard.values.fork();
                shards[current()].get_or_init(|| shard)
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use crate::context::{Context, Error};

    #[test]
    fn children_of_a_shard_inherit_everything() {
        let root = Context::background().with_value(7_u8);
        let (parent, cancel) = root.with_timeout(Duration::from_secs(3600));
        parent.shards.enable();
        let (child, _) = parent.with_cancel();
        assert!(!std::ptr::eq(
            parent.shards.pick(&parent.inherited),
            &parent.inherited
        ));
        assert_eq!(child.deadline(), parent.deadline());
        drop(parent);

        assert_eq!((child.value(), child.err()), (Some(&7_u8), None));
        cancel.cancel_with_cause("stop");
        assert_eq!(child.err(), Some(Error::Canceled));
        assert_eq!(child.cause().unwrap().to_string(), "stop");
    }
}
