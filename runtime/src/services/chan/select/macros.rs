//! Go's `select` statement.

/// Waits until one of several channel operations can take place, does it, and runs its body. May
/// park.
///
/// | Arm | Meaning |
/// | --- | --- |
/// | `recv(c) -> pattern => body` | The pattern gets an `Option`: `None` if `c` is closed and drained. `-> pattern` may be left out. |
/// | `send(c, value) => body` | If another arm is chosen, the value is dropped. |
/// | `send_from(c, &mut option) => body` | Takes the value out of the `Option` only if this arm is chosen. With `None` it is never ready. |
/// | `default => body` | Chosen if no other arm is ready. |
///
/// As in Go, operands are evaluated once and in order, one of the ready arms is chosen at random,
/// and a send on a closed channel panics. Channels are borrowed, and only until the body starts. A
/// channel may be an `Option`, whose `None` is Go's nil channel and is never ready. Bodies may use
/// `break`, `continue`, `return` and `?`, and the comma after a block is optional. It allocates
/// nothing.
///
/// ```
/// use gopark::{Chan, go, select};
///
/// # gopark::synctest::run(|| {
/// let (numbers, quit) = (Chan::new(0), Chan::<()>::new(0));
/// let counter = go!([numbers, quit] move || {
///     let mut next = 0;
///     loop {
///         select! {
///             send(numbers, next) => next += 1,
///             recv(quit) -> _ => return next,
///         }
///     }
/// });
/// assert_eq!([numbers.recv(), numbers.recv()], [Some(0), Some(1)]);
/// quit.close();
/// assert_eq!(counter.join().unwrap(), 2);
/// # });
/// ```
#[macro_export]
macro_rules! select {
    ($($arms:tt)*) => { $crate::__select!(@head [] [] [0] $($arms)*) };
}

/// Parses one arm at a time. The state is the arms so far, the default arm and the next index.
#[doc(hidden)]
#[macro_export]
macro_rules! __select {
    (@head $arms:tt $default:tt $index:tt recv($channel:expr $(,)?) -> $pattern:pat => $($rest:tt)+) => {
        $crate::__select!(@body $arms $default $index (recv [slot] $channel, &mut slot, $pattern) $($rest)+)
    };
    (@head $arms:tt $default:tt $index:tt recv($channel:expr $(,)?) => $($rest:tt)+) => {
        $crate::__select!(@body $arms $default $index (recv [slot] $channel, &mut slot, _) $($rest)+)
    };
    // The braces end the value's temporaries, such as a lock's guard, before the select waits.
    (@head $arms:tt $default:tt $index:tt send($channel:expr, $value:expr $(,)?) => $($rest:tt)+) => {
        $crate::__select!(
            @body $arms $default $index (send [] $channel, &mut ::core::option::Option::Some({ $value }), ()) $($rest)+
        )
    };
    (@head $arms:tt $default:tt $index:tt send_from($channel:expr, $slot:expr $(,)?) => $($rest:tt)+) => {
        $crate::__select!(@body $arms $default $index (send [] $channel, $slot, ()) $($rest)+)
    };
    (@head $arms:tt [] $index:tt default => $($rest:tt)+) => {
        $crate::__select!(@body $arms [] $index default $($rest)+)
    };
    (@head [$({
        $index:tt ($operation:ident [$($slot:ident)?] $channel:expr, $place:expr, $pattern:pat) $body:expr
    })*] [$($default:expr)?] $count:tt) => {{
        $($(let mut $slot = ::core::option::Option::None;)?)*
        // One statement, so that the operands' temporaries are gone before a body runs.
        let chosen = $crate::plumbing::select(
            [$($crate::plumbing::Case::$operation(&$channel, $place)),*],
            $crate::__select!(@mode $($default)?),
        );
        match chosen {
            $(::core::option::Option::Some(index) if index == $index[0] => {
                match $crate::__select!(@value $($slot)?) { $pattern => $body }
            })*
            _ => $crate::__select!(@otherwise $($default)?),
        }
    }};

    (@head $arms:tt [$default:expr] $index:tt default => $($rest:tt)+) => {
        ::core::compile_error!("select! has more than one `default` arm")
    };
    (@head $arms:tt $default:tt $index:tt recv $($rest:tt)*) => {
        ::core::compile_error!("a `recv` arm of select! has the form `recv(channel) -> pattern => body`")
    };
    (@head $arms:tt $default:tt $index:tt send $($rest:tt)*) => {
        ::core::compile_error!("a `send` arm of select! has the form `send(channel, value) => body`")
    };
    (@head $arms:tt $default:tt $index:tt send_from $($rest:tt)*) => {
        ::core::compile_error!("a `send_from` arm of select! has the form `send_from(channel, &mut option) => body`")
    };
    (@head $arms:tt $default:tt $index:tt default $($rest:tt)*) => {
        ::core::compile_error!("the `default` arm of select! has the form `default => body`")
    };
    (@head $arms:tt $default:tt $index:tt $other:tt $($rest:tt)*) => {
        ::core::compile_error!(::core::concat!(
            "an arm of select! starts with `recv`, `send`, `send_from` or `default`, not `",
            ::core::stringify!($other),
            "`"
        ))
    };

    (@body [$($arms:tt)*] $default:tt [$index:expr] ($($head:tt)+) $body:expr $(, $($rest:tt)*)?) => {
        $crate::__select!(@head [$($arms)* { [$index] ($($head)+) $body }] $default [$index + 1] $($($rest)*)?)
    };
    (@body [$($arms:tt)*] $default:tt [$index:expr] ($($head:tt)+) $body:block $($rest:tt)*) => {
        $crate::__select!(@head [$($arms)* { [$index] ($($head)+) $body }] $default [$index + 1] $($rest)*)
    };
    (@body $arms:tt [] $index:tt default $body:expr $(, $($rest:tt)*)?) => {
        $crate::__select!(@head $arms [$body] $index $($($rest)*)?)
    };
    (@body $arms:tt [] $index:tt default $body:block $($rest:tt)*) => {
        $crate::__select!(@head $arms [$body] $index $($rest)*)
    };
    (@body $($rest:tt)*) => {
        ::core::compile_error!("an arm of select! needs a comma after its body, unless that is a block")
    };

    (@mode) => { $crate::plumbing::Mode::Wait };
    (@mode $default:expr) => { $crate::plumbing::Mode::Poll };
    (@value) => { () };
    (@value $slot:ident) => { $slot };
    (@otherwise) => { ::core::unreachable!("a select that waits chooses an arm") };
    (@otherwise $default:expr) => { $default };
}
