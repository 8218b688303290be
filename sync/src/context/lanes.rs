//! Stand-ins for a parent from which several Ps derive at once.
//!
//! Every child takes its parent's lock and reference count twice. So once a handle has met
//! contention, it derives through one invisible child for each P, which those Ps do not share.
//! The stand-ins belong to the handle, since the node, which they keep alive, could not own them.

use std::sync::OnceLock;

use gopark_runtime::plumbing::proc_index;

use super::Lineage;

pub(super) const LANES: usize = 16;

/// The caller's lane. Sharing one is only slower.
pub(super) fn current() -> usize {
    proc_index().map_or(LANES - 1, |index| index % LANES)
}

#[derive(Default)]
pub(super) struct Lanes(OnceLock<Box<[OnceLock<Lineage>; LANES]>>);

impl Lanes {
    pub(super) const fn new() -> Self {
        Self(OnceLock::new())
    }

    #[cold]
    pub(super) fn open(&self) {
        self.0.get_or_init(Box::default);
    }

    /// What to derive from: `parent` itself, or the caller's stand-in for it.
    #[inline]
    pub(super) fn pick<'a>(&'a self, parent: &'a Lineage) -> &'a Lineage {
        match self.0.get() {
            None => parent,
            Some(lanes) => lanes[current()].get().unwrap_or_else(|| {
                let (mut lane, _cancel, _) = parent.derive(None);
                lane.values = lane.values.fork();
                lanes[current()].get_or_init(|| lane)
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use crate::context::{Context, Error};

    #[test]
    fn children_of_a_stand_in_inherit_everything() {
        let root = Context::background().with_value(7_u8);
        let (parent, cancel) = root.with_timeout(Duration::from_secs(3600));
        parent.lanes.open();
        let (child, _) = parent.with_cancel();
        assert!(!std::ptr::eq(
            parent.lanes.pick(&parent.lineage),
            &parent.lineage
        ));
        assert_eq!(child.deadline(), parent.deadline());
        drop(parent);

        assert_eq!((child.value(), child.err()), (Some(&7_u8), None));
        cancel.cancel_with_cause("stop");
        assert_eq!(child.err(), Some(Error::Canceled));
        assert_eq!(child.cause().unwrap().to_string(), "stop");
    }
}
