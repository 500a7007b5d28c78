//! The mount point: a plain file for each value, unless it has a log, and everything else under `.redistinto/`.

mod attributes;
mod commit;
mod folder;
mod host;
mod identity;
mod load;
mod log;
mod names;
mod packed_shelf;
mod packing;
mod paths;
mod recovery;
mod reload;
mod room;
mod set_aside;
mod squeeze;
#[cfg(test)]
mod tests;
mod work;

pub use self::{folder::Mount, host::Host, log::LogFolder};
