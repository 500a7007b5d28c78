//! One module for each table.

pub mod dump;
pub mod full_store;
pub mod hit_ratio;
pub mod log_pauses;
pub mod memory;
pub mod near_reads;
pub mod pauses;
pub mod read_cache;
pub mod replicas;
pub mod restart;
pub mod script;
pub mod store;
pub mod throughput;
