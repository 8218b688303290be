//! Who has released the locks that were taken at each call site.
//!
//! A site whose lock was once released by someone else is taken to hand its locks over, for good.

use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use gopark_trace::Site;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum History {
    Unknown = 0,
    /// Always whoever took it.
    ReleasedByTaker = 1,
    HandedOver = 3,
}

const HISTORY: usize = 3;
const SLOTS: usize = 1 << 14;
const PROBES: usize = 64;

/// Each is zero, or a site's address with its [`History`] in the low bits. None is ever emptied.
static SITES: [AtomicUsize; SLOTS] = [const { AtomicUsize::new(0) }; SLOTS];

fn slots(site: Site) -> (usize, impl Iterator<Item = &'static AtomicUsize>) {
    let address = ptr::from_ref(site).addr();
    let first = address / size_of_val(site);
    let slots = (first..first + PROBES).map(|index| &SITES[index % SLOTS]);
    (address, slots)
}

pub(super) fn note(site: Site, history: History) {
    let (address, mut slots) = slots(site);
    let wanted = address | history as usize;
    slots.any(|slot| {
        let add = |word| (word == 0 || word & !HISTORY == address).then_some(word | wanted);
        let word = slot.load(Relaxed);
        add(word) == Some(word) || slot.fetch_update(Relaxed, Relaxed, add).is_ok()
    });
}

pub(super) fn history(site: Site) -> History {
    let (address, slots) = slots(site);
    let mut words = slots.map(|slot| slot.load(Relaxed));
    match words.find(|&word| word == 0 || word & !HISTORY == address) {
        Some(0) => History::Unknown,
        Some(word) if word & HISTORY == History::ReleasedByTaker as usize => {
            History::ReleasedByTaker
        }
        // With no room for the site, a hand-over may have gone unrecorded.
        _ => History::HandedOver,
    }
}
