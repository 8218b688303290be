//! Semaphores and notify lists, as a user who builds a primitive on them sees them.

mod notify_list;
mod semaphore;
