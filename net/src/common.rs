//! The methods and traits that several types share. Each type is a tuple struct over a `Descriptor`.

/// Methods that call std's method of the same name, and never wait.
macro_rules! forward {
    ($($(#[$doc:meta])* fn $name:ident($($arg:ident: $type:ty),*) -> $output:ty;)*) => {$(
        $(#[$doc])*
        ///
        /// Never parks.
        pub fn $name(&self, $($arg: $type),*) -> std::io::Result<$output> {
            self.0.with(|socket| socket.$name($($arg),*))
        }
    )*};
}

/// What every type has: its mode, and the descriptor traits.
macro_rules! descriptor_traits {
    ($type:ident) => {
        impl $type {
            /// Makes calls fail with [`WouldBlock`](std::io::ErrorKind::WouldBlock) where they
            /// would have waited for the descriptor, or makes them wait again.
            ///
            /// Never parks.
            pub fn set_nonblocking(&self, nonblocking: bool) -> std::io::Result<()> {
                self.0.set_nonblocking(nonblocking)
            }

            /// Returns another handle. The two share one descriptor with its deadlines, timeouts
            /// and mode. It stays open until both are dropped, or `close` is called on either.
            ///
            /// Never parks.
            pub fn try_clone(&self) -> std::io::Result<Self> {
                self.0.try_clone().map(Self)
            }
        }

        /// The borrow stays safe across `close`. Once a descriptor has been lent, `close` puts
        /// `/dev/null` in its place, and the number is given up on drop. After `close`, this returns
        /// a number on which every system call fails with `EBADF`.
        impl std::os::fd::AsFd for $type {
            fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
                self.0.as_fd()
            }
        }

        /// The number is valid until `close` or the drop of the last handle. After `close`, this
        /// returns a number on which every system call fails with `EBADF`.
        impl std::os::fd::AsRawFd for $type {
            fn as_raw_fd(&self) -> std::os::fd::RawFd {
                self.0.as_raw_fd()
            }
        }

        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($type)).field(&self.0).finish()
            }
        }
    };
}

/// Deadlines and timeouts, for the types that read and write.
macro_rules! time_limits {
    ($type:ident) => {
        impl $type {
            /// Sets both the read and the write deadline.
            ///
            /// Never parks.
            pub fn set_deadline(
                &self,
                deadline: Option<std::time::Instant>,
            ) -> std::io::Result<()> {
                self.set_read_deadline(deadline)?;
                self.set_write_deadline(deadline)
            }

            /// Makes reads fail with [`TimedOut`](std::io::ErrorKind::TimedOut) from `deadline` on,
            /// those that are already blocked included. A later deadline, or `None`, makes them
            /// work again. This is cheap enough to call before every read.
            ///
            /// Never parks.
            pub fn set_read_deadline(
                &self,
                deadline: Option<std::time::Instant>,
            ) -> std::io::Result<()> {
                self.0.set_deadline(Direction::Read, deadline)
            }

            /// As [`set_read_deadline`](Self::set_read_deadline), for writes. A `write_all` that
            /// times out may have sent part of its data.
            ///
            /// Never parks.
            pub fn set_write_deadline(
                &self,
                deadline: Option<std::time::Instant>,
            ) -> std::io::Result<()> {
                self.0.set_deadline(Direction::Write, deadline)
            }

            /// Limits how long each read waits. As in std on Unix, a read that waited that long
            /// fails with [`WouldBlock`](std::io::ErrorKind::WouldBlock), and zero is refused.
            ///
            /// Never parks.
            pub fn set_read_timeout(
                &self,
                timeout: Option<std::time::Duration>,
            ) -> std::io::Result<()> {
                self.0.set_timeout(Direction::Read, timeout)
            }

            /// As [`set_read_timeout`](Self::set_read_timeout), for writes.
            ///
            /// Never parks.
            pub fn set_write_timeout(
                &self,
                timeout: Option<std::time::Duration>,
            ) -> std::io::Result<()> {
                self.0.set_timeout(Direction::Write, timeout)
            }

            /// Returns the limit on each read's wait.
            ///
            /// Never parks.
            pub fn read_timeout(&self) -> std::io::Result<Option<std::time::Duration>> {
                self.0.timeout(Direction::Read)
            }

            /// Returns the limit on each write's wait.
            ///
            /// Never parks.
            pub fn write_timeout(&self) -> std::io::Result<Option<std::time::Duration>> {
                self.0.timeout(Direction::Write)
            }
        }
    };
}

/// What every socket has: `close`, and conversions from and to its std namesake.
macro_rules! socket_traits {
    ($type:ident, $std:ty) => {
        descriptor_traits!($type);

        impl $type {
            /// Takes over a std socket, with its options and timeouts. Its calls wait from now on,
            /// whatever its mode was.
            ///
            /// The kernel's non-blocking flag is set, which duplicates of `socket` share.
            ///
            /// Never parks.
            pub fn from_std(socket: $std) -> std::io::Result<Self> {
                crate::socket::from_std(socket).map(Self)
            }

            /// Gives the socket back to std, with its timeouts and mode. Deadlines are dropped.
            ///
            /// If other handles exist, the result is a duplicate that shares the kernel's
            /// non-blocking flag with them. Listeners and datagram sockets among them then block
            /// their thread, and ignore deadlines and `close` while they do.
            ///
            /// Never parks.
            pub fn into_std(self) -> std::io::Result<$std> {
                crate::socket::into_std(self.0)
            }

            /// Closes the socket for all its handles. Blocked calls wake, and they and all later
            /// ones, a second `close` included, fail with an error for which
            /// [`is_closed`](crate::is_closed) holds. On return, its address can be bound again.
            ///
            /// Dropping the last handle closes the socket too.
            ///
            /// Never parks.
            pub fn close(&self) -> std::io::Result<()> {
                self.0.close_and_wait()
            }

            forward! {
                /// Takes the socket's pending error (`SO_ERROR`).
                fn take_error() -> Option<std::io::Error>;
            }
        }

        /// As `from_std`. Panics if the descriptor is not a socket.
        impl From<$std> for $type {
            #[track_caller]
            fn from(socket: $std) -> Self {
                Self::from_std(socket).expect("the descriptor must be a socket")
            }
        }

        /// As `from_std`. Panics if the descriptor is not a socket.
        impl From<std::os::fd::OwnedFd> for $type {
            #[track_caller]
            fn from(fd: std::os::fd::OwnedFd) -> Self {
                <$std>::from(fd).into()
            }
        }

        /// As `into_std`. Panics where that fails: after `close`, or with no descriptor left for
        /// a duplicate.
        impl From<$type> for std::os::fd::OwnedFd {
            #[track_caller]
            fn from(socket: $type) -> Self {
                let socket = socket.into_std();
                socket
                    .expect("no descriptor to give up; call into_std to handle this")
                    .into()
            }
        }

        impl std::os::fd::FromRawFd for $type {
            unsafe fn from_raw_fd(fd: std::os::fd::RawFd) -> Self {
                // SAFETY: the caller hands over an open descriptor that it owns.
                unsafe { std::os::fd::OwnedFd::from_raw_fd(fd) }.into()
            }
        }

        /// Panics where `into_std` fails.
        impl std::os::fd::IntoRawFd for $type {
            #[track_caller]
            fn into_raw_fd(self) -> std::os::fd::RawFd {
                std::os::fd::OwnedFd::from(self).into_raw_fd()
            }
        }
    };
}

/// The deadline and the iterator of a listener.
macro_rules! listener_traits {
    ($type:ident, $incoming:ident, $stream:ident) => {
        impl $type {
            /// Makes `accept` fail with [`TimedOut`](std::io::ErrorKind::TimedOut) from `deadline`
            /// on, even if it is already blocked. `None` clears the deadline.
            ///
            /// Never parks.
            pub fn set_deadline(
                &self,
                deadline: Option<std::time::Instant>,
            ) -> std::io::Result<()> {
                self.0.set_deadline(Direction::Read, deadline)
            }

            /// Returns an iterator that calls [`accept`](Self::accept), and ends once the listener
            /// is closed.
            ///
            /// Never parks, but the iterator may.
            pub fn incoming(&self) -> $incoming<'_> {
                $incoming(self)
            }
        }

        #[doc = concat!("The connections of a [`", stringify!($type), "`], until it is closed.")]
        ///
        /// `next` may park.
        #[derive(Debug)]
        #[must_use = "iterators are lazy and do nothing unless consumed"]
        pub struct $incoming<'a>(&'a $type);

        impl Iterator for $incoming<'_> {
            type Item = std::io::Result<$stream>;

            #[track_caller]
            fn next(&mut self) -> Option<Self::Item> {
                match self.0.accept() {
                    Err(error) if crate::is_closed(&error) => None,
                    result => Some(result.map(|(stream, _)| stream)),
                }
            }

            // `for_each` is built on `fold`, through adapters such as `map` too. The rest are
            // built on `try_fold`, which stable Rust cannot override, so each needs its own.
            #[track_caller]
            fn fold<B, F: FnMut(B, Self::Item) -> B>(self, mut total: B, mut f: F) -> B {
                for item in self {
                    total = gopark_runtime::plumbing::out_of_line(|| f(total, item));
                }
                total
            }

            #[track_caller]
            fn find_map<B, F: FnMut(Self::Item) -> Option<B>>(&mut self, mut f: F) -> Option<B> {
                loop {
                    let item = self.next()?;
                    if let Some(found) = gopark_runtime::plumbing::out_of_line(|| f(item)) {
                        return Some(found);
                    }
                }
            }

            #[track_caller]
            fn find<F: FnMut(&Self::Item) -> bool>(&mut self, mut f: F) -> Option<Self::Item> {
                self.find_map(|item| f(&item).then_some(item))
            }

            #[track_caller]
            fn position<F: FnMut(Self::Item) -> bool>(&mut self, mut f: F) -> Option<usize> {
                let mut indices = 0..;
                self.find_map(|item| indices.next().filter(|_| f(item)))
            }

            #[track_caller]
            fn any<F: FnMut(Self::Item) -> bool>(&mut self, f: F) -> bool {
                self.position(f).is_some()
            }

            #[track_caller]
            fn all<F: FnMut(Self::Item) -> bool>(&mut self, mut f: F) -> bool {
                !self.any(|item| !f(item))
            }
        }

        impl std::iter::FusedIterator for $incoming<'_> {}

        impl<'a> IntoIterator for &'a $type {
            type Item = std::io::Result<$stream>;
            type IntoIter = $incoming<'a>;

            fn into_iter(self) -> Self::IntoIter {
                self.incoming()
            }
        }
    };
}
