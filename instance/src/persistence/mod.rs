//! Key files: what must be written, and when.
//!
//! [`KeyFiles`] lives in the engine and does no I/O. It gives out [`Job`]s, which a [`Mount`] does
//! in order wherever the runtime likes, and takes back what was [`Done`].

mod batch;
mod flights;
mod job;
mod key_files;
mod mount;
mod pass;

pub use self::{
    job::{Done, Job},
    mount::{Host, Mount},
};
pub(crate) use self::{
    job::{Load, Loaded, Outcome, Ticket, setup_error},
    key_files::{DiskState, KeyFiles, Request},
};
