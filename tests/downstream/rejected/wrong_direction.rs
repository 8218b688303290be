fn main() {
    let c = gopark::Chan::<u8>::new(0);
    c.receiver().send(1); // error: no method named `send`
    c.receiver().close(); // error: no method named `close`
    c.sender().recv(); // error: no method named `recv`
    gopark::select! { recv(c.sender()) => {} } // error: a select cannot receive from
    gopark::select! { send(c.receiver(), 1) => {} } // error: a select cannot send on
}
