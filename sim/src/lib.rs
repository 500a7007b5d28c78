//! The real engines in one thread, in surroundings that are fake and come from a seed.
//!
//! [`run`] starts `machines`, gives them a `workload` and `faults`, and has the `history` checked.

mod check;
pub mod disk;
mod executor;
mod faults;
mod history;
pub mod instance;
mod machines;
mod metadata;
mod network;
mod run;
mod seeds;
mod setup;
mod workload;
mod world;

pub use self::{
    executor::now,
    run::{Summary, run},
    seeds::{Tally, run_all},
};
