//! The instance as its coordinator sees it, over a real connection.

mod attachment;
mod coordinator;
mod dumps;
mod operations;
mod shared_memory;
