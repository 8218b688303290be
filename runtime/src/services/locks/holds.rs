//! The table of held locks, by address.
//!
//! A lock that is never released leaves its record behind, and another lock may get its address.
//! That one's first taker finds it free. Attempts are made under the bucket's lock, so the old
//! record goes in the same step.

use gopark_trace::WaitReason::{MutexLock, RwMutexRead, RwMutexWrite};

use super::owner::{Owner, OwnerState, with_own_marks};
use super::sites::{self, History};
use super::{Access, Attempt, Claim, GUARD_OFFSET, Order, Releaser, period};
use crate::ground::shim::{Guard, Lock};
use crate::ground::sys::process::PerProcess;
use crate::ground::sys::words;
use crate::sched::goroutine::marks::{Mark, Marks, Transfer};

/// A prime, so that no common stride between locks sends them all to a few buckets.
const BUCKETS: usize = 1021;
/// Further readers of one lock go unrecorded, which keeps the buckets short.
const MOST_READERS: usize = 64;
/// How much of a value that is given away is searched for guards.
const SEARCHED_BYTES: usize = 1024;

static TABLE: PerProcess<Box<[Lock<Bucket>]>> =
    PerProcess::new(|| (0..BUCKETS).map(|_| Lock::default()).collect());

#[derive(Default)]
struct Bucket {
    period: Option<u32>,
    steps: Order,
    holds: Vec<Hold>,
}

#[derive(Clone)]
pub(super) struct Hold {
    pub(super) claim: Claim,
    pub(super) owner: Owner,
    pub(super) order: Order,
    /// A writer that keeps new readers out, and still waits for those that are in.
    pub(super) is_pending: bool,
    /// Its guard was seen to leave, or may be the one that somebody else has dropped.
    pub(super) is_passed: bool,
}

impl Hold {
    /// The last reference to a goroutine frees its record, so this is for outside a bucket's lock.
    fn end(self) {
        self.owner.marks().remove_lock();
    }
}

/// A locked bucket, and the holds to end once it is unlocked.
struct Update {
    bucket: Guard<'static, Bucket>,
    /// After `bucket`, as fields are dropped in order.
    ended: Ended,
}

/// Only holds that were never released make it allocate.
#[derive(Default)]
struct Ended(Option<Hold>, Vec<Hold>);

impl Ended {
    fn push(&mut self, hold: Hold) {
        self.1.extend(self.0.replace(hold));
    }
}

impl Drop for Ended {
    fn drop(&mut self) {
        if let Some(last) = self.0.take() {
            last.end();
            self.1.drain(..).for_each(Hold::end);
        }
    }
}

impl Update {
    fn of(lock: usize) -> Self {
        let mut update = Self {
            bucket: TABLE[lock / align_of::<u32>() % BUCKETS].lock(),
            ended: Ended::default(),
        };
        let period = period();
        if update.bucket.period != period {
            update.bucket.period = period;
            update.remove_all(|_| true);
        }
        update
    }

    fn remove_all(&mut self, is_void: impl Fn(&Hold) -> bool) {
        if !self.bucket.holds.is_empty() {
            let void = self.bucket.holds.extract_if(.., |hold| is_void(hold));
            void.for_each(|hold| self.ended.push(hold));
        }
    }

    fn holds(&mut self, lock: usize) -> impl Iterator<Item = (usize, &mut Hold)> {
        let holds = self.bucket.holds.iter_mut().enumerate();
        holds.filter(move |(_, hold)| hold.claim.lock == lock)
    }

    fn step(&mut self) -> Order {
        self.bucket.steps += 1;
        self.bucket.steps
    }

    fn add(&mut self, claim: &Claim, owner: Owner, is_pending: bool) {
        owner.marks().add_lock();
        let order = self.step();
        self.bucket.holds.push(Hold {
            claim: *claim,
            owner,
            order,
            is_pending,
            is_passed: false,
        });
    }
}

/// Makes the table, so that no lock call has to.
pub(super) fn prepare() {
    let _ = &*TABLE;
}

/// If it fails, this returns the owner and the place of the attempt.
pub(super) fn attempt(
    claim: &Claim,
    owner: Owner,
    attempt: impl FnOnce() -> Attempt,
) -> Result<(), (Owner, Order)> {
    let mut update = Update::of(claim.lock);
    match attempt() {
        Attempt::Failed => return Err((owner, update.step())),
        Attempt::Alone => update.remove_all(|hold| hold.claim.lock == claim.lock),
        Attempt::Shared if update.holds(claim.lock).count() >= MOST_READERS => return Ok(()),
        Attempt::Shared => {}
    }
    update.add(claim, owner, false);
    Ok(())
}

pub(super) fn announce<T>(claim: &Claim, owner: Owner, announce: impl FnOnce() -> T) -> T {
    let mut update = Update::of(claim.lock);
    // That of a writer whose runtime was dropped.
    update.remove_all(|hold| hold.claim.lock == claim.lock && hold.is_pending);
    update.add(claim, owner, true);
    announce()
}

pub(super) fn withdraw(lock: usize) {
    Update::of(lock).remove_all(|hold| hold.claim.lock == lock && hold.is_pending);
}

pub(super) fn release(lock: usize, access: Access) {
    with_own_marks(|marks| {
        let mut update = Update::of(lock);
        let is_such = |hold: &Hold| hold.claim.access == access && !hold.is_pending;
        let is_own = |hold: &Hold| is_such(hold) && hold.owner.has_marks(marks);
        let own = update.holds(lock).find(|(_, hold)| is_own(hold));
        let Some(index) = own.map(|(index, _)| index).or_else(|| {
            let others = update.holds(lock).filter(|(_, hold)| is_such(hold));
            released_by_other(others)
        }) else {
            return;
        };
        let hold = update.bucket.holds.swap_remove(index);
        drop(update);
        let Claim {
            lock_type, site, ..
        } = hold.claim;
        if lock_type.releaser != Releaser::Taker && is_own(&hold) {
            sites::note(site, History::ReleasedByTaker);
        }
        hold.end();
        // The caller may have put the guard of another lock into this one's data.
        if let Some(marks) = marks.filter(|marks| marks.holds_locks())
            && let Some(data) = lock_type.data.filter(|_| lock_type.data_needs_drop)
        {
            mark_moved(marks, data());
        }
    });
}

/// Chooses the hold that ends when someone who has none unlocks. Among several readers that is a
/// guess, so none of the rest can be relied on afterwards.
fn released_by_other<'a>(holds: impl Iterator<Item = (usize, &'a mut Hold)>) -> Option<usize> {
    let mut holds = holds.peekable();
    let (mut chosen, first) = holds.next()?;
    if holds.peek().is_none() && !first.is_passed && first.owner.state() != OwnerState::Abandoned {
        sites::note(first.claim.site, History::HandedOver);
    }
    first.is_passed = true;
    for (index, hold) in holds {
        if std::mem::replace(&mut hold.is_passed, true) {
            chosen = index;
        }
    }
    Some(chosen)
}

/// Whether the type with this path has room for a guard only in its type parameters.
fn is_plain(path: &str) -> bool {
    const MODULES: [&str; 7] = [
        "alloc::",
        "core::option::",
        "core::result::",
        "core::time::",
        "std::collections::",
        "std::hash::",
        "gopark_runtime::services::chan::",
    ];
    match path {
        "dyn" => false,
        "gopark_sync::mutex::Mutex" | "gopark_sync::rw_mutex::RwMutex" => true,
        _ => !path.contains(':') || MODULES.iter().any(|module| path.starts_with(module)),
    }
}

/// For a value with a destructor that the caller gives away. Returns whether it may own a guard.
fn mark_moved(marks: &Marks, type_name: &str) -> bool {
    let paths = type_name.split(['<', '>', '(', ')', '[', ']', ',', ';', '&', ' ']);
    let mut may_own = false;
    for path in paths.filter(|path| !is_plain(path)) {
        may_own = true;
        marks.set(Mark::MovedOwner);
        if path.starts_with("gopark_sync::") && path.ends_with("Guard") {
            marks.set(Mark::MovedGuard);
        }
    }
    may_own
}

/// Notes that the caller is giving a value away, and with it any guard that is in it.
pub(super) fn note_transfer(transfer: &Transfer) {
    if period().is_none() {
        return;
    }
    with_own_marks(|marks| {
        let Some(marks) = marks.filter(|marks| marks.holds_locks()) else {
            return;
        };
        marks.set(Mark::Signalled);
        if transfer.borrows {
            // It can take a guard out of the caller's variables.
            marks.set(Mark::MovedOwner);
        }
        if !transfer.needs_drop || !mark_moved(marks, (transfer.type_name)()) {
            return;
        }
        let start = transfer.bytes.start;
        let searched = start..transfer.bytes.end.min(start + SEARCHED_BYTES);
        // SAFETY: the caller still has the value.
        for word in unsafe { words::find(searched, 1 << 12..=usize::MAX) } {
            let lock = word.value - GUARD_OFFSET;
            if !lock.is_multiple_of(align_of::<u32>()) {
                continue;
            }
            for (_, hold) in Update::of(lock).holds(lock) {
                hold.is_passed |= hold.claim.lock_type.releaser == Releaser::Guard
                    && hold.owner.has_marks(Some(marks));
            }
        }
    });
}

/// Whether a holder of the lock at this address may be in a wait for a lock.
pub(super) fn any_holder_may_wait(lock: usize) -> bool {
    Update::of(lock).holds(lock).any(|(_, hold)| {
        matches!(
            hold.owner.state(),
            OwnerState::Active | OwnerState::Parked(MutexLock | RwMutexRead | RwMutexWrite, _)
        )
    })
}

/// Those of the lock at this address, oldest first, each with what its owner was doing while it
/// had the lock. A moment later that may have unlocked it and ended.
pub(super) fn of(lock: usize) -> Vec<(Hold, OwnerState)> {
    let with_state = |(_, hold): (_, &mut Hold)| (hold.clone(), hold.owner.state());
    let mut holds = Vec::from_iter(Update::of(lock).holds(lock).map(with_state));
    holds.sort_unstable_by_key(|(hold, _)| hold.order);
    holds
}
