//! The mount point: a plain file for each value, and everything else under `.redistinto/`.

mod attributes;
mod batch;
mod commit;
mod files;
mod identity;
mod names;
mod reload;
mod set_aside;
#[cfg(test)]
mod tests;

use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use redistinto_proto::{Code, Error};
use rustix::{
    fs::{FlockOperation, flock},
    io::Errno,
};

use self::{
    attributes::AttributeLog,
    files::{Listing, Occupant, failed, show},
    names::{Names, as_path},
};
pub(crate) use self::{batch::Batch, commit::Change};

const PRIVATE_FOLDER: &str = ".redistinto";
const FORMAT_VERSION: u32 = 1;

/// Where things are in a mount point.
#[derive(Clone)]
pub(crate) struct Paths {
    root: PathBuf,
    private: PathBuf,
    /// Files are written here, and then renamed into place.
    staging: PathBuf,
    /// For each hashed name, a file of that name with the key.
    keys: PathBuf,
    names: Names,
}

impl Paths {
    fn value(&self, name: &[u8]) -> PathBuf {
        self.root.join(as_path(name))
    }

    /// When the file of `key` was last written.
    pub(crate) fn modified(&self, key: &[u8]) -> Option<SystemTime> {
        let file = |name: &[u8]| {
            fs::symlink_metadata(self.value(name))
                .ok()
                .filter(|found| found.is_file())
        };
        file(&self.names.usual(key))
            .or_else(|| file(&self.names.escaped(key)))?
            .modified()
            .ok()
    }
}

/// A mount point that this process has locked.
pub(crate) struct Mount {
    paths: Paths,
    id: u64,
    lock: File,
    attributes: AttributeLog,
    /// Keys whose file has the escaped name although the key is a safe name.
    diverted: HashSet<Vec<u8>>,
}

impl Mount {
    /// Creates the folder if it is missing, locks it, and checks that it can be understood and written.
    pub(crate) fn open(root: &Path) -> Result<Self, Error> {
        if root.as_os_str().is_empty() {
            return Err(Code::Syntax.error("--mount needs a folder"));
        }
        if root.exists() && !root.is_dir() {
            return Err(
                Code::DiskError.error(format!("the mount point {} is not a folder", show(root)))
            );
        }
        files::create_folders(root)?;
        refuse_data_folder(root)?;
        let private = root.join(PRIVATE_FOLDER);
        files::own_folder(&private)?;
        let format = private.join("format");
        let used_before = check_format(&format)?;
        let lock = lock(root, &private.join("lock"))?;

        let (staging, keys) = (private.join("staging"), private.join("keys"));
        files::own_folder(&staging)?;
        files::own_folder(&keys)?;
        for leftover in Listing::of(&staging)?.names() {
            files::remove(&staging.join(as_path(leftover)))?;
        }
        let names = Names::probe(&staging)?;
        let attributes = AttributeLog::open(private.join("attributes"), staging.join("attributes"));
        let paths = Paths {
            root: root.into(),
            private,
            staging,
            keys,
            names,
        };
        let mount = Self {
            id: identity::establish(&paths)?,
            attributes,
            paths,
            lock,
            diverted: HashSet::new(),
        };
        if !used_before {
            mount.keep_originals()?;
            files::replace(
                &format,
                &mount.paths.staging.join("format"),
                format!("{FORMAT_VERSION}\n").as_bytes(),
            )?;
            files::sync(root)?;
            // A parent that cannot be read is no reason to refuse the mount point.
            let _ = files::sync(&root.join(".."));
        }
        Ok(mount)
    }

    pub(crate) fn paths(&self) -> &Paths {
        &self.paths
    }

    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    /// Takes the folder into use again if it was emptied or swapped for another. True if so: no
    /// earlier file can then be counted on.
    pub(crate) fn reclaim(&mut self) -> Result<bool, Error> {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        let found = fs::metadata(self.paths.private.join("lock")).map(identity);
        if found.ok() == self.lock.metadata().map(identity).ok() {
            return Ok(false);
        }
        // A missing folder may be a volume that will come back, so it is not made anew.
        let root = self.paths.root.clone();
        fs::metadata(&root).map_err(failed("find the mount point", &root))?;
        let (id, again) = (self.id, Self::open(&root)?);
        identity::write(&again.paths, id)?;
        *self = Self { id, ..again };
        tracing::warn!(
            "the mount point {} was emptied or replaced; every value will be dumped again",
            show(&root)
        );
        Ok(true)
    }
}

/// A coordinator locks its data folder, whose files must not become keys.
fn refuse_data_folder(root: &Path) -> Result<(), Error> {
    match File::open(root).map(|folder| flock(&folder, FlockOperation::NonBlockingLockShared)) {
        Ok(Err(rustix::io::Errno::WOULDBLOCK)) => Err(Code::Busy.error(format!(
            "{} is in use as a coordinator's --data-dir; give --mount a folder of its own",
            show(root)
        ))),
        _ => Ok(()),
    }
}

/// False for a folder that no instance has used.
fn check_format(path: &Path) -> Result<bool, Error> {
    let version = match files::occupant(path)? {
        Occupant::Nothing => return Ok(false),
        Occupant::File => {
            let text = fs::read(path).map_err(failed("read", path))?;
            str::from_utf8(&text)
                .ok()
                .and_then(|text| text.trim().parse::<u64>().ok())
        }
        _ => None,
    };
    let problem = match version {
        Some(version) if version == u64::from(FORMAT_VERSION) => return Ok(true),
        Some(version) if version > u64::from(FORMAT_VERSION) => format!(
            "has format version {version}, and this release reads only version {FORMAT_VERSION}; run a newer release"
        ),
        _ => format!(
            "is damaged: it should hold the format version, such as {FORMAT_VERSION}; restore it, or remove it to load the files as they are"
        ),
    };
    Err(Code::DiskError.error(format!("{} {problem}. Nothing was changed", show(path))))
}

fn lock(root: &Path, path: &Path) -> Result<File, Error> {
    let file = files::options()
        .write(true)
        .create(true)
        .open(path)
        .map_err(failed("write to", path))?;
    match flock(&file, FlockOperation::NonBlockingLockExclusive) {
        Ok(()) => Ok(file),
        Err(Errno::WOULDBLOCK) => Err(Code::Busy.error(format!(
            "the mount point {} is in use by another instance; give each its own --mount",
            show(root)
        ))),
        Err(cause) => Err(failed("lock", path)(io::Error::from(cause))),
    }
}
