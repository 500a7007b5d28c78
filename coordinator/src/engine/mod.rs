//! The coordinator's decisions, as one state machine with no socket, file, clock, thread or waker.
//!
//! The runtime gives it *turns*: the time, then requests or events, and then it asks what to wake.
//! Each part owns its state and knows no other. The `router` combines them for requests, and the
//! `tasks` for work that takes several steps.

mod conflicts;
mod counters;
mod directory;
mod events;
mod explanations;
mod gates;
mod invalidation;
mod links;
mod locks;
mod membership;
mod placement;
mod router;
mod sessions;
mod tasks;
#[cfg(test)]
mod tests;

pub use self::{
    counters::{Counters, LATENCY_BOUNDS},
    events::{Admission, Departure, Engine},
    locks::{Acquired, Ending, Kind, Scripts},
    membership::Duplicate,
    router::{Committed, Entry, Router, Wake, Watched, Writes, check_bounds},
};
