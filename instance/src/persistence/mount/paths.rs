//! Where things are in a mount point.

use std::path::{Path, PathBuf};

use redistinto_proto::Error;
use redistinto_store::Database;

use super::names::{DATABASES, Names, PRIVATE_FOLDER, as_path, locate, within};
use crate::disk::{Disk, Kind, Listing};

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

    /// The file that has the key of a hashed name.
    pub(super) fn key(&self, name: &[u8]) -> PathBuf {
        self.keys.join(as_path(locate(name).1))
    }
}

/// The values' files under a `root`, which is a mount point or a folder of those set aside.
impl Disk {
    /// The databases beside 0 that have a folder.
    fn databases(&self, root: &Path) -> Result<Vec<(Database, PathBuf)>, Error> {
        let parent = root.join(DATABASES);
        if self.occupant(&parent)? != Some(Kind::Folder) {
            return Ok(Vec::new());
        }
        let folders = self.list_kind(&parent, Kind::Folder)?;
        let exists = |it: &Database| {
            folders
                .names()
                .any(|name| name == it.to_string().as_bytes())
        };
        let found = Database::all().skip(1).filter(exists);
        Ok(found.map(|it| (it, parent.join(it.to_string()))).collect())
    }

    /// Their names, in order.
    pub(super) fn list_values(&self, root: &Path) -> Result<Listing, Error> {
        let mut listing = self.list(root)?;
        for (database, folder) in self.databases(root)? {
            listing.merge(self.list(&folder)?.names().map(|it| within(database, it)));
        }
        Ok(listing)
    }

    /// Makes their names durable.
    pub(super) fn sync_values(&self, root: &Path) -> Result<(), Error> {
        let mut folders = Vec::from_iter(self.databases(root)?.into_iter().map(|it| it.1));
        if !folders.is_empty() {
            folders.extend([DATABASES, PRIVATE_FOLDER].map(|it| root.join(it)));
        }
        folders.iter().try_for_each(|it| self.sync_folder(it))?;
        self.sync_folder(root)
    }

    /// Makes the folder that a file of this name goes in, and gives the file's path.
    pub(super) fn prepare_value(&self, root: &Path, name: &[u8]) -> Result<PathBuf, Error> {
        if let (database, _) = locate(name)
            && database != Database::ZERO
        {
            self.own_folder(&root.join(DATABASES))?;
            self.own_folder(&root.join(DATABASES).join(database.to_string()))?;
        }
        Ok(root.join(as_path(name)))
    }
}
