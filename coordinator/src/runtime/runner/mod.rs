//! Runs scripts and client locks: waits for their turns, locks and clients.

mod arrival;
mod explaining;
mod script;
mod silence;
mod statements;

pub use self::{
    arrival::{Arrival, disconnected},
    script::{Runner, Terminal},
    silence::ping_interval,
};
