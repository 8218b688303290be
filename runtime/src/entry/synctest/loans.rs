//! Catching a value that one goroutine lends to the others through a thread-local.
//!
//! `scoped-tls` and its like put a pointer in a thread-local for the length of a closure, and then
//! restore what was there. A bubble's goroutines share their thread. If that closure parks, another
//! goroutine can read the pointer, or save it to restore later, and so outlive the value.
//!
//! A pointer to a stack proves nothing by itself, as the padding of a thread-local holds whatever
//! was on the stack. So the test fails when the lender takes the pointer back, and before any
//! goroutine that may have it runs again.

use std::collections::HashMap;
use std::ops::{Range, RangeInclusive};

use gopark_trace::WaitReason;

use crate::ground::sys::tls::ThreadLocals;
use crate::ground::sys::words::{self, Word};
use crate::sched::goroutine::{GoroutineRef, Runnable, Status};
use crate::sched::machine::Machine;
use crate::sched::worker;

const POINTERS: RangeInclusive<usize> = 1 << 16..=usize::MAX >> 8;
/// How far into a lent value a reference to one of its fields is looked for.
const FIELDS: usize = 256;
/// How far from its padding an enum's tag is looked for.
const NEIGHBOURS: usize = 32;
/// How many loans a goroutine can have. A word that merely keeps changing would pile them up.
const MOST_LOANS: usize = 64;

#[derive(Default)]
pub(super) struct Loans {
    /// The thread-locals that held pointers after the last turn, and before it.
    pointers: Vec<Word>,
    earlier: Vec<Word>,
    suspended: HashMap<u64, Suspended>,
    turn: u64,
    /// A suspended goroutine may hold a dangling reference, so none is resumed any more.
    has_failed: bool,
}

struct Suspended {
    stack: Range<usize>,
    last_turn: u64,
    /// Oldest first.
    loans: Vec<Loan>,
}

struct Loan {
    word: Word,
    /// What it replaced: a pointer, or else null.
    before: usize,
    turn: u64,
    /// The words around it as its lender's latest turn began, less those that are loans.
    neighbours: Vec<Word>,
}

impl Loans {
    /// Runs a goroutine of the bubble until it stops. An error says what it left dangling.
    pub(super) fn run(&mut self, machine: &Machine, goroutine: Runnable) -> Result<(), String> {
        if self.has_failed && !goroutine.is_new() {
            goroutine.mark_waiting(WaitReason::SelectNoCases, machine.scheduler.coarse_now());
            return Ok(());
        }
        let lender = GoroutineRef::new(&goroutine).expect("it is about to run");
        self.before_turn(machine.mailbox.queue.locals(), lender.serial());
        worker::run(machine, goroutine);
        let stack = (lender.status() != Status::Ended).then(|| {
            // SAFETY: a bubble's goroutines run on this thread alone.
            unsafe { lender.live_stack(machine.scheduler.config.stack_size) }.unwrap_or_default()
        });
        let size = lender
            .stack_size(machine.scheduler.config.stack_size)
            .bytes();
        let dead = (stack.as_ref()).map_or(0..0, |live| live.end.saturating_sub(size)..live.start);
        let checked = self.after_turn(machine.mailbox.queue.locals(), lender.serial(), stack, dead);
        self.has_failed |= checked.is_err();
        checked.map_err(|borrower| {
            format!(
                "synctest: {} lent a value through a thread-local, as `scoped-tls` does, and parked \
                 meanwhile. Goroutine {borrower} shares its thread, and may be left with a \
                 dangling reference. Make no gopark call inside such a scope, use \
                 `goroutine_local!`, or run this test on `Runtime::builder().build_threaded()`.",
                lender.describe()
            )
        })
    }

    fn before_turn(&mut self, locals: &ThreadLocals, serial: u64) {
        let Some(Suspended { stack, loans, .. }) = self.suspended.get_mut(&serial) else {
            return;
        };
        for loan in loans {
            // Most pointers are to the heap, and stay where they are.
            if !stack.contains(&loan.word.value) && self.pointers.contains(&loan.word) {
                loan.neighbours.clear();
                continue;
            }
            // SAFETY: they are this thread's.
            loan.neighbours = unsafe { locals.around(loan.word.address, NEIGHBOURS) };
            let is_other = |word: &Word| word.address != loan.word.address;
            (loan.neighbours).retain(|word| is_other(word) && !stack.contains(&word.value));
        }
    }

    /// `stack` is what is live of the goroutine's, unless it has ended, and `dead` is the rest. An
    /// error is the number of a goroutine that must not run again.
    fn after_turn(
        &mut self,
        locals: &ThreadLocals,
        serial: u64,
        stack: Option<Range<usize>>,
        dead: Range<usize>,
    ) -> Result<(), u64> {
        self.turn += 1;
        std::mem::swap(&mut self.pointers, &mut self.earlier);
        // SAFETY: they are this thread's.
        unsafe { locals.collect(POINTERS, &mut self.pointers) };
        let own = self.suspended.remove(&serial);
        let (own_stack, mut loans) =
            own.map_or_else(Default::default, |own| (own.stack, own.loans));
        if self.pointers != self.earlier {
            let mut taken_back = Vec::new();
            for loan in loans.extract_if(.., |loan| self.is_taken_back(loan)) {
                if let Some(borrower) = self.borrower(&loan, &own_stack) {
                    return Err(borrower);
                }
                taken_back.push(loan.word.address);
            }
            let is_new = |word: &&Word| {
                !self.earlier.contains(word)
                    && !taken_back.contains(&word.address)
                    && !dead.contains(&word.value)
            };
            loans.extend(self.pointers.iter().filter(is_new).map(|&word| Loan {
                word,
                before: value_at(&self.earlier, word.address),
                turn: self.turn,
                neighbours: Vec::new(),
            }));
            loans.drain(..loans.len().saturating_sub(MOST_LOANS));
        }
        if let Some(stack) = stack {
            let last_turn = self.turn;
            self.suspended.insert(
                serial,
                Suspended {
                    stack,
                    last_turn,
                    loans,
                },
            );
        }
        Ok(())
    }

    fn is_taken_back(&self, loan: &Loan) -> bool {
        let address = loan.word.address;
        value_at(&self.earlier, address) != loan.before && holds(address, loan.before)
    }

    fn borrower(&self, loan: &Loan, lenders_stack: &Range<usize>) -> Option<u64> {
        let Word { address, value } = loan.word;
        let mut stacks = self
            .suspended
            .values()
            .map(|other| &other.stack)
            .chain([lenders_stack]);
        let is_on_stack = stacks.any(|stack| stack.contains(&value));
        // A pointer to the heap may as well be an `Arc`, which anyone can keep. It counts only if
        // another goroutine has set it aside, to put it back later.
        let is_in_place = value_at(&self.earlier, address) == value;
        if !is_on_stack && is_in_place {
            return None;
        }
        // A word that was written along with its neighbours is the padding of a larger value.
        let changed = (loan.neighbours.iter()).filter(|word| !holds(word.address, word.value));
        let nearest_change = changed.map(|word| word.address.abs_diff(address)).min();
        if nearest_change == Some(size_of::<usize>()) {
            return None;
        }
        // Optimised code may keep no more than a pointer that it loaded through this one. But
        // whoever has set it aside has the pointer itself.
        let leaves_no_trace =
            !cfg!(debug_assertions) && is_on_stack && is_in_place && nearest_change.is_none();
        let may_have_it = |other: &Suspended| {
            let reach = value..=value + if is_on_stack { FIELDS } else { 0 };
            // SAFETY: a suspended goroutine's stack stays mapped.
            leaves_no_trace || unsafe { words::find(other.stack.clone(), reach) }.count() > 0
        };
        let others = self.suspended.iter();
        let borrowers =
            others.filter(|(_, other)| other.last_turn > loan.turn && may_have_it(other));
        borrowers.map(|(&serial, _)| serial).min()
    }
}

/// For the address of one of this thread's thread-locals.
fn holds(address: usize, value: usize) -> bool {
    // SAFETY: those stay mapped.
    unsafe { words::find(address..address + size_of::<usize>(), value..=value) }.count() > 0
}

fn value_at(words: &[Word], address: usize) -> usize {
    let word = words.iter().find(|word| word.address == address);
    word.map_or(0, |word| word.value)
}
