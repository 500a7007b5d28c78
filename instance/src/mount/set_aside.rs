//! Keeping files that the instance must not lose and cannot serve.

use std::{
    fs,
    path::{Path, PathBuf},
};

use redistinto_proto::Error;

use super::{
    Mount, Paths,
    files::{self, Listing, Occupant, failed, show},
    names::{as_path, is_hashed},
};

/// A numbered folder under `.redistinto/set-aside/`, made when the first file needs it. Each
/// occasion has its own, so nothing that was set aside is ever overwritten.
#[derive(Default)]
pub(super) struct Shelf {
    folder: Option<PathBuf>,
}

impl Shelf {
    pub(super) fn folder(&mut self, paths: &Paths) -> Result<PathBuf, Error> {
        if let Some(folder) = &self.folder {
            return Ok(folder.clone());
        }
        let parent = paths.private.join("set-aside");
        files::own_folder(&parent)?;
        let mut number = 1u64;
        while files::occupant(&parent.join(number.to_string()))? != Occupant::Nothing {
            number += 1;
        }
        let folder = parent.join(number.to_string());
        files::create_folders(&folder)?;
        files::sync(&parent)?;
        files::sync(&paths.private)?;
        Ok(self.folder.insert(folder).clone())
    }

    /// Moves a value's file here, and says where it went. The key of a hashed name is copied
    /// along, and also stays where it is, so that moving the file back restores the value.
    pub(super) fn put(&mut self, paths: &Paths, name: &[u8]) -> Result<PathBuf, Error> {
        let folder = self.folder(paths)?;
        let target = folder.join(as_path(name));
        let key = paths.keys.join(as_path(name));
        if is_hashed(name) && key.is_file() {
            self.copy_private(paths, &key, "keys")?;
        }
        files::rename(&paths.value(name), &target)?;
        Ok(target)
    }

    /// Copies one of the instance's own files to the same place under this folder.
    pub(super) fn copy_private(
        &mut self,
        paths: &Paths,
        file: &Path,
        within: &str,
    ) -> Result<PathBuf, Error> {
        let folder = self.folder(paths)?.join(super::PRIVATE_FOLDER).join(within);
        files::create_folders(&folder)?;
        let copy = folder.join(file.file_name().unwrap_or_default());
        fs::copy(file, &copy).map_err(failed("keep a copy of", file))?;
        files::sync(&copy)?;
        Ok(copy)
    }

    /// Makes the moves durable.
    pub(super) fn close(self, paths: &Paths) -> Result<(), Error> {
        self.folder.map_or(Ok(()), |folder| {
            files::sync(&folder).and_then(|()| files::sync(&paths.root))
        })
    }
}

impl Mount {
    /// Moves every value's file aside, with a copy of their attributes.
    pub(crate) fn set_all_aside(&mut self, reason: &str) -> Result<(), Error> {
        let listing = Listing::of(&self.paths.root)?;
        let count = listing.names().len();
        if count == 0 {
            return Ok(());
        }
        let mut shelf = Shelf::default();
        if !self.attributes.is_empty() {
            shelf.copy_private(&self.paths, self.attributes.path(), "")?;
        }
        for name in listing.names() {
            shelf.put(&self.paths, name)?;
        }
        tracing::warn!(
            "set {count} files aside in {}: {reason}",
            show(&shelf.folder(&self.paths)?)
        );
        shelf.close(&self.paths)?;
        self.diverted.clear();
        self.attributes.reset(&[])
    }

    /// Keeps what a folder held before its first use, in case `--mount` was mistyped. Values are
    /// only ever renamed over a file, so a hard link keeps its content and takes no room.
    pub(super) fn keep_originals(&self) -> Result<(), Error> {
        let listing = Listing::of(&self.paths.root)?;
        let count = listing.names().len();
        if count == 0 {
            return Ok(());
        }
        let originals = self.paths.private.join("originals");
        files::own_folder(&originals)?;
        let staged = self.paths.staging.join("original");
        for name in listing.names() {
            let (file, kept) = (self.paths.value(name), originals.join(as_path(name)));
            if files::occupant(&kept)? == Occupant::Nothing && fs::hard_link(&file, &kept).is_err()
            {
                fs::copy(&file, &staged).map_err(failed("keep the original of", &file))?;
                files::sync(&staged)?;
                files::rename(&staged, &kept)?;
            }
        }
        files::sync(&originals)?;
        tracing::warn!(
            "{} was not a mount point before and already has {count} files, which become keys and can be \
             overwritten or removed; the originals are kept in {}",
            show(&self.paths.root),
            show(&originals),
        );
        Ok(())
    }
}
