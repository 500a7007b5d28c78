//! Loading the files of a mount point into an empty store.

use std::{
    borrow::Cow,
    fs,
    io::Read,
    time::{Duration, Instant},
};

use redistinto_proto::Error;
use redistinto_store::{Store, Timestamp, Value};
use tracing::{info, warn};

use super::{
    Mount,
    attributes::{Note, Notes},
    files::{self, Listing, Occupant, failed, show},
    names::{self, Named, as_path},
    set_aside::Shelf,
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);
/// Beyond this many, files that are set aside are only counted.
const WARNINGS: usize = 100;

/// Why a file is not loaded.
enum Skip {
    Expired,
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
}

impl Mount {
    /// Loads every file in name order, setting aside what does not fit or cannot be a key.
    /// False if `interrupted` said to stop, which leaves the store incomplete.
    pub(crate) fn reload(
        &mut self,
        store: &mut Store,
        max_value_size: u64,
        now: Timestamp,
        interrupted: impl Fn() -> bool,
    ) -> Result<bool, Error> {
        let listing = Listing::of(&self.paths.root)?;
        let total = listing.names().len();
        let (started, mut reported) = (Instant::now(), Instant::now());
        let mut reload = Reload::new(self, store, max_value_size, now)?;
        for (done, name) in listing.names().enumerate() {
            if interrupted() {
                return Ok(false);
            }
            if reported.elapsed() >= PROGRESS_INTERVAL {
                reported = Instant::now();
                info!(
                    "reloading: {done} of {total} files ({}%)",
                    done * 100 / total
                );
            }
            reload.take(name)?;
        }
        reload.finish()?;
        if total > 0 {
            let (values, root) = (store.usage().values, show(&self.paths.root));
            info!(
                "loaded {values} values from {root} in {:.1?}",
                started.elapsed()
            );
        }
        Ok(true)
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
            let log = mount.attributes.path();
            let copy = shelf.copy_private(&mount.paths, log, "")?;
            warn!(
                "{} is damaged, so some values may have lost their deadline or pin; a copy is kept as {}",
                show(log),
                show(&copy)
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
        })
    }

    fn take(&mut self, name: &[u8]) -> Result<(), Error> {
        let reason = match self.load(name) {
            Ok(()) => return Ok(()),
            Err(Skip::Failed(error)) => return Err(error),
            Err(Skip::Expired) => {
                files::remove(&self.mount.paths.value(name))?;
                return files::remove(&self.mount.paths.keys.join(as_path(name)));
            }
            Err(Skip::SetAside(reason)) => reason,
        };
        let target = self.shelf.put(&self.mount.paths, name)?;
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
        self.read(name)?;
        let note = self.notes.find(&key, &self.content);
        let value = note.map_or(Value::plain(&self.content), |note| {
            note.apply(&self.content)
        });
        if value.is_expired(self.now) {
            // It was put back by hand, unless a crash came just before its removal.
            return Err(match self.notes.was_removed(&key) {
                true => Skip::SetAside("it has the content of a value that expired".into()),
                false => Skip::Expired,
            });
        }
        let hashed = self.store.key(&key);
        if self.store.find(hashed, self.now).is_some() {
            return Err(Skip::SetAside("another file has the same key".into()));
        }
        let Some(slot) = self.store.load(hashed, value) else {
            return Err(Skip::SetAside(
                "it does not fit in the free entries (--entries, --entry-size)".into(),
            ));
        };
        if let Err(skip) = self.adopt(name, &key) {
            self.store.delete(slot);
            self.store.drain_removals(|_| {});
            return Err(skip);
        }
        self.store.mark_dumped(slot);
        self.applied.extend(note);
        Ok(())
    }

    fn key_of<'n>(&self, name: &'n [u8]) -> Result<Cow<'n, [u8]>, Skip> {
        if let Named::Key(key) = names::parse(name) {
            return Ok(key);
        }
        let path = self.mount.paths.keys.join(as_path(name));
        match fs::read(&path) {
            Ok(key) if names::hashed(&key) == name => Ok(key.into()),
            Ok(_) => Err(Skip::SetAside(format!(
                "its key, in {}, is damaged",
                show(&path)
            ))),
            Err(cause) => Err(Skip::SetAside(
                failed("read its key from", &path)(cause).message,
            )),
        }
    }

    fn read(&mut self, name: &[u8]) -> Result<(), Skip> {
        let path = self.mount.paths.value(name);
        let limit = self.max_value_size.min(self.store.geometry().bytes());
        self.content.clear();
        let file = files::options().read(true).open(&path);
        match file.and_then(|file| file.take(limit + 1).read_to_end(&mut self.content)) {
            Ok(size) if size as u64 <= limit => Ok(()),
            Ok(_) => Err(Skip::SetAside(format!(
                "it does not fit: a value can have {limit} bytes at most"
            ))),
            Err(cause) if cause.kind() == std::io::ErrorKind::PermissionDenied => {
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
        let proper = self
            .mount
            .writable_name(key)
            .map_err(|error| Skip::SetAside(error.message))?;
        let paths = &self.mount.paths;
        if files::occupant(&paths.value(&proper))? != Occupant::Nothing {
            return Err(Skip::SetAside("another file has the same key".into()));
        }
        self.mount.record_key(&proper, key, true)?;
        Ok(files::rename(&paths.value(name), &paths.value(&proper))?)
    }

    fn finish(mut self) -> Result<(), Error> {
        let Mount {
            paths, attributes, ..
        } = self.mount;
        if self.set_aside > 0 {
            if !attributes.is_empty() {
                self.shelf.copy_private(paths, attributes.path(), "")?;
            }
            warn!(
                "files set aside in {}: {}",
                show(&self.shelf.folder(paths)?),
                self.set_aside
            );
        }
        self.shelf.close(paths)?;
        files::sync(&paths.root)?;
        if (self.notes.damaged || !attributes.is_empty())
            && let Err(error) = attributes.reset(&self.applied)
        {
            // The log as it is gives the same attributes, so a full disk need not stop the start.
            warn!("{}", error.message);
        }
        Ok(())
    }
}
