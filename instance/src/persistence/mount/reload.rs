//! Loading the files of a mount point into an empty store.

use std::{
    borrow::Cow,
    io::ErrorKind::{NotFound, PermissionDenied},
    time::Duration,
};

use redistinto_proto::Error;
use redistinto_store::{Store, Timestamp, Value};
use tracing::{info, warn};

use super::{
    attributes::{Note, Notes},
    folder::Mount,
    host::Host,
    names::{self, Named, as_path},
    room::Room,
    set_aside::Shelf,
};
use crate::disk::{failed, lacks_room, show};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);
/// Beyond this many, files that are set aside are only counted.
const WARNINGS: usize = 100;

/// Why a file is not loaded.
enum Skip {
    Expired,
    /// It has expired, and was put back by hand unless a crash came just before its removal.
    PutBack,
    SetAside(String),
    Failed(Error),
}

impl From<Error> for Skip {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

struct Reload<'a> {
    mount: &'a mut Mount,
    store: &'a mut Store,
    max_value_size: u64,
    now: Timestamp,
    notes: Notes,
    /// The notes of the files that were loaded.
    applied: Vec<Note>,
    content: Vec<u8>,
    shelf: Shelf,
    set_aside: usize,
    /// The highest among the files that were loaded.
    version: u64,
}

impl Mount {
    /// Loads every file in name order, setting aside what does not fit or cannot be a key.
    /// Gives their highest version, or `None` if the `host` began to stop before the end.
    pub(super) fn reload(
        &mut self,
        store: &mut Store,
        max_value_size: u64,
        now: Timestamp,
        host: &impl Host,
    ) -> Result<Option<u64>, Error> {
        let listing = self.paths.disk.list_values(&self.paths.root)?;
        let total = listing.names().len();
        let (started, mut reported) = (host.now(), host.now());
        let mut reload = Reload::new(self, store, max_value_size, now)?;
        for (done, name) in listing.names().enumerate() {
            if host.is_stopping() {
                return Ok(None);
            }
            if host.now() >= reported + PROGRESS_INTERVAL {
                reported = host.now();
                info!(
                    "reloading: {done} of {total} files ({}%)",
                    done * 100 / total
                );
            }
            reload.take(name)?;
        }
        let version = reload.finish()?;
        if total > 0 {
            let (values, root) = (store.usage().values, show(&self.paths.root));
            info!(
                "loaded {values} values from {root} in {:.1?}",
                host.now() - started
            );
        }
        Ok(Some(version))
    }
}

impl<'a> Reload<'a> {
    fn new(
        mount: &'a mut Mount,
        store: &'a mut Store,
        max_value_size: u64,
        now: Timestamp,
    ) -> Result<Self, Error> {
        let (notes, mut shelf) = (mount.attributes.read()?, Shelf::default());
        if notes.damaged {
            let copy = match shelf.copy_attributes(&mount.paths, &mount.attributes.files()) {
                Err(error) if lacks_room(&error) => "there is no room for a copy".into(),
                Err(error) => return Err(error),
                Ok(()) => format!(
                    "a copy is kept under {}",
                    show(&shelf.folder(&mount.paths)?)
                ),
            };
            warn!(
                "the attributes in {} are damaged, so some values may have lost their deadline or \
                 pin; {copy}",
                show(&mount.paths.private),
            );
        }
        mount.diverted.clear();
        Ok(Self {
            mount,
            store,
            max_value_size,
            now,
            notes,
            applied: vec![],
            content: vec![],
            shelf,
            set_aside: 0,
            version: 0,
        })
    }

    fn take(&mut self, name: &[u8]) -> Result<(), Error> {
        match self.load(name) {
            Ok(()) => Ok(()),
            Err(Skip::Failed(error)) => Err(error),
            Err(Skip::Expired) => self.remove(name),
            Err(Skip::PutBack) => {
                match self.set_aside(name, "it has the content of a value that expired") {
                    Err(error) if lacks_room(&error) => self.remove(name),
                    outcome => outcome,
                }
            }
            Err(Skip::SetAside(reason)) => self.set_aside(name, &reason),
        }
    }

    fn remove(&self, name: &[u8]) -> Result<(), Error> {
        let paths = &self.mount.paths;
        paths.disk.remove(&paths.value(name))?;
        paths.disk.remove(&paths.key(name))
    }

    fn set_aside(&mut self, name: &[u8], reason: &str) -> Result<(), Error> {
        let explain = |error: Error| {
            let (name, cause) = (show(as_path(name)), error.message);
            (error.code).error(format!(
                "{name} must be set aside, since {reason}, but: {cause}"
            ))
        };
        if self.set_aside == 0 {
            let Mount {
                paths, attributes, ..
            } = &*self.mount;
            (self.shelf.copy_attributes(paths, &attributes.files())).map_err(explain)?;
        }
        let target = self.shelf.put(&self.mount.paths, name).map_err(explain)?;
        self.set_aside += 1;
        if self.set_aside <= WARNINGS {
            warn!(
                "set {} aside as {}: {reason}",
                show(as_path(name)),
                show(&target)
            );
        }
        Ok(())
    }

    fn load(&mut self, name: &[u8]) -> Result<(), Skip> {
        let key = self.key_of(name)?;
        let geometry = self.store.geometry();
        if !geometry.admits_key(&key) {
            let limit = geometry.max_key_length;
            return Err(Skip::SetAside(format!(
                "its key is longer than {limit} characters (--max-key-length)"
            )));
        }
        let version = self.read(name)?;
        let note = self.notes.find(&key, &self.content);
        let value = note.map_or(Value::plain(&self.content), |note| {
            note.apply(&self.content)
        });
        if value.is_expired(self.now) {
            return Err(match self.notes.was_removed(&key) {
                true => Skip::PutBack,
                false => Skip::Expired,
            });
        }
        let hashed = self.store.key(&key);
        if self.store.find(hashed, self.now).is_some() {
            return Err(Skip::SetAside("another file has the same key".into()));
        }
        let Some(slot) = self.store.load(hashed, value) else {
            return Err(Skip::SetAside(
                "it does not fit in the free entries (--entries, --entry-size, --max-memory)"
                    .into(),
            ));
        };
        if let Err(skip) = self.adopt(name, &key) {
            self.store.delete(slot);
            self.store.drain_removals(|_| {});
            return Err(skip);
        }
        self.store.mark_dumped(slot);
        self.applied.extend(note);
        self.version = self.version.max(version);
        Ok(())
    }

    fn key_of<'n>(&self, name: &'n [u8]) -> Result<Cow<'n, [u8]>, Skip> {
        if let Named::Key(key) = names::parse(name) {
            return Ok(key);
        }
        let path = self.mount.paths.key(name);
        let recorded = self.mount.paths.disk.read(&path, names::KEY_BYTES);
        match recorded.map(|recorded| names::unhash(name, &recorded)) {
            Ok(Some(key)) => Ok(key.into()),
            Ok(None) => Err(Skip::SetAside(format!(
                "its key, in {}, is damaged",
                show(&path)
            ))),
            Err(cause) if matches!(cause.kind(), NotFound | PermissionDenied) => Err(
                Skip::SetAside(failed("read its key from", &path)(cause).message),
            ),
            Err(cause) => Err(failed("read", &path)(cause).into()),
        }
    }

    /// Reads a file into `content`, and gives its version.
    fn read(&mut self, name: &[u8]) -> Result<u64, Skip> {
        let path = self.mount.paths.value(name);
        let limit = self.max_value_size.min(self.store.geometry().bytes());
        let file = (self.mount.paths.disk).read_into(&path, limit + 1, &mut self.content);
        match file.and_then(|file| file.status()) {
            Ok(file) if self.content.len() as u64 <= limit => Ok(file.modified),
            Ok(_) => Err(Skip::SetAside(format!(
                "it does not fit: a value can have {limit} bytes at most"
            ))),
            Err(cause) if cause.kind() == PermissionDenied => {
                Err(Skip::SetAside(format!("it cannot be read: {cause}")))
            }
            // The fault may be the disk's or the process's, and moving every file would not mend it.
            Err(cause) => Err(failed("read", &path)(cause).into()),
        }
    }

    /// Sees to it that later dumps of `key` find this file, which may have been named by hand or
    /// on another file system.
    fn adopt(&mut self, name: &[u8], key: &[u8]) -> Result<(), Skip> {
        let names = self.mount.paths.names;
        if names.usual(key) == name {
            return Ok(());
        }
        if names.escaped(key) == name {
            self.mount.diverted.insert(key.to_vec());
            return Ok(());
        }
        let (proper, taken) = self
            .mount
            .writable_name(key)
            .map_err(|error| Skip::SetAside(error.message))?;
        let paths = &self.mount.paths;
        if taken.is_some() {
            return Err(Skip::SetAside("another file has the same key".into()));
        }
        self.mount.record_key(&proper, key, false)?;
        self.mount.sync_key(&proper)?;
        Ok(paths
            .disk
            .rename(&paths.value(name), &paths.value(&proper))?)
    }

    fn finish(mut self) -> Result<u64, Error> {
        self.mount.room = Room::of(self.store);
        let Mount {
            paths, attributes, ..
        } = self.mount;
        if self.set_aside > 0 {
            warn!(
                "files set aside in {}: {}; `admin recover` puts them back",
                show(&self.shelf.folder(paths)?),
                self.set_aside
            );
        }
        self.shelf.close(paths)?;
        if (self.notes.damaged || attributes.may_have_notes())
            && let Err(error) = attributes.reset(&self.applied)
        {
            // The log as it is gives the same attributes, so a full disk need not stop the start.
            warn!("{}", error.message);
            attributes.doubt(&self.notes, &mut self.applied);
        }
        Ok(self.version)
    }
}
