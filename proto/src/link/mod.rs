//! What the coordinator and its instances say to each other.
//!
//! These are the messages of link version 1, which a coordinator reads only to refuse an instance
//! that speaks it. The present version is private to the servers.

pub use crate::generated::link::v1::*;

#[doc(hidden)]
pub mod local;
#[doc(hidden)]
pub mod memory;
#[doc(hidden)]
pub mod v2;
