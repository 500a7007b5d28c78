//! All of an instance's rules, with no socket, file, clock or thread.

mod clock;
mod copies;
mod dataset;
mod disk_watch;
mod inbox;
mod lifecycle;
mod operations;
mod outbox;
mod session;
mod stream;
mod terms;

pub(crate) use self::terms::{lost, out_of_turn};
pub use self::{lifecycle::Engine, terms::Terms};
