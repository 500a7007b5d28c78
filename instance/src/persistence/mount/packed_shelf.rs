//! Values that were set aside from a log. A file for each would cost too much, so a shelf has them
//! in `.redistinto/values-COUNT`, as frames of puts. `.redistinto/released` has eight bytes for
//! each that no longer waits: the offset of its end.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use redistinto_proto::{
    Code, Error,
    link::v2::{AsideValue, Place},
    wire::{Change, Changes},
};

use super::names::PRIVATE_FOLDER;
use crate::{
    disk::{Access, Disk, File, failed, show},
    persistence::log_format::frame::{HEADER_BYTES, Header},
};

pub(super) const VALUES: &str = "values-";

pub(super) struct PackedShelf {
    values: PathBuf,
    count: u64,
    released: PathBuf,
}

/// Reads on from where the last page ended.
pub(super) struct PackedReader {
    shelf: PackedShelf,
    file: Box<dyn File>,
    offset: u64,
    released: BTreeSet<u64>,
}

impl PackedShelf {
    /// `None` if the shelf has no such file.
    pub(super) fn find(disk: &Disk, shelf: &Path) -> Result<Option<Self>, Error> {
        let folder = shelf.join(PRIVATE_FOLDER);
        if disk.occupant(&folder)?.is_none() {
            return Ok(None);
        }
        let count = |name| {
            str::from_utf8(name)
                .ok()?
                .strip_prefix(VALUES)?
                .parse()
                .ok()
        };
        let found = disk.list(&folder)?.names().find_map(count);
        Ok(found.map(|count| Self {
            values: folder.join(format!("{VALUES}{count}")),
            count,
            released: folder.join("released"),
        }))
    }

    fn released(&self, disk: &Disk) -> Result<BTreeSet<u64>, Error> {
        if disk.occupant(&self.released)?.is_none() {
            return Ok(BTreeSet::new());
        }
        let bytes = disk
            .read(&self.released, u64::MAX)
            .map_err(failed("read", &self.released))?;
        let offsets = bytes.as_chunks().0.iter().map(|it| u64::from_be_bytes(*it));
        Ok(offsets.filter(|offset| *offset > 0).collect())
    }

    pub(super) fn waiting(&self, disk: &Disk) -> Result<u64, Error> {
        Ok(self.count.saturating_sub(self.released(disk)?.len() as u64))
    }

    /// Once none waits, the file moves to the folder that `outdated` makes.
    pub(super) fn release(
        &self,
        disk: &Disk,
        names: &[u8],
        outdated: impl FnOnce() -> Result<PathBuf, Error>,
    ) -> Result<(), Error> {
        let path = &self.released;
        let file = disk
            .open(path, Access::Write)
            .map_err(failed("open", path))?;
        let end = file.status().map_err(failed("look at", path))?.size / 8 * 8;
        file.write_at(names, end).map_err(failed("write", path))?;
        disk.sync(&*file, path)?;
        if end + names.len() as u64 >= 8 * self.count && self.waiting(disk)? == 0 {
            let name = self.values.file_name().unwrap_or_default();
            disk.rename(&self.values, &outdated()?.join(name))?;
        }
        path.parent()
            .map_or(Ok(()), |folder| disk.sync_folder(folder))
    }

    pub(super) fn reader(self, disk: &Disk) -> Result<PackedReader, Error> {
        Ok(PackedReader {
            file: (disk.open(&self.values, Access::Read)).map_err(failed("read", &self.values))?,
            offset: 0,
            released: self.released(disk)?,
            shelf: self,
        })
    }
}

impl PackedReader {
    /// The waiting values of the next frame that has any `after` this name.
    pub(super) fn next_page(
        &mut self,
        disk: &Disk,
        shelf: u64,
        after: &[u8],
    ) -> Result<Vec<AsideValue>, Error> {
        let (path, mut values) = (&self.shelf.values, Vec::new());
        let damaged = || Code::DiskError.error(format!("{} is damaged", show(path)));
        while values.is_empty() {
            let mut frame = Vec::new();
            let mut read = |bytes: usize, frame: &mut _| {
                (disk.counted(self.file.read(bytes as u64, frame))).map_err(failed("read", path))
            };
            if read(HEADER_BYTES, &mut frame)? == 0 {
                break;
            }
            let header = Header::read(&frame, self.offset).ok_or_else(damaged)?;
            read(header.frame_bytes() - HEADER_BYTES, &mut frame)?;
            let mut changes = Changes::new(header.changes(&frame).ok_or_else(damaged)?);
            self.offset += frame.len() as u64;
            while let Some(Ok(Change::Put(put))) = changes.next() {
                let end = self.offset - 1 - changes.rest().len() as u64;
                let name = end.to_be_bytes().to_vec();
                if !self.released.contains(&end) && name[..] > *after {
                    values.push(AsideValue {
                        place: Some(Place {
                            shelf,
                            name: name.into(),
                        }),
                        key: put.key.to_vec().into(),
                        data: put.bytes.to_vec().into(),
                        deadline: put.deadline,
                        pinned: put.pinned,
                        problem: None,
                    });
                }
            }
        }
        Ok(values)
    }
}
