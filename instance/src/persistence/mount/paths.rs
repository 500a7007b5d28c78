//! Where things are in a mount point.

use std::path::PathBuf;

use super::names::{Names, as_path};
use crate::disk::Disk;

pub(super) struct Paths {
    pub(super) disk: Disk,
    pub(super) root: PathBuf,
    pub(super) private: PathBuf,
    /// Files are written here, and then renamed into place.
    pub(super) staging: PathBuf,
    /// For each hashed name, a file of that name with the key.
    pub(super) keys: PathBuf,
    pub(super) names: Names,
}

impl Paths {
    pub(super) fn value(&self, name: &[u8]) -> PathBuf {
        self.root.join(as_path(name))
    }
}
