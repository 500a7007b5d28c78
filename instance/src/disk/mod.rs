//! The file system, behind a trait that a simulation can fake.

mod file_system;
mod files;
mod local;

pub(crate) use self::files::{Listing, failed, lacks_room, show};
pub use self::{
    file_system::{Access, File, FileSystem, Kind, Status},
    files::Disk,
    local::Local,
};
