//! The store of one Re Distinto instance: entries, index, replacement, expiry and compaction.
//!
//! Nothing here does I/O or reads a clock. The time is an argument, and what readers need lives in
//! one flat mapping that another process can map read-only.
//!
//! ```
//! use redistinto_store::{Geometry, Policy, Store, Timestamp, Value};
//!
//! let geometry = Geometry { entries: 8, entry_size: 10, max_key_length: 40 };
//! let mut store = Store::new(geometry, Policy::default(), 7)?;
//! let (key, now) = (store.key(b"greeting"), Timestamp(0));
//! store.write(key, Value::plain(b"good morning"), now)?;
//!
//! let slot = store.find(key, now).expect("just written");
//! assert_eq!(store.value(slot).bytes, b"good morning");
//! assert_eq!(store.span(slot).entries, 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bitmap;
mod blueprint;
mod budget;
mod cache;
mod database;
mod free_runs;
mod geometry;
pub mod glob;
mod lease;
mod memory;
mod owners;
mod policy;
mod ranking;
mod reader;
mod region;
mod removals;
mod replacement;
mod snapshot;
mod store;
mod table;
#[doc(hidden)]
#[allow(missing_docs)]
pub mod trace;
mod value;

pub use blueprint::Blueprint;
pub use cache::{CacheCounters, CacheLimits, Cached, FillTicket, RollOverCache};
#[doc(hidden)]
pub use database::{Database, Keyspace};
pub use geometry::{Entry, Geometry, SetupError, Span};
#[doc(hidden)]
pub use lease::Lease;
#[doc(hidden)]
pub use memory::prefetch;
pub use policy::{Algorithm, LARGE_STORE_ENTRIES, Policy, Replace, Replacement, UnknownChoice};
pub use reader::{AttachError, Attributes, Reader, Unsettled};
pub use region::{InvalidRegionName, region_name};
pub use removals::{Cause, Removal};
#[doc(hidden)]
pub use store::SnapshotError;
pub use store::{Compaction, Cursor, Refusal, Store, Usage, Written};
pub use table::{Key, KeyHash, Slot, layout::MAPPING_MAGIC};
pub use value::{Timestamp, Value};
