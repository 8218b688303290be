use gopark::{capture, go};

struct Server {
    out: String,
}

impl Server {
    fn start(&self, a: String, b: String) {
        go!([self.out] move || ()); // error: malformed capture at `self.out`: write `name`, `mut name` or `name = expression`
        go!([a, self] move || ()); // error: malformed capture at `self`
        go!([a, &b] move || ()); // error: malformed capture at `&b`
        go!([a b] move || ()); // error: malformed capture at `a b`
        go!([a.clone()] move || ()); // error: Each is cloned
        go!([c = ] move || ()); // error: malformed capture at `c =`
        go!([c: String = a] move || ()); // error: malformed capture at `c: String = a`
        go!([mut] move || ()); // error: malformed capture at `mut`
        go!([mut a.b] || ()); // error: malformed capture at `mut a.b`
        capture!([ref a] move || ()); // error: malformed capture at `ref a`
        capture!(move || a); // error: capture! needs a list and a closure
    }
}

fn main() {}
