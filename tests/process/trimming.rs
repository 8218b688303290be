//! Giving back the stack that a parked goroutine once used.

use std::hint::black_box;

use gopark::Chan;
use gopark_testkit::{has_guard, in_child_with, runtime, wait_until};

/// Uses 48 KiB of stack, and returns an address near the far end.
#[inline(never)]
fn go_deep() -> usize {
    let mut frame = [1_u8; 48 << 10];
    black_box(&mut frame).as_ptr().addr()
}

fn is_resident(address: usize) -> bool {
    let mut state = 0;
    // SAFETY: `state` has room for one page's, and the kernel checks the address.
    unsafe {
        let page = address & !(libc::sysconf(libc::_SC_PAGESIZE) as usize - 1);
        let page = std::ptr::without_provenance_mut(page);
        assert_eq!(libc::mincore(page, 1, &mut state), 0);
    }
    state & 1 != 0
}

/// Goroutines go deep and park, twice over, in a runtime that is otherwise idle.
fn trim_twice() {
    const COUNT: usize = 600;
    let (runtime, depths) = (runtime(2), Chan::new(2 * COUNT));
    let gates = [(); 2].map(|()| Chan::<()>::new(0));
    let spawn = |first_gate: usize| {
        let (gates, depths) = (gates.clone(), depths.clone());
        runtime.handle().spawn(move || {
            let mut live = [7_u8; 6000];
            black_box(&mut live);
            for gate in &gates[first_gate..] {
                depths.send(go_deep());
                gate.recv();
                assert!(black_box(&live).iter().all(|&byte| byte == 7));
                assert!(has_guard(256 << 10));
            }
        })
    };
    let mut goroutines = Vec::new();
    for (round, gate) in gates.iter().enumerate() {
        // The later ones get records that have been found free.
        goroutines.extend((0..COUNT).map(|_| spawn(round)));
        let depths: Vec<usize> = depths.iter().take(goroutines.len()).collect();
        wait_until(|| !depths.iter().any(|&address| is_resident(address)));
        gate.close();
    }
    goroutines.into_iter().for_each(|it| it.join().unwrap());
}

#[test]
fn a_goroutine_that_stays_parked_gives_back_the_stack_that_it_once_used() {
    in_child_with(&[("GOPARK_STACK_GUARD", "auto")], trim_twice).assert_success();
}

#[test]
fn a_trimmed_stack_keeps_its_mprotect_guard() {
    in_child_with(&[("GOPARK_STACK_GUARD", "mprotect")], trim_twice).assert_success();
}
