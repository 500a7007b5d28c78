//! Folders and names: those that a process sees, and those that a power cut leaves.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    os::unix::ffi::OsStrExt,
    path::{Component, Path},
};

use fastrand::Rng;
use rustix::io::Errno;

use super::content::Content;

pub(super) type Inode = u64;
/// A folder, and a name in it.
pub(super) type Place = (Inode, Vec<u8>);
/// Names that change together or not at all, as the two of a rename do.
type Change = Vec<(Place, Option<Inode>)>;

const ROOT: Inode = 0;

/// An inode that is not among the `files` is a folder.
#[derive(Default)]
pub(super) struct Tree {
    pub(super) files: BTreeMap<Inode, Content>,
    visible: BTreeMap<Place, Inode>,
    durable: BTreeMap<Place, Inode>,
    /// Oldest first.
    unsynced: Vec<Change>,
    last_inode: Inode,
}

fn apply(names: &mut BTreeMap<Place, Inode>, change: &Change) {
    for (place, inode) in change {
        match inode {
            Some(inode) => names.insert(place.clone(), *inode),
            None => names.remove(place),
        };
    }
}

impl Tree {
    pub(super) fn find(&self, path: &Path) -> io::Result<Inode> {
        let mut trail = vec![];
        for component in path.components() {
            let folder = self.as_folder(trail.last().copied().unwrap_or(ROOT))?;
            match component {
                Component::Normal(name) => {
                    trail.push(
                        self.at(&(folder, name.as_bytes().into()))
                            .ok_or(Errno::NOENT)?,
                    );
                }
                Component::ParentDir => drop(trail.pop()),
                _ => {}
            }
        }
        Ok(trail.pop().unwrap_or(ROOT))
    }

    pub(super) fn as_folder(&self, inode: Inode) -> io::Result<Inode> {
        match self.files.contains_key(&inode) {
            true => Err(Errno::NOTDIR.into()),
            false => Ok(inode),
        }
    }

    pub(super) fn file(&mut self, inode: Inode) -> io::Result<&mut Content> {
        Ok(self.files.get_mut(&inode).ok_or(Errno::ISDIR)?)
    }

    pub(super) fn place(&self, path: &Path) -> io::Result<Place> {
        let (folder, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        Ok((self.as_folder(self.find(folder)?)?, name.as_bytes().into()))
    }

    pub(super) fn at(&self, place: &Place) -> Option<Inode> {
        self.visible.get(place).copied()
    }

    /// The bytes and inodes that have names.
    pub(super) fn usage(&self) -> (usize, usize) {
        let files = self.visible.values().filter_map(|it| self.files.get(it));
        let bytes = files.map(|file| file.visible.bytes.len()).sum();
        (bytes, self.visible.len())
    }

    /// Those of the `files`, or else of the folders.
    pub(super) fn names_in(&self, folder: Inode, files: bool) -> Vec<Vec<u8>> {
        (self.visible.range((folder, vec![])..(folder + 1, vec![])))
            .filter(|(_, inode)| self.files.contains_key(inode) == files)
            .map(|((_, name), _)| name.clone())
            .collect()
    }

    /// Makes a file with this content, or without any a folder.
    pub(super) fn create(&mut self, place: Place, content: Option<Content>) -> Inode {
        self.last_inode += 1;
        self.files.extend(content.map(|it| (self.last_inode, it)));
        self.change(vec![(place, Some(self.last_inode))]);
        self.last_inode
    }

    pub(super) fn change(&mut self, change: Change) {
        apply(&mut self.visible, &change);
        self.unsynced.push(change);
    }

    pub(super) fn sync_folder(&mut self, folder: Inode) {
        let mut left: Vec<Change> = vec![];
        for change in std::mem::take(&mut self.unsynced) {
            if change.iter().all(|(place, _)| place.0 != folder) {
                left.push(change);
                continue;
            }
            apply(&mut self.durable, &change);
            // An earlier change to one of these names can no longer show.
            for earlier in &mut left {
                earlier.retain(|(old, _)| change.iter().all(|(new, _)| new != old));
            }
            left.retain(|earlier| !earlier.is_empty());
        }
        self.unsynced = left;
    }

    pub(super) fn sync_all(&mut self) {
        self.files.values_mut().for_each(Content::sync);
        self.unsynced.clear();
        self.durable = self.visible.clone();
    }

    /// Keeps any subset of the changes that were not synced.
    pub(super) fn power_cut(&mut self, rng: &mut Rng) {
        let kept_in_four = rng.u8(..=4);
        for change in self.unsynced.drain(..) {
            if rng.u8(..4) < kept_in_four {
                apply(&mut self.durable, &change);
            }
        }
        self.visible = self.durable.clone();
        let named: BTreeSet<_> = self.visible.values().collect();
        self.files.retain(|inode, _| named.contains(inode));
        self.files.values_mut().for_each(|file| file.power_cut(rng));
    }
}
