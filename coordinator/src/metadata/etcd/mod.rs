//! Election and the saved state in etcd.
//!
//! Under the prefix, `leader` lives as long as the leader's lease, `roster` is the roster,
//! `absence/ID/` has a key for each frame of missed writes, and `sequence` numbers the leader's
//! last write.

mod client;
mod election;
mod kv;
mod records;

pub use self::{
    client::Client,
    election::Etcd,
    kv::{Condition, Granted, KeyValue, Kv, Range, Write},
};
