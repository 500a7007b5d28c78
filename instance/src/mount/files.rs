//! File operations whose errors name the path and the cause, and whose results are private.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Write},
    os::unix::{
        ffi::OsStrExt,
        fs::{DirBuilderExt, OpenOptionsExt},
    },
    path::Path,
};

use redistinto_proto::{Code, Error, key::printable};
use rustix::fs::OFlags;

pub(super) fn show(path: &Path) -> String {
    printable(path.as_os_str().as_bytes()).into_owned()
}

/// Turns the failure of `action` on `path` into a `disk_error`.
pub(super) fn failed<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Error + 'a {
    move |cause| Code::DiskError.error(format!("cannot {action} {}: {cause}", show(path)))
}

/// What has a name, without following a link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occupant {
    Nothing,
    File,
    Folder,
    Other,
}

pub(super) fn occupant(path: &Path) -> Result<Occupant, Error> {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_file() => Ok(Occupant::File),
        Ok(found) if found.is_dir() => Ok(Occupant::Folder),
        Ok(_) => Ok(Occupant::Other),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Occupant::Nothing),
        Err(error) => Err(failed("look at", path)(error)),
    }
}

/// Options that never follow a link or wait for a pipe, and create files for the owner alone.
pub(super) fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options
        .mode(0o600)
        .custom_flags((OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32);
    options
}

pub(super) fn create_folders(path: &Path) -> Result<(), Error> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .map_err(failed("create the folder", path))
}

/// As `create_folders`, but a link will not do: it could lead out of the mount point.
pub(super) fn own_folder(path: &Path) -> Result<(), Error> {
    match occupant(path)? {
        Occupant::Folder => Ok(()),
        Occupant::Nothing => create_folders(path),
        _ => Err(Code::DiskError.error(format!(
            "{} must be a folder, and is a file or a link; move it away",
            show(path)
        ))),
    }
}

pub(super) fn write(path: &Path, content: &[u8]) -> Result<File, Error> {
    let mut file = options()
        .write(true)
        .create(true)
        .truncate(true)
        .open(path)
        .map_err(failed("create", path))?;
    if let Err(cause) = file.write_all(content) {
        // The part that fitted would leave no room for smaller files.
        let _ = remove(path);
        return Err(failed("write", path)(cause));
    }
    Ok(file)
}

/// Gives `path` new content by way of `staged`, so that a crash leaves the old or the new.
pub(super) fn replace(path: &Path, staged: &Path, content: &[u8]) -> Result<(), Error> {
    write(staged, content)?
        .sync_all()
        .map_err(failed("sync", staged))?;
    rename(staged, path)?;
    path.parent().map_or(Ok(()), sync)
}

pub(super) fn rename(from: &Path, to: &Path) -> Result<(), Error> {
    fs::rename(from, to).map_err(failed("move a file to", to))
}

/// Succeeds if the file is gone already.
pub(super) fn remove(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(failed("remove", path)(error)),
        _ => Ok(()),
    }
}

/// Syncs a file or a folder.
pub(super) fn sync(path: &Path) -> Result<(), Error> {
    File::open(path)
        .and_then(|file| file.sync_all())
        .map_err(failed("sync", path))
}

/// Whether [`sync_file_system`] does anything here. Elsewhere files are synced one by one.
pub(super) const CAN_SYNC_FILE_SYSTEM: bool = cfg!(target_os = "linux");

/// Syncs all files on the file system of `member`. It reports write errors since `member` was opened.
pub(super) fn sync_file_system(member: &File) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(member)?;
    #[cfg(not(target_os = "linux"))]
    let _ = member;
    Ok(())
}

/// The names of the plain files in a folder, in byte order. They share one buffer, because a
/// million small allocations would stay resident long after a reload.
pub(super) struct Listing {
    bytes: Vec<u8>,
    names: Vec<(usize, usize)>,
}

impl Listing {
    pub(super) fn of(folder: &Path) -> Result<Self, Error> {
        Self::read(folder).map_err(failed("list", folder))
    }

    fn read(folder: &Path) -> io::Result<Self> {
        let (mut bytes, mut names) = (Vec::new(), Vec::new());
        for item in fs::read_dir(folder)? {
            let item = item?;
            if item.file_type()?.is_file() {
                let start = bytes.len();
                bytes.extend_from_slice(item.file_name().as_bytes());
                names.push((start, bytes.len()));
            }
        }
        names.sort_unstable_by_key(|&(start, end)| &bytes[start..end]);
        Ok(Self { bytes, names })
    }

    pub(super) fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.names
            .iter()
            .map(|&(start, end)| &self.bytes[start..end])
    }
}
