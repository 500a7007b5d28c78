//! What the log is made of, for the engine that writes it and the mount point that reads it.

pub(super) mod frame;
pub(super) mod layout;
