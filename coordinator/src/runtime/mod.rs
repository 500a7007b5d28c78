//! What the engine lacks: the mutex, wakers, timers and leadership. It holds no rules.

mod admin;
mod backup;
mod budget;
mod cluster;
mod epoch;
mod fill;
mod leadership;
mod link;
mod operations_log;
mod recover;
mod restore;
mod runner;
mod session;
mod wakers;

pub use self::{
    budget::{Budget, Charge, Rank, STALL_LIMIT, Seat},
    cluster::{Cluster, stopped},
    leadership::{Node, Terms},
    operations_log::{OperationsLog, PATIENCE as LOG_PATIENCE, Writer},
    runner::{Arrival, Runner, Terminal, disconnected, ping_interval},
    session::Session,
};
