//! Taking a folder into use as a mount point.

use std::{
    borrow::Cow,
    collections::BTreeSet,
    io::ErrorKind,
    path::{Path, PathBuf},
};

use redistinto_proto::{Code, Error, wire::Position};

use super::{
    attributes::AttributeLog,
    identity,
    log::{LogFolder, OpenSegment},
    names::{Names, PRIVATE_FOLDER, as_path},
    paths::Paths,
    room::Room,
    set_aside::{self, OpenShelf},
};
use crate::disk::{Access, Disk, File, Kind, failed, show};

/// The format's version with key files, and with a log.
const FILES_FORMAT: u64 = 1;
const LOG_FORMAT: u64 = 2;
/// More than a whole `format` file has.
const FORMAT_BYTES: u64 = 64;

/// A mount point that this process has locked.
pub struct Mount {
    pub(super) paths: Paths,
    id: u64,
    pub(super) lock: Box<dyn File>,
    pub(super) attributes: AttributeLog,
    pub(super) room: Room,
    /// Keys whose file has the escaped name although the key is a safe name.
    pub(super) diverted: BTreeSet<Vec<u8>>,
    /// How many values are set aside and wait.
    pub(super) set_aside: u64,
    pub(super) open_shelf: Option<OpenShelf>,
    /// The bytes and values so far of the slices that are being set aside.
    pub(super) shelved: (u64, u64),
    pub(super) has_log: bool,
    pub(super) segment: OpenSegment,
}

impl Mount {
    /// Creates the folder if it is missing, locks it, and checks that it can be understood and
    /// written. It gets `new_id` if it has no id yet.
    pub fn open(disk: &Disk, root: &Path, new_id: u64) -> Result<Self, Error> {
        prepare_root(disk, root)?;
        let private = root.join(PRIVATE_FOLDER);
        disk.own_folder(&private)?;
        let format = private.join("format");
        let version = check_format(disk, &format)?;
        let lock = lock(disk, root, &private.join("lock"))?;

        let (staging, keys) = (private.join("staging"), private.join("keys"));
        disk.own_folder(&staging)?;
        disk.own_folder(&keys)?;
        for leftover in disk.list(&staging)?.names() {
            disk.remove(&staging.join(as_path(leftover)))?;
        }
        let paths = Paths {
            disk: disk.clone(),
            root: root.into(),
            names: Names::probe(disk, &staging)?,
            private,
            staging,
            keys,
        };
        let id = identity::establish(&paths, new_id)?;
        if version.is_none() {
            set_aside::keep_originals(&paths)?;
            write_format(&paths, FILES_FORMAT)?;
        }
        // A process that was killed may have left names that can be seen and are not durable.
        for folder in [&paths.keys, &paths.private] {
            disk.sync_folder(folder)?;
        }
        disk.sync_values(root)?;
        disk.sync_parent(root)?;
        paths.keep_spare();
        Ok(Self {
            attributes: AttributeLog::open(&paths)?,
            id,
            paths,
            lock,
            room: Room::default(),
            diverted: BTreeSet::new(),
            set_aside: 0,
            open_shelf: None,
            shelved: (0, 0),
            has_log: version == Some(LOG_FORMAT),
            segment: None,
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn log(&self) -> LogFolder {
        LogFolder::new(&self.paths.disk, &self.paths.private)
    }

    pub(super) fn set_format(&mut self, has_log: bool) -> Result<(), Error> {
        write_format(&self.paths, if has_log { LOG_FORMAT } else { FILES_FORMAT })?;
        self.has_log = has_log;
        Ok(())
    }

    fn position_path(&self) -> PathBuf {
        self.paths.private.join("position")
    }

    /// The position at which the last finished dump began. It only ranks copies, so one that is
    /// damaged counts as none.
    pub(super) fn dumped_position(&self) -> Result<Position, Error> {
        let (disk, path) = (&self.paths.disk, self.position_path());
        let text = disk
            .occupant(&path)?
            .map(|_| disk.read(&path, FORMAT_BYTES));
        let text = text
            .transpose()
            .map_err(failed("read", &path))?
            .unwrap_or_default();
        let numbers = str::from_utf8(&text).unwrap_or_default().split_whitespace();
        Ok(match Vec::from_iter(numbers.flat_map(str::parse))[..] {
            [term, number] => Position { term, number },
            _ => Position::default(),
        })
    }

    pub(super) fn set_dumped_position(
        &self,
        Position { term, number }: Position,
    ) -> Result<(), Error> {
        let (staged, text) = (
            self.paths.staging.join("position"),
            format!("{term} {number}\n"),
        );
        (self.paths.disk).replace(&self.position_path(), &staged, text.as_bytes())
    }

    /// Takes the folder into use again if it was emptied or swapped for another. True if so: no
    /// earlier file can then be counted on.
    pub(super) fn reclaim(&mut self) -> Result<bool, Error> {
        let Paths { disk, root, .. } = &self.paths;
        let lock = self.paths.private.join("lock");
        let (found, held) = (disk.status(&lock)?, self.lock.status());
        // The handle of a volume that was remounted can fail for good, so that alone is no error.
        if let (Some(found), Ok(held)) = (found, &held)
            && found.identity == held.identity
        {
            return Ok(false);
        }
        // A missing folder may be a volume that will come back, so it is not made anew.
        (disk.open(root, Access::Folder)).map_err(failed("find the mount point", root))?;
        let again = Self::open(disk, root, self.id).map_err(|error| match held {
            // The lock that is in the way may be this very one.
            Err(cause) if error.code == Code::Busy => failed("look at", &lock)(cause),
            _ => error,
        })?;
        identity::write(&again.paths, self.id)?;
        tracing::warn!(
            "the mount point {} was emptied or replaced; every value will be dumped again",
            show(root)
        );
        *self = Self {
            id: self.id,
            room: self.room.emptied(),
            ..again
        };
        Ok(true)
    }

    /// Moves every value's file aside, with a copy of their attributes.
    pub(super) fn set_all_aside(&mut self, reason: &str) -> Result<(), Error> {
        set_aside::move_all(&self.paths, &self.attributes.files(), reason)?;
        self.diverted.clear();
        self.room = self.room.emptied();
        match self.attributes.may_have_notes() {
            true => self.attributes.reset(&[]),
            false => Ok(()),
        }
    }

    /// The version of the file of `key`, if it has one.
    pub(super) fn version_of(&self, key: &[u8]) -> Result<Option<u64>, Error> {
        let path = self.paths.value(&self.name_of(key));
        let file = self.paths.disk.status(&path)?;
        Ok(file
            .filter(|file| file.kind == Kind::File)
            .map(|file| file.modified))
    }

    /// The name that the file of `key` has, if there is one.
    pub(super) fn name_of<'a>(&self, key: &'a [u8]) -> Cow<'a, [u8]> {
        if self.diverted.contains(key) {
            self.paths.names.escaped(key).into()
        } else {
            self.paths.names.usual(key)
        }
    }
}

fn prepare_root(disk: &Disk, root: &Path) -> Result<(), Error> {
    if root.as_os_str().is_empty() {
        return Err(Code::Syntax.error("--mount needs a folder"));
    }
    match disk.open(root, Access::Folder) {
        // A coordinator locks its data folder, whose files must not become keys.
        Ok(folder) if matches!(folder.try_lock(false), Ok(false)) => {
            Err(Code::Busy.error(format!(
                "{} is in use as a coordinator's --data-dir; give --mount a folder of its own",
                show(root)
            )))
        }
        Ok(_) => Ok(()),
        Err(cause) if cause.kind() == ErrorKind::NotADirectory => {
            Err(Code::DiskError.error(format!("the mount point {} is not a folder", show(root))))
        }
        Err(_) => disk.create_folders(root),
    }
}

fn write_format(paths: &Paths, version: u64) -> Result<(), Error> {
    let (path, staged) = (paths.private.join("format"), paths.staging.join("format"));
    (paths.disk).replace(&path, &staged, format!("{version}\n").as_bytes())
}

/// `None` for a folder that no instance has used.
fn check_format(disk: &Disk, path: &Path) -> Result<Option<u64>, Error> {
    let version = match disk.occupant(path)? {
        None if disk
            .occupant(&path.with_file_name("log").join("start"))?
            .is_some() =>
        {
            None
        }
        None => return Ok(None),
        Some(Kind::File) => {
            let text = disk
                .read(path, FORMAT_BYTES)
                .map_err(failed("read", path))?;
            str::from_utf8(&text)
                .ok()
                .and_then(|text| text.trim().parse::<u64>().ok())
        }
        _ => None,
    };
    let problem = match version {
        Some(FILES_FORMAT | LOG_FORMAT) => return Ok(version),
        Some(version) if version > LOG_FORMAT => format!(
            "has format version {version}, and this release reads up to {LOG_FORMAT}; run a newer release"
        ),
        _ => format!(
            "is damaged or missing: write the format version in it, which is {LOG_FORMAT} if the values are in a log, and else {FILES_FORMAT}"
        ),
    };
    Err(Code::DiskError.error(format!("{} {problem}. Nothing was changed", show(path))))
}

fn lock(disk: &Disk, root: &Path, path: &Path) -> Result<Box<dyn File>, Error> {
    let file = (disk.open(path, Access::Write)).map_err(failed("write to", path))?;
    match file.try_lock(true).map_err(failed("lock", path))? {
        true => Ok(file),
        false => Err(Code::Busy.error(format!(
            "the mount point {} is in use by another instance; give each its own --mount",
            show(root)
        ))),
    }
}
