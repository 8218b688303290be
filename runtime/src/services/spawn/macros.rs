//! Go's `go` and `defer` statements, and capture lists.

use std::marker::PhantomData;

use gopark_trace::Method;

use super::JoinHandle;

/// Starts a goroutine, and returns its [`JoinHandle`](crate::JoinHandle). Never parks.
///
/// | Form | Meaning |
/// | --- | --- |
/// | `go!(closure)` | Runs the closure. |
/// | `go!([a, out = self.out, mut b] move \|\| ..)` | Clones each of these for the closure first: see [`capture!`](crate::capture). |
/// | `go!(f(x, y))`, `go!(v.f(x))` | As in Go, the caller evaluates the function or receiver and the arguments, and the goroutine makes the call. |
///
/// ```
/// use gopark::{Chan, go};
///
/// fn square(n: u32, results: Chan<u32>) {
///     results.send(n * n);
/// }
///
/// # gopark::synctest::run(|| {
/// let results = Chan::new(0);
/// go!(square(3, results.clone()));
/// go!([results] move || results.send(16));
/// assert_eq!(results.iter().take(2).sum::<u32>(), 25);
/// # });
/// ```
///
/// # Panics
/// Outside a goroutine. There, use [`Handle::spawn`](crate::Handle::spawn).
#[macro_export]
macro_rules! go {
    ([$($name:ident),* $(,)?] $($rest:tt)+) => {{
        $($crate::__captures!(@name $name $name);)*
        $crate::go!($($rest)+)
    }};
    (move $($closure:tt)+) => { $crate::spawn(move $($closure)+) };
    ($first:tt $($rest:tt)*) => { $crate::__go_call!(@start $first [$first] $($rest)*) };
    () => { ::core::compile_error!("go! needs a closure or a call, as in `go!(|| work())` or `go!(work(1))`") };
}

/// Makes a closure that has clones of its own, as [`go!`] does with the same list. It is for the
/// calls that take a closure, such as `WaitGroup::go`, `ErrGroup::go` and `after_func`.
///
/// | Capture | The closure has |
/// | --- | --- |
/// | `ch`, or `mut ch` | A clone of the variable `ch`, under the same name. Either may be changed. |
/// | `out = self.out` | A clone of the expression's value, named `out` |
/// | `mut out = self.out` | The same, to be changed |
///
/// The caller evaluates and clones them in order, before any of the new names exists. Write `move`
/// before the closure: without it, rustc calls a clone a "temporary value dropped while borrowed".
///
/// ```
/// use gopark::{Chan, capture, sync::WaitGroup};
/// use std::sync::Arc;
///
/// # gopark::synctest::run(|| {
/// let (group, lines) = (Arc::new(WaitGroup::new()), Chan::new(2));
/// let greeting = String::from("hello, ");
/// for name in ["ada", "bob"] {
///     group.go(capture!([lines, mut line = greeting] move || {
///         line.push_str(name);
///         lines.send(line);
///     }));
/// }
/// group.wait();
/// assert_eq!(lines.len(), 2);
/// # });
/// ```
#[macro_export]
macro_rules! capture {
    ([$($list:tt)*] $($closure:tt)+) => { $crate::__captures!([] { $($closure)+ } $($list)*) };
    ($($other:tt)*) => {
        ::core::compile_error!("capture! needs a list and a closure, as in `capture!([ch] move || ch.recv())`")
    };
}

/// Clones each capture of a list, binds them all, and then evaluates the block.
///
/// rustc suggests no `move` for a variable that a macro has bound, but it quotes the line with the
/// `'static` bound. So the functions that take such a closure have that advice in a comment there.
#[doc(hidden)]
#[macro_export]
macro_rules! __captures {
    (@name self $name:ident) => { $crate::__captures!(@malformed self); };
    (@name mut $name:ident) => { $crate::__captures!(@malformed mut); };
    (@name $same:ident $name:ident) => {
        #[allow(unused_mut)]
        let mut $name = $name.clone();
    };
    (@malformed $($rest:tt)*) => {
        ::core::compile_error!(::core::concat!(
            "malformed capture at `", ::core::stringify!($($rest)*), "`: write `name`, `mut name` or \
            `name = expression`, with commas between, as in `[ch, mut buf, out = self.out, this = self]`. \
            Each is cloned"
        ))
    };

    ([$({ $($binding:tt)* })*] { $($body:tt)* }) => {{ $($($binding)*)* $($body)* }};
    ($bound:tt $body:tt $(mut)? self $($rest:tt)*) => { $crate::__captures!(@malformed self $($rest)*) };
    ([$($bound:tt)*] $body:tt mut $name:ident = $value:expr $(, $($rest:tt)*)?) => {{
        let clone = $value.clone();
        $crate::__captures!([$($bound)* { let mut $name = clone; }] $body $($($rest)*)?)
    }};
    ($bound:tt $body:tt mut $name:ident $(, $($rest:tt)*)?) => {
        $crate::__captures!($bound $body mut $name = $name $(, $($rest)*)?)
    };
    ($bound:tt $body:tt mut $($rest:tt)*) => { $crate::__captures!(@malformed mut $($rest)*) };
    ([$($bound:tt)*] $body:tt $name:ident = $value:expr $(, $($rest:tt)*)?) => {{
        let clone = $value.clone();
        $crate::__captures!([$($bound)* { let $name = clone; }] $body $($($rest)*)?)
    }};
    ([$($bound:tt)*] $body:tt $name:ident $(, $($rest:tt)*)?) => {{
        let clone = $name.clone();
        $crate::__captures!([$($bound)* { #[allow(unused_mut)] let mut $name = clone; }] $body $($($rest)*)?)
    }};
    ($bound:tt $body:tt $($rest:tt)*) => { $crate::__captures!(@malformed $($rest)*) };
}

/// Finds the argument list at the end of a call, and binds each argument to a name of its own.
#[doc(hidden)]
#[macro_export]
macro_rules! __go_call {
    (@start || $bars:tt $($body:tt)+) => { $crate::__go_call!(@closure $bars $($body)+) };
    (@start | [$bar:tt] | $($body:tt)+) => { $crate::__go_call!(@closure [$bar $bar] $($body)+) };
    (@start | [$bar:tt] $($closure:tt)+) => { $crate::spawn($bar $($closure)+) };
    (@start [$($list:tt)*] $seen:tt $next:tt $($rest:tt)*) => {
        $crate::__go_call!(@list ($next) [$($list)*] $seen $next $($rest)*)
    };
    (@start $first:tt $($call:tt)+) => { $crate::__go_call!(@split $($call)+) };

    // A closure's head is the caller's own, so that rustc says to put a missing `move` there. Its
    // last token is ours, so that it captures by our edition's rules and clippy leaves it alone.
    (@closure [$($bars:tt)+] -> $($rest:tt)+) => { $crate::__go_call!(@typed [$($bars)+ ->] $($rest)+) };
    (@closure [$($bars:tt)+] $body:expr $(,)?) => { $crate::spawn($($bars)+ ($body)) };
    (@closure [$($bars:tt)+] $($other:tt)+) => { $crate::spawn($($bars)+ $($other)+) };
    (@typed [$($head:tt)+] { $($body:tt)* } $(,)?) => { $crate::spawn($($head)+ { $($body)* }) };
    (@typed [$($head:tt)+] $next:tt $($rest:tt)*) => { $crate::__go_call!(@typed [$($head)+ $next] $($rest)*) };
    (@typed [$($other:tt)+]) => { $crate::spawn($($other)+) };

    // Brackets hold an array if what follows them continues an expression, and else captures.
    (@list ($(.)? $([$($index:tt)*])? $(+)? $(-)? $(*)? $(/)? $(%)? $(^)? $(&)? $(|)? $(<<)? $(>>)?)
        $list:tt $($call:tt)+) => { $crate::__go_call!(@split $($call)+) };
    (@list $next:tt [$($list:tt)*] $seen:tt $($rest:tt)+) => {
        $crate::__captures!([] { $crate::go!($($rest)+) } $($list)*)
    };

    (@split [$($receiver:tt)+] . $method:ident $(::<$($type:ty),*>)? ($($arguments:tt)*)) => {
        $crate::__go_call!(@method [$($receiver)+] [$method $(::<$($type),*>)?] $($arguments)*)
    };
    (@split [$($name:tt)+] ! $input:tt) => { $crate::spawn(move || $($name)+ ! $input) };
    (@split [$($callee:tt)+] ($($arguments:tt)*)) => {{
        #[allow(unused_mut)]
        let mut callee = $($callee)+;
        let __name = $crate::plumbing::type_of(&callee);
        $crate::__go_call!(@bind __name [callee] [] $($arguments)*)
    }};
    (@split [$($seen:tt)+] $next:tt $($rest:tt)*) => {
        $crate::__go_call!(@split [$($seen)+ $next] $($rest)*)
    };
    (@split [$($closure:tt)+]) => { $crate::spawn($($closure)+) };

    // A plain name has nothing to evaluate, and may be a static, which cannot be moved.
    // Nor can its type be asked for: that of a generic constant may follow only from the call.
    (@method [$($name:ident)::+] [$($method:tt)+] $($arguments:tt)*) => {{
        let __name = $crate::__go_call!(@name () $($method)+);
        $crate::__go_call!(@bind __name [$($name)::+.$($method)+] [] $($arguments)*)
    }};
    (@method [$($receiver:tt)+] [$($method:tt)+] $($arguments:tt)*) => {{
        #[allow(unused_mut)]
        let mut receiver = $($receiver)+;
        let __name = $crate::__go_call!(@name receiver $($method)+);
        $crate::__go_call!(@bind __name [receiver.$($method)+] [] $($arguments)*)
    }};

    (@name $receiver:tt $method:ident $($types:tt)*) => {
        $crate::plumbing::method_of(&$receiver, {
            // A C type may have any case. An `allow` would clash with the caller's `forbid`.
            #[repr(C)]
            struct $method {}
            $crate::plumbing::type_of(&$method {})
        })
    };

    (@bind $name:ident [$($callee:tt)+] [$($bound:ident)*]) => {
        $crate::plumbing::spawn_as($name, move || $($callee)+($($bound),*))
    };
    (@bind $name:ident $callee:tt [$($bound:ident)*] $value:expr $(, $($rest:tt)*)?) => {{
        let argument = $value;
        $crate::__go_call!(@bind $name $callee [$($bound)* argument] $($($rest)*)?)
    }};
}

/// The type of a value.
pub fn type_of<T>(_: &T) -> PhantomData<T> {
    PhantomData
}

/// Stands for a method.
pub fn method_of<R, N>(_receiver: &R, _name: PhantomData<N>) -> PhantomData<Method<R, N>> {
    PhantomData
}

/// As `spawn`, for a goroutine that is known by the name of `N`.
#[inline]
#[track_caller]
pub fn spawn_as<F, T, N>(_name: PhantomData<N>, f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
    N: 'static,
{
    #[expect(clippy::redundant_closure, reason = "its type names `N`")]
    super::spawn(move || f())
}

/// Runs statements at the end of the enclosing block, also when it is left by a panic.
///
/// Several run in reverse order, as in Go. Unlike Go's, they run at the end of the block and not
/// of the function, and evaluate nothing until then. It parks only if the statements do.
///
/// ```
/// use std::cell::RefCell;
///
/// let log = RefCell::new(Vec::new());
/// {
///     gopark::defer!(log.borrow_mut().push("last"));
///     gopark::defer!(log.borrow_mut().push("second"));
///     log.borrow_mut().push("first");
/// }
/// assert_eq!(*log.borrow(), ["first", "second", "last"]);
/// ```
#[macro_export]
macro_rules! defer {
    ($($statements:tt)*) => {
        let _deferred = $crate::plumbing::Defer(::core::option::Option::Some(|| {
            let _ = { $($statements)* };
        }));
    };
}

/// Calls its closure when it is dropped.
pub struct Defer<F: FnOnce()>(pub Option<F>);

impl<F: FnOnce()> Drop for Defer<F> {
    #[inline]
    fn drop(&mut self) {
        if let Some(f) = self.0.take() {
            f();
        }
    }
}

impl<F: FnOnce()> std::fmt::Debug for Defer<F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Defer").finish_non_exhaustive()
    }
}
