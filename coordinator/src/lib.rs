//! The Re Distinto coordinator: directory, placement, locks and scheduling, behind gRPC, RESP and
//! HTTP.
//!
//! A request goes one way: from a front (`grpc`, `resp`, `http`) into the `core`, over an
//! instance's link, and back. The core and `scripts` decide, without I/O. `runner`, `admin` and
//! `drain` are the procedures that take several steps, and `state` saves what must outlive a crash.

mod access;
mod admin;
mod budget;
mod cluster;
mod config;
mod core;
mod drain;
mod grpc;
mod http;
mod listener;
mod operations_log;
mod resp;
mod runner;
mod scripts;
mod server;
mod state;

pub use config::{Access, Config, Distribution, Limits, OnDeadlock, Policy};
#[doc(hidden)]
pub use resp::parser as resp_parser;
pub use server::{Addresses, Server};

/// The settings of a property test: the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
