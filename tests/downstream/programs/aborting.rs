use gopark::{Chan, Runtime, defer, go, goroutine, scope};

fn main() {
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    unsafe { Runtime::new() }.unwrap().run(|| {
        let numbers = Chan::new(0);
        go!([numbers] move || {
            defer!(numbers.close());
            scope(|s| drop(s.spawn(|| (1..=3).for_each(|n| numbers.send(n)))));
        });
        println!("sum {}", numbers.iter().sum::<u32>());
        let doomed = goroutine::Builder::new().name("doomed");
        let _ = doomed.spawn(|| panic!("the end")).join();
    });
}
