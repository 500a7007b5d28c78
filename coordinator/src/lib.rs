//! The Re Distinto coordinator: directory, placement, locks and scheduling.

mod config;

pub use config::{Access, Config, Distribution, Limits, OnDeadlock, Policy};
