//! The engine's surroundings in a real process: sockets, threads, clocks and shared memory.

mod clock;
mod disk_thread;
mod event_loop;
mod heap;
mod heartbeat;
mod link;
mod shared_memory;

pub(crate) use self::{event_loop::Runtime, link::Coordinator};
