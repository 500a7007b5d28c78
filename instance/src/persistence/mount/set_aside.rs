//! Keeping files that the instance must not lose and cannot serve.

use std::path::{Path, PathBuf};

use redistinto_proto::Error;

use super::{
    attributes::Notes,
    names::{PRIVATE_FOLDER, as_path, is_hashed},
    packed_shelf::PackedReader,
    paths::Paths,
};
use crate::disk::{Kind, Listing, failed, show};

/// A numbered folder under `.redistinto/set-aside/`, made when the first file needs it. Each
/// occasion has its own, so nothing that was set aside is ever overwritten.
#[derive(Default)]
pub(super) struct Shelf {
    folder: Option<PathBuf>,
}

/// The folder that is being read. Listing it for each page would take too long.
pub(super) struct OpenShelf {
    pub number: u64,
    pub names: Listing,
    pub notes: Notes,
    pub packed: Option<PackedReader>,
    /// The name that its last page ended with.
    pub last: Vec<u8>,
}

/// The numbers of the folders that there are, in order.
pub(super) fn shelves(paths: &Paths) -> Result<Vec<u64>, Error> {
    let parent = paths.private.join("set-aside");
    if paths.disk.occupant(&parent)? != Some(Kind::Folder) {
        return Ok(Vec::new());
    }
    let number = |name| {
        str::from_utf8(name)
            .ok()?
            .parse::<u32>()
            .ok()
            .map(u64::from)
    };
    let folders = paths.disk.list_kind(&parent, Kind::Folder)?;
    let mut numbers = Vec::from_iter(folders.names().filter_map(number));
    numbers.sort();
    Ok(numbers)
}

impl Shelf {
    pub(super) fn folder(&mut self, paths: &Paths) -> Result<PathBuf, Error> {
        if let Some(folder) = &self.folder {
            return Ok(folder.clone());
        }
        let parent = paths.private.join("set-aside");
        paths.disk.own_folder(&parent)?;
        let number = shelves(paths)?.last().map_or(1, |last| last + 1);
        let folder = parent.join(number.to_string());
        paths.disk.create_folders(&folder)?;
        paths.disk.sync_folder(&paths.private)?;
        Ok(self.folder.insert(folder).clone())
    }

    /// Moves a value's file here, and says where it went. The key of a hashed name is copied
    /// along, and also stays where it is, so that moving the file back restores the value.
    pub(super) fn put(&mut self, paths: &Paths, name: &[u8]) -> Result<PathBuf, Error> {
        let folder = self.folder(paths)?;
        let target = paths.disk.prepare_value(&folder, name)?;
        let key = paths.key(name);
        if is_hashed(name) && paths.disk.occupant(&key)? == Some(Kind::File) {
            self.copy_private(paths, &key, "keys")?;
        }
        paths.disk.rename(&paths.value(name), &target)?;
        Ok(target)
    }

    /// Copies one of the instance's own files to the same place under this folder.
    pub(super) fn copy_private(
        &mut self,
        paths: &Paths,
        file: &Path,
        within: &str,
    ) -> Result<PathBuf, Error> {
        let folder = self.folder(paths)?.join(PRIVATE_FOLDER).join(within);
        paths.disk.create_folders(&folder)?;
        let copy = folder.join(file.file_name().unwrap_or_default());
        paths
            .disk
            .copy(file, &copy)
            .map_err(failed("keep a copy of", file))?;
        paths.disk.sync_folder(&folder)?;
        Ok(copy)
    }

    /// It comes before the values' files, so that none is here without its deadline and pin.
    pub(super) fn copy_attributes(&mut self, paths: &Paths, log: &[PathBuf]) -> Result<(), Error> {
        (log.iter()).try_for_each(|part| self.copy_private(paths, part, "").map(drop))
    }

    /// Makes the moves durable.
    pub(super) fn close(self, paths: &Paths) -> Result<(), Error> {
        let mut folders = self.folder.iter().chain([&paths.root]);
        folders.try_for_each(|folder| paths.disk.sync_values(folder))
    }
}

/// Moves every value's file aside, with a copy of the log of their `attributes`.
pub(super) fn move_all(paths: &Paths, attributes: &[PathBuf], reason: &str) -> Result<(), Error> {
    let (listing, mut shelf) = (paths.disk.list_values(&paths.root)?, Shelf::default());
    let count = listing.names().len();
    if count > 0 {
        shelf.copy_attributes(paths, attributes)?;
        for name in listing.names() {
            shelf.put(paths, name)?;
        }
        let folder = show(&shelf.folder(paths)?);
        tracing::warn!("set {count} files aside in {folder}: {reason}");
    }
    // Even with nothing to move: an earlier try may have failed to sync its moves.
    shelf.close(paths)
}

/// Keeps what a folder held before its first use, in case `--mount` was mistyped. Values are
/// only ever renamed over a file, so a hard link keeps its content and takes no room.
pub(super) fn keep_originals(paths: &Paths) -> Result<(), Error> {
    let disk = &paths.disk;
    let listing = disk.list(&paths.root)?;
    let count = listing.names().len();
    if count == 0 {
        return Ok(());
    }
    let originals = paths.private.join("originals");
    disk.own_folder(&originals)?;
    let staged = paths.staging.join("original");
    for name in listing.names() {
        let (file, kept) = (paths.value(name), originals.join(as_path(name)));
        if disk.occupant(&kept)?.is_none() && disk.hard_link(&file, &kept).is_err() {
            (disk.copy(&file, &staged)).map_err(failed("keep the original of", &file))?;
            disk.rename(&staged, &kept)?;
        }
    }
    disk.sync_folder(&originals)?;
    tracing::warn!(
        "{} was not a mount point before and already has {count} files, which become keys and can be \
         overwritten or removed; the originals are kept in {}",
        show(&paths.root),
        show(&originals),
    );
    Ok(())
}
