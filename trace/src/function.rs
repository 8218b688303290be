//! The name of a goroutine's function, from the name of its closure's type.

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
        Some((self.0)().to_owned())
    }
}
