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
/// | `recv(c) -> pattern, if condition => body` | Any arm but `default` may have a condition. If it is false the arm is never ready, and its operands are not evaluated. |
///
/// Conditions are evaluated first. Then, as in Go, operands are evaluated once and in order, one of
/// the ready arms is chosen at random, and a send on a closed channel panics. A channel may be an
/// `Option`, whose `None` is Go's nil channel and is never ready. With no `default`, a select whose
/// arms are all nil or false waits for ever. Bodies may use `break`, `continue`, `return` and `?`,
/// and the comma after a block is optional. It allocates nothing.
///
/// Channels are borrowed, and only until the body starts. The temporaries of a channel, a value or a
/// condition are dropped at once, so `recv(state.lock().done)` does not hold the lock while it
/// waits. Only the `Option` of `send_from` stays borrowed, with whatever it is borrowed from.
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
///
/// A queue with a limit, between two channels:
///
/// ```
/// # use gopark::{Chan, select};
/// # use std::collections::VecDeque;
/// # let (input, output) = (Chan::new(2), Chan::new(2));
/// # (input.send(1), input.send(2), input.close());
/// let (mut queue, mut open) = (VecDeque::new(), true);
/// while open || !queue.is_empty() {
///     select! {
///         recv(input) -> value, if open && queue.len() < 100 => match value {
///             Some(value) => queue.push_back(value),
///             None => open = false,
///         },
///         send(output, queue[0]), if !queue.is_empty() => _ = queue.pop_front(),
///     }
/// }
/// # assert_eq!([output.recv(), output.recv()], [Some(1), Some(2)]);
/// ```
#[macro_export]
macro_rules! select {
    ($($arms:tt)*) => { $crate::__select!(@head [] [] [0] $($arms)*) };
}

/// Parses one arm at a time. The state is the arms so far, the default arm and the next index.
#[doc(hidden)]
#[macro_export]
macro_rules! __select {
    (@head $arms:tt $default:tt $index:tt recv $operands:tt -> $pattern:pat $(, if $condition:expr)? => $($rest:tt)+) => {
        $crate::__select!(@body $arms $default $index (recv $operands [slot] [$(on $condition)?] $pattern) $($rest)+)
    };
    (@head $arms:tt $default:tt $index:tt recv $operands:tt $(, if $condition:expr)? => $($rest:tt)+) => {
        $crate::__select!(@body $arms $default $index (recv $operands [slot] [$(on $condition)?] _) $($rest)+)
    };
    (@head $arms:tt $default:tt $index:tt send $operands:tt $(, if $condition:expr)? => $($rest:tt)+) => {
        $crate::__select!(@body $arms $default $index (send $operands [] [$(on $condition)?] ()) $($rest)+)
    };
    (@head $arms:tt $default:tt $index:tt send_from $operands:tt $(, if $condition:expr)? => $($rest:tt)+) => {
        $crate::__select!(@body $arms $default $index (send_from $operands [] [$(on $condition)?] ()) $($rest)+)
    };
    (@head $arms:tt [] $index:tt default => $($rest:tt)+) => {
        $crate::__select!(@body $arms [] $index default $($rest)+)
    };
    (@head [$({
        $index:tt ($operation:ident $operands:tt [$($slot:ident)?] [$($on:ident $condition:expr)?] $pattern:pat) $body:expr
    })*] [$($default:expr)?] $count:tt) => {{
        $($(let $on: bool = $condition;)?)*
        $($(let mut $slot = ::core::option::Option::None;)?)*
        // One statement, so that the operands are gone before a body runs.
        let chosen = $crate::plumbing::select(
            [$($crate::__select_case!($operation $operands $operands [$($on)?] $($slot)?)),*],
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
    (@head $arms:tt $default:tt $index:tt $operation:ident ($($operands:tt)*) $(-> $pattern:pat)? if $($rest:tt)*) => {
        ::core::compile_error!("a condition in select! follows a comma, as in `recv(channel) -> value, if open => body`")
    };
    (@head $arms:tt $default:tt $index:tt recv $($rest:tt)*) => { $crate::__select_case!(recv) };
    (@head $arms:tt $default:tt $index:tt send $($rest:tt)*) => { $crate::__select_case!(send) };
    (@head $arms:tt $default:tt $index:tt send_from $($rest:tt)*) => { $crate::__select_case!(send_from) };
    (@head $arms:tt $default:tt $index:tt default $($rest:tt)*) => {
        ::core::compile_error!("the `default` arm of select! has the form `default => body`, with no condition")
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

/// One arm's `Case`. It gets the operands twice, to parse them and to look at their tokens, and then
/// the variable that holds the condition, if there is one.
#[doc(hidden)]
#[macro_export]
macro_rules! __select_case {
    (recv ($channel:expr $(,)?) $tokens:tt $on:tt $slot:ident) => {
        $crate::plumbing::Case::recv(
            &$crate::__select_case!(@channel $on clone_receiver $tokens $channel),
            &mut $slot,
        )
    };
    // The braces end the value's temporaries, such as a lock's guard, before the select waits.
    (send ($channel:expr, $value:expr $(,)?) $tokens:tt [$($on:ident)?]) => {
        $crate::plumbing::Case::send(
            &$crate::__select_case!(@channel [$($on)?] clone_sender $tokens $channel),
            &mut $crate::__select_case!(@some [$($on)?] { $value }),
        )
    };
    (send_from ($channel:expr, $slot:expr $(,)?) $tokens:tt []) => {
        $crate::plumbing::Case::send(&$crate::__select_case!(@channel [] clone_sender $tokens $channel), $slot)
    };
    (send_from ($channel:expr, $slot:expr $(,)?) $tokens:tt [$on:ident]) => {
        $crate::plumbing::Case::send(
            &$crate::__select_case!(@channel [$on] clone_sender $tokens $channel),
            $crate::__select_case!(@some [$on] &mut *$slot).unwrap_or(&mut ::core::option::Option::None),
        )
    };

    (recv $($rest:tt)*) => {
        ::core::compile_error!(
            "a `recv` arm of select! has the form `recv(channel) -> pattern => body`, \
             or `recv(channel) -> pattern, if condition => body`"
        )
    };
    (send $($rest:tt)*) => {
        ::core::compile_error!(
            "a `send` arm of select! has the form `send(channel, value) => body`, \
             or `send(channel, value), if condition => body`"
        )
    };
    (send_from $($rest:tt)*) => {
        ::core::compile_error!(
            "a `send_from` arm of select! has the form `send_from(channel, &mut option) => body`, \
             or `send_from(channel, &mut option), if condition => body`"
        )
    };

    (@some [] $value:expr) => { ::core::option::Option::Some($value) };
    (@some [$on:ident] $value:expr) => {
        if $on { ::core::option::Option::Some($value) } else { ::core::option::Option::None }
    };

    (@channel [$on:ident] $($rest:tt)*) => {
        $crate::__select_case!(@some [$on] $crate::__select_case!(@channel [] $($rest)*))
    };
    // Three forms have no temporary but their result, and are used as they are: a place such as
    // `self.inputs[i]`, a reference to one, and one call such as `ctx.done()` or `after(delay)`.
    (@channel [] $clone:ident ($(*)* $name:ident $(. $field:tt)* $([$index:tt])? $(, $($rest:tt)*)?) $channel:expr) => {
        &$channel
    };
    (@channel [] $clone:ident (& $(*)* $name:ident $(. $field:tt)* $([$index:tt])? $(, $($rest:tt)*)?) $channel:expr) => {
        $channel
    };
    (@channel [] $clone:ident ($($name:ident)::+ $(. $field:tt)* ($($argument:ident),*) $(, $($rest:tt)*)?) $channel:expr) => {
        $channel
    };
    // From any other a handle is cloned, and the braces end the temporaries. That is not done for
    // all, since it takes time, and a second handle hides a leak from dumps.
    (@channel [] $clone:ident $tokens:tt $channel:expr) => {{ $crate::plumbing::$clone(&$channel) }};
}
