//! `goroutine_local!`.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use gopark::{Chan, go, goroutine, goroutine_local, time, yield_now};
use gopark_testkit::{on_procs, payload_text, run, watchdog};

use crate::support::{Counted, Tally, join_all, this_thread};

goroutine_local! {
    /// Takes attributes and visibility, as `thread_local!` does.
    pub(crate) static NUMBER: Cell<usize> = const { Cell::new(0) };
    static KEPT: RefCell<Option<Counted>> = RefCell::new(None);
}

#[test]
fn ids_and_locals_follow_goroutines_from_thread_to_thread() {
    run(4, || {
        let check = |number| {
            let (id, mut thread, mut moves) = (goroutine::id(), this_thread(), 0);
            NUMBER.set(number);
            for round in 0..30 {
                if (number + round) % 10 == 0 {
                    time::sleep(Duration::from_micros(50))
                } else {
                    yield_now()
                }
                assert_eq!((goroutine::id(), NUMBER.get()), (id, number));
                moves += usize::from(std::mem::replace(&mut thread, this_thread()) != thread);
            }
            moves
        };
        // Until some have migrated, which the watchdog bounds.
        while join_all((0..1000).map(|number| go!(check(number))))
            .iter()
            .sum::<usize>()
            == 0
        {}
    });
}

#[test]
fn destructors_run_in_reverse_before_join_returns_and_may_park() {
    struct Farewell(Chan<&'static str>, &'static str);
    impl Drop for Farewell {
        fn drop(&mut self) {
            time::sleep(Duration::from_millis(1));
            assert!(SECOND.try_with(|_| ()).is_err());
            self.0.send(self.1);
        }
    }
    goroutine_local!(static FIRST: Cell<Option<Farewell>> = Cell::new(None));
    goroutine_local!(static SECOND: Cell<Option<Farewell>> = Cell::new(None));
    on_procs(|| {
        let log = Chan::new(2);
        let set = go!([log] move || {
            FIRST.set(Some(Farewell(log.clone(), "first")));
            SECOND.set(Some(Farewell(log, "second")));
        });
        set.join().unwrap();
        assert_eq!(
            [log.try_recv(), log.try_recv()],
            [Ok("second"), Ok("first")]
        );
    });
}

#[test]
fn a_panic_in_a_destructor_fails_the_goroutine_and_spares_the_other_locals() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in a destructor");
        }
    }
    goroutine_local!(static BOMB: Bomb = Bomb);
    run(1, || {
        let drops = Tally::default();
        let failed = go!([drops] move || {
            KEPT.set(Some(drops.on_drop()));
            BOMB.with(|_| drops.on_drop())
        });
        assert_eq!(payload_text(failed.join().unwrap_err()), "in a destructor");
        assert_eq!(drops.get(), 2);
    });
}

#[test]
fn a_plain_thread_has_its_own_copy_until_it_ends() {
    let drops = Tally::default();
    let kept = drops.on_drop();
    NUMBER.set(1);
    assert_eq!(watchdog(move || (KEPT.set(Some(kept)), NUMBER.get()).1), 0);
    assert_eq!((NUMBER.get(), drops.get()), (1, 1));
}
