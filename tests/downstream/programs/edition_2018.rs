//! In this edition, a closure of the caller's own would take all of `fields`.

use gopark::{go, synctest};

#[rustfmt::skip]
fn main() {
    synctest::run(|| {
        let [a, b, c, kept] = ["a", "b", "c", "kept"].map(String::from);
        let fields = (a, b, c, kept);
        let a = go!(|| fields.0).join().unwrap();
        let b = go!(|| -> String { fields.1 }).join().unwrap();
        let c = go!(| | fields.2).join().unwrap();
        println!("{} {} {} {}", a, b, c, fields.3);
    });
}
