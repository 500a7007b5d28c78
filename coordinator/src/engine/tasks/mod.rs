//! The work that takes several steps. Each task is a state machine that is given the router.

mod compaction;
mod drain;
mod recovery;
mod replication;
mod settling;

pub use self::{
    compaction::Compaction,
    drain::{Drains, Job},
    recovery::Recovery,
    replication::{Event, Goal, Replication},
    settling::Settling,
};
