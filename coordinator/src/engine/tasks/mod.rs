//! The work that takes several steps. Each task is a state machine that is given the router.

mod compaction;
mod drain;
mod recovery;
mod settling;

pub use self::{compaction::Compaction, drain::Drains, recovery::Recovery, settling::Settling};
