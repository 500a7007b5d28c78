//! File operations that count as progress, and whose errors name the path and the cause.

use std::{
    io::{self, ErrorKind},
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use redistinto_proto::{Code, Error, key::printable};
use rustix::io::Errno;

use super::file_system::{Access, File, FileSystem, Kind, Status};

/// A large file is read and written in pieces, so that a slow disk still shows progress.
const PIECE_BYTES: usize = 1 << 20;

pub(crate) fn show(path: &Path) -> String {
    printable(path.as_os_str().as_bytes()).into_owned()
}

/// Turns the failure of `action` on `path` into a `disk_error`.
pub(crate) fn failed<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Error + 'a {
    move |cause| Code::DiskError.error(format!("cannot {action} {}: {cause}", show(path)))
}

/// Whether the cause of an error from [`failed`] is a want of blocks, inodes or quota.
pub(crate) fn lacks_room(error: &Error) -> bool {
    let is_cause = |cause: Errno| error.message.ends_with(&io::Error::from(cause).to_string());
    is_cause(Errno::NOSPC) || is_cause(Errno::DQUOT)
}

/// Passes over any error but a fault of the device.
fn device_fault(outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(cause) if Errno::from_io_error(&cause) == Some(Errno::IO) => Err(cause),
        _ => Ok(()),
    }
}

/// A file system, and a count of what has been done on it. Clones share both.
#[derive(Clone)]
pub struct Disk {
    file_system: Arc<dyn FileSystem>,
    progress: Arc<AtomicU64>,
}

impl Disk {
    pub fn new(file_system: impl FileSystem + 'static) -> Self {
        Self {
            file_system: Arc::new(file_system),
            progress: Arc::default(),
        }
    }

    /// The file operations that have ended, well or not.
    pub fn progress(&self) -> u64 {
        self.progress.load(Relaxed)
    }

    /// Notes that the operation which gave `outcome` has ended.
    pub(crate) fn counted<T>(&self, outcome: T) -> T {
        self.progress.fetch_add(1, Relaxed);
        outcome
    }

    pub(crate) fn size_limit(&self) -> u64 {
        self.file_system.size_limit()
    }

    /// The bytes that can still be written under `folder`. With no limit known, there is none.
    pub(crate) fn available(&self, folder: &Path) -> u64 {
        self.file_system.available(folder).unwrap_or(u64::MAX)
    }

    pub(crate) fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        self.counted(self.file_system.open(path, access))
    }

    pub(crate) fn status(&self, path: &Path) -> Result<Option<Status>, Error> {
        match self.counted(self.file_system.status(path)) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some).map_err(failed("look at", path)),
        }
    }

    /// What has this name, if anything does.
    pub(crate) fn occupant(&self, path: &Path) -> Result<Option<Kind>, Error> {
        Ok(self.status(path)?.map(|found| found.kind))
    }

    /// Creates a folder and those above it that are missing, durably.
    pub(crate) fn create_folders(&self, path: &Path) -> Result<(), Error> {
        let create = || self.counted(self.file_system.create_folder(path));
        let mut created = create();
        if let (Err(cause), Some(parent)) = (&created, path.parent())
            && cause.kind() == ErrorKind::NotFound
        {
            self.create_folders(parent)?;
            created = create();
        }
        match created {
            Ok(()) => self.sync_parent(path),
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Ok(()),
            Err(cause) => Err(failed("create the folder", path)(cause)),
        }
    }

    /// As `create_folders`, but a link will not do: it could lead out of the mount point.
    pub(crate) fn own_folder(&self, path: &Path) -> Result<(), Error> {
        match self.occupant(path)? {
            Some(Kind::Folder) => Ok(()),
            None => self.create_folders(path),
            _ => Err(Code::DiskError.error(format!(
                "{} must be a folder, and is a file or a link; move it away",
                show(path)
            ))),
        }
    }

    /// Puts up to `limit` bytes of a file in `content`, and returns the file.
    pub(crate) fn read_into(
        &self,
        path: &Path,
        mut limit: u64,
        content: &mut Vec<u8>,
    ) -> io::Result<Box<dyn File>> {
        let mut file = self.open(path, Access::Read)?;
        content.clear();
        while self.counted(file.read(limit.min(PIECE_BYTES as u64), content))? == PIECE_BYTES {
            limit -= PIECE_BYTES as u64;
        }
        Ok(file)
    }

    pub(crate) fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        let mut content = Vec::new();
        self.read_into(path, limit, &mut content).map(|_| content)
    }

    pub(crate) fn write(&self, path: &Path, content: &[u8]) -> Result<Box<dyn File>, Error> {
        let file = (self.open(path, Access::Overwrite)).map_err(failed("create", path))?;
        for (piece, offset) in content.chunks(PIECE_BYTES).zip((0..).step_by(PIECE_BYTES)) {
            if let Err(cause) = self.counted(file.write_at(piece, offset)) {
                // The part that fitted would leave no room for smaller files.
                let _ = self.remove(path);
                return Err(failed("write", path)(cause));
            }
        }
        Ok(file)
    }

    /// Gives `path` new content by way of `staged`, so that a crash leaves the old or the new.
    pub(crate) fn replace(&self, path: &Path, staged: &Path, content: &[u8]) -> Result<(), Error> {
        self.sync(&*self.write(staged, content)?, staged)?;
        self.rename(staged, path)?;
        path.parent()
            .map_or(Ok(()), |folder| self.sync_folder(folder))
    }

    /// Copies a file, and syncs the copy's content.
    pub(crate) fn copy(&self, from: &Path, to: &Path) -> io::Result<()> {
        let (mut source, copy) = (
            self.open(from, Access::Read)?,
            self.open(to, Access::Overwrite)?,
        );
        let (mut piece, mut offset) = (Vec::new(), 0);
        while source.read(PIECE_BYTES as u64, &mut piece)? > 0 {
            self.counted(copy.write_at(&piece, offset))?;
            offset += piece.len() as u64;
            piece.clear();
        }
        self.counted(copy.sync())
    }

    pub(crate) fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.counted(self.file_system.hard_link(from, to))
    }

    pub(crate) fn rename(&self, from: &Path, to: &Path) -> Result<(), Error> {
        (self.counted(self.file_system.rename(from, to))).map_err(failed("move a file to", to))
    }

    /// Succeeds if the file is gone already.
    pub(crate) fn remove(&self, path: &Path) -> Result<(), Error> {
        match self.counted(self.file_system.remove(path)) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => Err(failed("remove", path)(cause)),
            _ => Ok(()),
        }
    }

    pub(crate) fn sync(&self, file: &dyn File, path: &Path) -> Result<(), Error> {
        self.counted(file.sync()).map_err(failed("sync", path))
    }

    pub(crate) fn sync_file(&self, path: &Path) -> Result<(), Error> {
        (self.open_and_sync(path, Access::Read)).map_err(failed("sync", path))
    }

    pub(crate) fn sync_folder(&self, path: &Path) -> Result<(), Error> {
        (self.open_and_sync(path, Access::Folder)).map_err(failed("sync", path))
    }

    /// Makes the name of `folder` durable. Its parent may be another's, which cannot be read or
    /// synced, so only a fault of the device is an error.
    pub(crate) fn sync_parent(&self, folder: &Path) -> Result<(), Error> {
        let parent = folder.join("..");
        device_fault(self.open_and_sync(&parent, Access::Folder)).map_err(failed("sync", &parent))
    }

    /// Some file systems refuse this, and keep the time of the write.
    pub(crate) fn set_modified(
        &self,
        file: &dyn File,
        path: &Path,
        micros: u64,
    ) -> Result<(), Error> {
        device_fault(file.set_modified(micros)).map_err(failed("set the time of", path))
    }

    fn open_and_sync(&self, path: &Path, access: Access) -> io::Result<()> {
        self.counted(self.open(path, access)?.sync())
    }

    /// The plain files in a folder.
    pub(crate) fn list(&self, folder: &Path) -> Result<Listing, Error> {
        self.list_kind(folder, Kind::File)
    }

    pub(crate) fn list_kind(&self, folder: &Path, kind: Kind) -> Result<Listing, Error> {
        let (mut bytes, mut names) = (Vec::new(), Vec::new());
        let mut visit = |name: &[u8]| {
            bytes.extend_from_slice(self.counted(name));
            names.push((bytes.len() - name.len(), bytes.len()));
        };
        (self.file_system.list(folder, kind, &mut visit)).map_err(failed("list", folder))?;
        names.sort_unstable_by_key(|&(start, end)| &bytes[start..end]);
        Ok(Listing { bytes, names })
    }
}

/// Names in a folder, in byte order. They share one buffer, because a
/// million small allocations would stay resident long after a reload.
pub(crate) struct Listing {
    bytes: Vec<u8>,
    names: Vec<(usize, usize)>,
}

impl Listing {
    /// Adds names, and keeps all in order.
    pub(crate) fn merge(&mut self, names: impl Iterator<Item = Vec<u8>>) {
        for name in names {
            self.names
                .push((self.bytes.len(), self.bytes.len() + name.len()));
            self.bytes.extend(name);
        }
        (self.names).sort_by_key(|&(start, end)| &self.bytes[start..end]);
    }

    pub(crate) fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.names
            .iter()
            .map(|&(start, end)| &self.bytes[start..end])
    }
}
