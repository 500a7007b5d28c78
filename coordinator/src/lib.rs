//! The Re Distinto coordinator: directory, placement, locks and scheduling, behind gRPC, RESP and
//! HTTP.
//!
//! A request goes one way: from a `front`, through the `runtime`'s handle, into the `engine`, over
//! an instance's link, and back. The engine makes every decision, and does no I/O.

mod certificate;
mod config;
#[doc(hidden)]
mod engine;
#[doc(hidden)]
mod front;
#[doc(hidden)]
mod metadata;
#[doc(hidden)]
mod model;
#[doc(hidden)]
mod platform;
mod reloader;
#[doc(hidden)]
mod runtime;
mod server;
mod settings;

pub use config::{Access, Config, Distribution, Limits, OnDeadlock, Policy};
#[doc(hidden)]
pub use front::resp::parser as resp_parser;
pub use reloader::Reloader;
pub use server::{Addresses, Server};
pub use settings::{EtcdCredentials, Password, Preset, Settings};

/// A coordinator without its sockets, files and clocks. It is not part of the public API.
#[doc(hidden)]
pub mod simulation {
    pub use crate::{
        front::resp::{Shared, converse},
        metadata::{Metadata, begin_epoch, etcd},
        model::{Change, Now, Saved},
        platform::Platform,
        runtime::{Cluster, Node, Runner, Terminal, Terms},
    };
}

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
