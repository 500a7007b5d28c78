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
    fs::{FlockOperation, OFlags, flock, statvfs},
    io::Errno,
    process::{Resource, getrlimit},
};

use super::file_system::{Access, File, FileSystem, Kind, Status};

pub struct Local;

fn kind_of(kind: fs::FileType) -> Kind {
    match kind {
        _ if kind.is_file() => Kind::File,
        _ if kind.is_dir() => Kind::Folder,
        _ => Kind::Other,
    }
}

/// Whether `syncfs` is known to write all out and to report errors: on local file systems, from
/// Linux 5.8 on. On FUSE it does nothing, and on an overlay it misses errors.
#[cfg(target_os = "linux")]
fn trusts_syncfs(file: &fs::File) -> bool {
    /// ext2 to ext4, XFS, Btrfs, F2FS and tmpfs, as statfs(2) numbers them.
    const LOCAL: [u32; 5] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x0102_1994];
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let numbers = release
        .split(['.', '-'])
        .map_while(|n| n.parse::<u32>().ok());
    numbers.ge([5, 8])
        && rustix::fs::fstatfs(file).is_ok_and(|found| LOCAL.contains(&(found.f_type as u32)))
}

fn status(found: fs::Metadata) -> Status {
    let modified = found.modified().ok();
    let modified = modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Status {
        kind: kind_of(found.file_type()),
        size: found.len(),
        identity: (found.dev(), found.ino()),
        modified: modified.map_or(0, |since| since.as_micros() as u64),
    }
}

impl FileSystem for Local {
    fn status(&self, path: &Path) -> io::Result<Status> {
        fs::symlink_metadata(path).map(status)
    }

    fn list(&self, folder: &Path, kind: Kind, visit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        for item in fs::read_dir(folder)? {
            let item = item?;
            if kind_of(item.file_type()?) == kind {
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

    fn size_limit(&self) -> u64 {
        getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
    }

    fn available(&self, folder: &Path) -> Option<u64> {
        // Some file systems have no size, and give zeros.
        let found = statvfs(folder).ok().filter(|it| it.f_blocks > 0)?;
        Some(found.f_bavail.saturating_mul(found.f_frsize))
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

    fn sync_file_system(&self) -> io::Result<bool> {
        #[cfg(target_os = "linux")]
        return match rustix::fs::syncfs(&self.0) {
            Err(Errno::NOSYS | Errno::PERM) => Ok(false),
            synced => Ok(synced.map(|()| trusts_syncfs(&self.0))?),
        };
        #[cfg(not(target_os = "linux"))]
        Ok(false)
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

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    /// As on FUSE, `syncfs` succeeds there and does nothing.
    #[test]
    fn a_sync_of_an_unknown_file_system_does_not_count() {
        let folder = Local.open(Path::new("/proc"), Access::Folder).unwrap();
        assert!(!folder.sync_file_system().unwrap());
    }
}
