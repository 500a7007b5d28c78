//! Reading the values that were set aside, and releasing those that the cluster has dealt with.

use std::path::PathBuf;

use prost::Message;
use redistinto_proto::{
    Code, Error,
    link::v2::{AsidePage, AsideValue, Place, ReadAside, ReleaseAside, call},
};

use super::{
    attributes::Notes,
    folder::Mount,
    names::{self, Named, PRIVATE_FOLDER, as_path},
    packed_shelf::PackedShelf,
    paths::Paths,
    set_aside::{OpenShelf, shelves},
};
use crate::disk::{failed, show};

const PAGE_VALUES: usize = 2048;
const PAGE_BYTES: usize = 4 << 20;

fn folder(paths: &Paths, kind: &str, shelf: u64) -> PathBuf {
    paths.private.join(kind).join(shelf.to_string())
}

impl Mount {
    /// Gives the answer as an encoded message.
    pub(super) fn answer(&mut self, call: &call::Kind) -> Result<Vec<u8>, Error> {
        match call {
            call::Kind::ReadAside(read) => self.read_aside(read).map(|page| page.encode_to_vec()),
            call::Kind::ReleaseAside(release) => self.release_aside(release).map(|()| Vec::new()),
            call::Kind::ReadBackup(_) => unreachable!("the engine answers that"),
        }
    }

    /// Counts the values that wait. What cannot be listed cannot be recovered either.
    pub(super) fn count_set_aside(&mut self) {
        let disk = &self.paths.disk;
        let count = |shelf| {
            let folder = folder(&self.paths, "set-aside", shelf);
            match PackedShelf::find(disk, &folder)? {
                Some(packed) => packed.waiting(disk),
                None => Ok(disk.list_values(&folder)?.names().len() as u64),
            }
        };
        let shelves = shelves(&self.paths).unwrap_or_default();
        self.set_aside = shelves.into_iter().flat_map(count).sum();
    }

    /// The latest folder comes first, so that of two values of a key the later is put back.
    fn read_aside(&mut self, read: &ReadAside) -> Result<AsidePage, Error> {
        if read.after.is_none() {
            self.open_shelf = None;
            self.count_set_aside();
        }
        let (mut page, mut bytes) = (AsidePage::default(), 0);
        for shelf in shelves(&self.paths)?.into_iter().rev() {
            let after = match &read.after {
                Some(after) if after.shelf < shelf => continue,
                Some(after) if after.shelf == shelf => &after.name[..],
                _ => &[],
            };
            let mut open = match self.open_shelf.take() {
                Some(open) if open.number == shelf && open.last == after => open,
                _ => OpenShelf::new(&self.paths, shelf)?,
            };
            for name in open.names.names().skip_while(|name| *name <= after) {
                let value = open.read(&self.paths, name, read.max_value_size);
                bytes += value.encoded_len();
                page.values.push(value);
                if page.values.len() == PAGE_VALUES || bytes >= PAGE_BYTES {
                    break;
                }
            }
            if let Some(packed) = &mut open.packed {
                page.values = packed.next_page(&self.paths.disk, shelf, after)?;
            }
            if let Some(last) = page.values.last().and_then(|last| last.place.as_ref()) {
                open.last = last.name.to_vec();
                self.open_shelf = Some(open);
                break;
            }
        }
        Ok(page)
    }

    fn release_aside(&mut self, release: &ReleaseAside) -> Result<(), Error> {
        let (paths, disk) = (&self.paths, &self.paths.disk);
        let shelf = folder(paths, "set-aside", release.shelf);
        let outdated = folder(paths, "outdated", release.shelf);
        let make_outdated = || {
            disk.own_folder(&paths.private.join("outdated"))?;
            disk.own_folder(&outdated).map(|()| outdated.clone())
        };
        let names = [&release.restored[..], &release.outdated].concat();
        if let Some(packed) = PackedShelf::find(disk, &shelf)? {
            packed.release(disk, &names.concat(), make_outdated)?;
            self.set_aside = self.set_aside.saturating_sub(names.len() as u64);
            return Ok(());
        } else if names
            .iter()
            .any(|name| names::locate(name).1.contains(&b'/'))
        {
            return Err(Code::Internal.error("a file's name has a slash"));
        }
        for name in &release.restored {
            disk.remove(&shelf.join(as_path(name)))?;
            self.set_aside = self.set_aside.saturating_sub(1);
        }
        if !release.outdated.is_empty() {
            make_outdated()?;
            for name in &release.outdated {
                disk.rename(
                    &shelf.join(as_path(name)),
                    &disk.prepare_value(&outdated, name)?,
                )?;
                self.set_aside = self.set_aside.saturating_sub(1);
            }
            disk.sync_values(&outdated)?;
        }
        disk.sync_values(&shelf)
    }
}

impl OpenShelf {
    fn new(paths: &Paths, number: u64) -> Result<Self, Error> {
        let folder = folder(paths, "set-aside", number);
        Ok(Self {
            number,
            packed: (PackedShelf::find(&paths.disk, &folder)?)
                .map(|packed| packed.reader(&paths.disk))
                .transpose()?,
            last: Vec::new(),
            names: paths.disk.list_values(&folder)?,
            notes: Notes::of_copy(&paths.disk, &folder.join(PRIVATE_FOLDER))?,
        })
    }

    fn read(&self, paths: &Paths, name: &[u8], max_value_size: u64) -> AsideValue {
        let mut value = AsideValue {
            place: Some(Place {
                shelf: self.number,
                name: name.to_vec().into(),
            }),
            ..AsideValue::default()
        };
        match self.key_and_content(paths, name, max_value_size) {
            Ok((key, content)) => {
                if let Some(noted) = self.notes.find(&key, &content).map(|it| it.apply(&[])) {
                    (value.deadline, value.pinned) = (noted.deadline.map(|it| it.0), noted.pinned);
                }
                (value.key, value.data) = (key.into(), content.into());
            }
            Err(error) => value.problem = Some(error.into()),
        }
        value
    }

    fn key_and_content(
        &self,
        paths: &Paths,
        name: &[u8],
        limit: u64,
    ) -> Result<(Vec<u8>, Vec<u8>), Error> {
        let folder = folder(paths, "set-aside", self.number);
        let key = match names::parse(name) {
            Named::Key(key) => key.into(),
            Named::Hashed => {
                let path = folder
                    .join(PRIVATE_FOLDER)
                    .join("keys")
                    .join(as_path(names::locate(name).1));
                let key = paths.disk.read(&path, names::KEY_BYTES);
                names::unhash(name, &key.map_err(failed("read", &path))?)
                    .ok_or_else(|| Code::DiskError.error(format!("{} is damaged", show(&path))))?
            }
        };
        let path = folder.join(as_path(name));
        let content = (paths.disk.read(&path, limit + 1)).map_err(failed("read", &path))?;
        if content.len() as u64 > limit {
            return Err(Code::ValueTooLarge.error(format!(
                "{} has over {limit} bytes; see --max-value-size",
                show(&path)
            )));
        }
        Ok((key, content))
    }
}
