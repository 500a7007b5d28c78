//! What the instance needs of a file system.

use std::{io, path::Path};

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
    /// A link, a pipe or a device.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub kind: Kind,
    pub size: u64,
    /// The device and the inode.
    pub identity: (u64, u64),
    /// In microseconds since 1970.
    pub modified: u64,
}

/// What is opened, and what for. Only `Folder` follows a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Folder,
    Read,
    /// Creates the file if it is missing.
    Write,
    /// Creates the file, or empties it.
    Overwrite,
}

/// No change is durable until it is synced: content by its file, and a name by its folder.
pub trait FileSystem: Send + Sync {
    /// Does not follow a link.
    fn status(&self, path: &Path) -> io::Result<Status>;
    /// Visits the names of all of one kind in `folder`, in any order.
    fn list(&self, folder: &Path, kind: Kind, visit: &mut dyn FnMut(&[u8])) -> io::Result<()>;
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// The most bytes that a file may have.
    fn size_limit(&self) -> u64;
    /// The bytes that can still be written under `folder`, if it can tell.
    fn available(&self, folder: &Path) -> Option<u64>;
}

/// An open file or folder.
pub trait File: Send {
    fn status(&self) -> io::Result<Status>;
    /// Appends up to `limit` further bytes to `out`, fewer only at the end, and says how many.
    fn read(&mut self, limit: u64, out: &mut Vec<u8>) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn set_size(&self, size: u64) -> io::Result<()>;
    fn set_modified(&self, micros: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Syncs all on its file system, and reports write errors since it was opened. False where that
    /// cannot be relied on, and at best makes each file's own sync quick.
    fn sync_file_system(&self) -> io::Result<bool>;
    /// Locks it until it is closed. False if another holds a lock that is in the way.
    fn try_lock(&self, exclusive: bool) -> io::Result<bool>;
}
