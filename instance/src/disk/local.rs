//! This machine's file system. What it creates is for the owner alone.

use std::{
    fs::{self, DirBuilder, OpenOptions},
    io::{self, Read},
    os::unix::{
        ffi::OsStrExt,
        fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt},
    },
    path::Path,
    time::{Duration, UNIX_EPOCH},
};

use rustix::{
    fs::{FlockOperation, OFlags, flock},
    io::Errno,
};

use super::file_system::{Access, File, FileSystem, Kind, Status};

pub struct Local;

fn status(found: fs::Metadata) -> Status {
    let modified = found.modified().ok();
    let modified = modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Status {
        kind: match found.file_type() {
            kind if kind.is_file() => Kind::File,
            kind if kind.is_dir() => Kind::Folder,
            _ => Kind::Other,
        },
        size: found.len(),
        identity: (found.dev(), found.ino()),
        modified: modified.map_or(0, |since| since.as_micros() as u64),
    }
}

impl FileSystem for Local {
    fn status(&self, path: &Path) -> io::Result<Status> {
        fs::symlink_metadata(path).map(status)
    }

    fn list(&self, folder: &Path, visit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        for item in fs::read_dir(folder)? {
            let item = item?;
            if item.file_type()?.is_file() {
                visit(item.file_name().as_bytes());
            }
        }
        Ok(())
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        DirBuilder::new().mode(0o700).create(path)
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let flags = match access {
            Access::Folder => OFlags::DIRECTORY,
            // A pipe in a file's place must not be waited for.
            _ => OFlags::NOFOLLOW | OFlags::NONBLOCK,
        };
        let writes = matches!(access, Access::Write | Access::Overwrite);
        let file = OpenOptions::new()
            .mode(0o600)
            .custom_flags(flags.bits() as i32)
            .read(!writes)
            .write(writes)
            .create(writes)
            .truncate(access == Access::Overwrite)
            .open(path)?;
        Ok(Box::new(LocalFile(file)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn syncs_as_a_whole(&self) -> bool {
        cfg!(target_os = "linux")
    }
}

struct LocalFile(fs::File);

impl File for LocalFile {
    fn status(&self) -> io::Result<Status> {
        self.0.metadata().map(status)
    }

    fn read(&mut self, limit: u64, out: &mut Vec<u8>) -> io::Result<usize> {
        (&self.0).take(limit).read_to_end(out)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn set_modified(&self, micros: u64) -> io::Result<()> {
        let time = UNIX_EPOCH.checked_add(Duration::from_micros(micros));
        self.0
            .set_modified(time.ok_or(io::ErrorKind::InvalidInput)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_all()
    }

    fn sync_file_system(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        return Ok(rustix::fs::syncfs(&self.0)?);
        #[cfg(not(target_os = "linux"))]
        Err(io::ErrorKind::Unsupported.into())
    }

    fn try_lock(&self, exclusive: bool) -> io::Result<bool> {
        let operation = match exclusive {
            true => FlockOperation::NonBlockingLockExclusive,
            false => FlockOperation::NonBlockingLockShared,
        };
        match flock(&self.0, operation) {
            Ok(()) => Ok(true),
            Err(Errno::WOULDBLOCK) => Ok(false),
            Err(cause) => Err(cause.into()),
        }
    }
}
