//! What must be written, and when: key files, the log, or nothing.
//!
//! A [`Persister`] lives in the engine and does no I/O. It gives out [`Job`]s, which a [`Mount`]
//! does wherever the runtime likes, and takes back what was [`Done`].

mod batch;
mod calls;
mod changes;
mod flights;
mod gone;
mod job;
mod key_files;
mod log;
mod log_format;
mod mount;
mod pass;
mod persister;
mod tickets;
mod versions;
mod volatile;

pub(crate) use self::{
    changes::{apply, clear, delete_each, flushed, put_of, scan},
    job::{Kept, Load, Loaded, Outcome, Ticket, setup_error},
    key_files::KeyFiles,
    log::Log,
    persister::{DiskState, Doubt, Persister, Request},
    volatile::Volatile,
};
pub use self::{
    job::{Done, Job},
    mount::{Host, LogFolder, Mount},
};
