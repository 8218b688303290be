//! The name of a goroutine's function, from the name of its closure's type.

use std::marker::PhantomData;

/// The function that a goroutine was spawned to run. It is one word, and is named only on demand.
#[derive(Clone, Copy, Debug)]
pub struct Function(fn() -> &'static str);

impl Function {
    /// From `std::any::type_name` of the closure.
    pub fn new(type_name: fn() -> &'static str) -> Self {
        Self(type_name)
    }

    /// Its path, such as `server::handle` or `server::main::{{closure}}`. There is none for a
    /// function pointer or a trait object.
    pub fn name(self) -> Option<String> {
        name_of((self.0)())
    }
}

/// The types of `go!(receiver.method())`: the receiver's or `()`, and one named after the method.
#[derive(Debug)]
pub struct Method<Receiver, Name>(PhantomData<fn() -> (Receiver, Name)>);

/// Looks through our own wrappers and std's, each of which has what it wraps as its last parameter.
fn name_of(mut path: &str) -> Option<String> {
    const WRAPPERS: [&str; 5] = [
        "gopark_runtime::",
        "gopark_sync::",
        "alloc::",
        "core::",
        "std::",
    ];
    path = path.trim_start_matches("&mut ").trim_start_matches('&');
    if path.starts_with("gopark_trace::function::Method<") {
        let [receiver, method] = parameters(path)[..] else {
            return None;
        };
        let (_, method) = method.rsplit_once("::")?;
        return Some(match receiver {
            "()" => method.to_owned(),
            _ => format!("{}::{method}", pointee(receiver)),
        });
    }
    if WRAPPERS.iter().any(|wrapper| path.starts_with(wrapper)) && !is_function(path) {
        let inner = parameters(path);
        let (last, others) = inner.split_last()?;
        let closure = || others.iter().find(|other| other.ends_with("{{closure}}"));
        return name_of(last).or_else(|| name_of(closure()?));
    }
    // A pointer or an object has a space or a parenthesis before any path ends.
    let head = path.split("::").next()?;
    let is_path = path.contains("::") && (head.starts_with('<') || !head.contains([' ', '(', '[']));
    is_path.then(|| path.to_owned())
}

/// As against a closure or a type. The parameter of `drop<T>` is not what runs.
fn is_function(path: &str) -> bool {
    let plain = match path.split_once('<') {
        Some((plain, _)) if path.ends_with('>') => plain,
        _ => path,
    };
    (plain.rsplit("::").next()).is_some_and(|name| name.starts_with(char::is_lowercase))
}

fn pointee(path: &str) -> &str {
    let path = path.trim_start_matches("&mut ").trim_start_matches('&');
    let is_pointer =
        path.starts_with("alloc::sync::Arc<") || path.starts_with("alloc::boxed::Box<");
    match parameters(path).first() {
        Some(inner) if is_pointer => pointee(inner),
        _ => path,
    }
}

/// What is in the last pair of angle brackets that is inside no other.
fn parameters(path: &str) -> Vec<&str> {
    let (mut found, mut depth, mut start) = (Vec::new(), 0_usize, 0);
    for (at, mark) in path.match_indices(['<', '>', '(', ')', '[', ']', ',']) {
        match mark {
            ">" if path[..at].ends_with('-') => {}
            "<" if depth == 0 => (found, depth, start) = (Vec::new(), 1, at + 1),
            "<" | "(" | "[" => depth += 1,
            "," | ">" if depth == 1 => {
                found.push(path[start..at].trim());
                (depth, start) = (usize::from(mark == ","), at + 1);
            }
            "," => {}
            _ => depth = depth.saturating_sub(1),
        }
    }
    found
}
