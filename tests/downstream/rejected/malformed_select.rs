fn main() {
    let c = gopark::Chan::<u8>::new(0);
    gopark::select! { recv(c) value => {} } // error: has the form `recv(channel) -> pattern => body`
    gopark::select! { send(c) => {} } // error: has the form `send(channel, value) => body`
    gopark::select! { send_from(c) => {} } // error: has the form `send_from(channel, &mut option)
    gopark::select! { default {} } // error: has the form `default => body`
    gopark::select! { default => {} default => {} } // error: more than one `default` arm
    gopark::select! { case(c) => {} } // error: starts with `recv`, `send`, `send_from` or `default`, not `case`
    gopark::select! { recv(c) -> _ if true => {} } // error: a condition in select! follows a comma
    gopark::select! { default, if true => {} } // error: with no condition
    gopark::select! { recv(c), if 1 => {} } // error: mismatched types
    gopark::select! { recv(c) => 1 default => 2 } // error: needs a comma after its body
}
