//! The little of HTTP that the `http` row's servers speak.
//!
//! A server prints its address on a line, then answers every request until it is killed.

/// The answer to every request.
pub const RESPONSE: &[u8] =
    b"HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 13\r\n\r\nHello, world!";

/// The size of a connection's read buffer.
pub const BUFFER: usize = 4096;

/// Finds the ends of requests that have no body, however they are split among reads.
#[derive(Debug, Default)]
pub struct Scanner {
    last_four: u32,
}

impl Scanner {
    /// How many requests end within `bytes`.
    pub fn feed(&mut self, bytes: &[u8]) -> usize {
        let mut ended = 0;
        for &byte in bytes {
            self.last_four = self.last_four << 8 | u32::from(byte);
            ended += usize::from(self.last_four == u32::from_be_bytes(*b"\r\n\r\n"));
        }
        ended
    }
}
