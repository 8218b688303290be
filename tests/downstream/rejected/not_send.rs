use std::cell::Cell;
use std::rc::Rc;

use gopark::{Chan, Handle, JoinHandle, Receiver, Sender, go, lock_os_thread, scope};

fn send<T: Send>() {}
fn sync<T: Sync>() {}

fn captures(a: Rc<char>, b: Rc<bool>, c: Rc<()>, cell: Cell<u8>) {
    go!(move || drop(a)); // error: cannot be sent between threads
    go!(drop(b)); // error: cannot be sent between threads
    Handle::current().spawn(move || drop(c)); // error: cannot be sent between threads
    scope(|s| drop(s.spawn(|| cell.set(2)))); // error: cannot be shared between threads
    let lock = lock_os_thread();
    go!(move || drop(lock)); // error: cannot be sent between threads
}

fn main() {
    go!(|| Rc::new(1)); // error: cannot be sent between threads
    send::<Chan<Rc<u8>>>(); // error: cannot be sent between threads
    sync::<Chan<Rc<u16>>>(); // error: cannot be sent between threads
    send::<Sender<Rc<u32>>>(); // error: cannot be sent between threads
    send::<Receiver<Rc<u64>>>(); // error: cannot be sent between threads
    send::<JoinHandle<Rc<i8>>>(); // error: cannot be sent between threads
}
