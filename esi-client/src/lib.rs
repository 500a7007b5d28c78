//! The async client and ESI script runner of Re Distinto.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use redistinto_client::{Client, SetOptions};
//!
//! # async fn example() -> Result<(), redistinto_client::Error> {
//! let client = Client::connect("127.0.0.1:7380").await?;
//! let for_a_minute = SetOptions::new().ttl(Duration::from_secs(60));
//! client.set_with("session:7", "ana", for_a_minute).await?;
//! assert_eq!(client.get("session:7").await?.unwrap(), "ana");
//! # Ok(())
//! # }
//! ```
//!
//! [`Client`] reads and writes values, and leads to the rest: [`Client::lock`] for locks,
//! [`Client::start`] and [`Client::prompt`] for [scripts](script), and [`Client::admin`].
//! [`Options::cache`] and [`Options::shared_memory`] serve reads without the network.
//! [`backup`] moves whole data sets.

mod admin;
pub mod backup;
mod cache;
mod client;
mod clock;
mod cluster_clock;
mod link;
mod lock;
mod operation;
mod options;
mod pipeline;
mod regions;
pub mod script;
pub mod shared_memory;
pub mod text;
mod values;

pub use admin::Admin;
pub use bytes::Bytes;
pub use cache::CacheOptions;
pub use client::Client;
pub use lock::LockGuard;
pub use operation::{GetOptions, SetOptions};
pub use options::Options;
pub use redistinto_proto::{
    Code, Error,
    dial::{Target, Tls, Token},
    v1,
};
pub use redistinto_store::CacheCounters;
