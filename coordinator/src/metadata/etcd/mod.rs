//! Election and the saved state in etcd.
//!
//! Under the prefix, `leader` lives as long as the leader's lease. `lease` names the last leader's
//! lease, and `resigned` the last that its holder gave up. `roster` is the roster, `absence/ID/` has
//! a key for each frame of missed writes, and `sequence` numbers the leader's last write.

mod client;
mod election;
mod kv;
mod members;
mod messages;
mod quota;
mod records;
mod reported;

pub use self::{
    client::Client,
    election::Etcd,
    kv::{Condition, Entry, Granted, KeyValue, Kv, Range, TimeLeft, Write},
    quota::watch_quota,
};
