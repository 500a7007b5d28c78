//! Writing and removing values' files so that a crash at any moment leaves each whole.
//!
//! New content is staged and synced, with its note and its hashed name's key, before any of it is
//! renamed into place. Many files share those syncs.

use std::{borrow::Cow, path::PathBuf};

use redistinto_proto::{Code, Error};
use redistinto_store::Value;

use super::{
    Mount,
    attributes::Note,
    files::{self, Occupant, failed, show},
    names::{as_path, is_hashed},
};

/// Up to this many files are synced one by one. A sync of the whole file system is cheaper for
/// more, but also waits for whatever other programs have written.
const SYNCED_SINGLY: usize = 8;

/// A key, and its value or `None` if its file is to go.
pub(crate) type Change<'a> = (&'a [u8], Option<Value<'a>>);

/// A change that is ready to be made visible.
struct Staged<'a> {
    key: &'a [u8],
    name: Cow<'a, [u8]>,
    content: Option<PathBuf>,
}

impl Mount {
    /// Makes `changes` durable, in order, and says how each went. `pace` is called between files.
    pub(crate) fn commit(
        &mut self,
        changes: &[Change<'_>],
        pace: impl Fn(),
    ) -> Vec<Result<(), Error>> {
        let mut outcomes = Vec::with_capacity(changes.len());
        if let Err(error) = self.try_commit(changes, &mut outcomes, pace) {
            outcomes = vec![Err(error); changes.len()];
        }
        // What was staged in vain must not keep a full disk full.
        for (number, _) in outcomes
            .iter()
            .enumerate()
            .filter(|(_, outcome)| outcome.is_err())
        {
            let _ = files::remove(&self.staged_path(number));
        }
        if let Err(error) = self.attributes.tidy() {
            tracing::warn!("{}", error.message);
        }
        outcomes
    }

    fn try_commit(
        &mut self,
        changes: &[Change<'_>],
        outcomes: &mut Vec<Result<(), Error>>,
        pace: impl Fn(),
    ) -> Result<(), Error> {
        let writes = changes.iter().filter(|(_, value)| value.is_some()).count();
        let singly = writes <= SYNCED_SINGLY || !files::CAN_SYNC_FILE_SYSTEM;
        let mut staged = Vec::with_capacity(changes.len());
        for (number, &change) in changes.iter().enumerate() {
            staged.push(self.stage(number, change, singly));
            pace();
        }
        if !singly {
            files::sync_file_system(&self.lock).map_err(failed("sync", &self.paths.root))?;
        }
        let notes = self.note(changes, &staged)?;

        for change in &staged {
            outcomes.push(
                change
                    .as_ref()
                    .map_err(Error::clone)
                    .and_then(|change| self.publish(change)),
            );
            pace();
        }
        files::sync(&self.paths.root)?;

        let mut published = staged
            .iter()
            .zip(&*outcomes)
            .filter(|(staged, _)| staged.is_ok());
        if published.all(|(_, outcome)| outcome.is_ok()) {
            notes
                .iter()
                .for_each(|note| self.attributes.confirm(note.key));
        }
        staged
            .iter()
            .flatten()
            .for_each(|change| self.forget_name(change));
        Ok(())
    }

    fn staged_path(&self, number: usize) -> PathBuf {
        self.paths.staging.join(number.to_string())
    }

    fn stage<'a>(
        &mut self,
        number: usize,
        (key, value): Change<'a>,
        sync: bool,
    ) -> Result<Staged<'a>, Error> {
        let Some(value) = value else {
            return Ok(Staged {
                key,
                name: self.name_of(key),
                content: None,
            });
        };
        let name = self.writable_name(key)?;
        self.record_key(&name, key, sync)?;
        let path = self.staged_path(number);
        let file = files::write(&path, value.bytes)?;
        if sync {
            file.sync_all().map_err(failed("sync", &path))?;
        }
        Ok(Staged {
            key,
            name,
            content: Some(path),
        })
    }

    fn name_of<'a>(&self, key: &'a [u8]) -> Cow<'a, [u8]> {
        if self.diverted.contains(key) {
            self.paths.names.escaped(key).into()
        } else {
            self.paths.names.usual(key)
        }
    }

    /// A name for the file of `key` that no folder or link has.
    pub(super) fn writable_name<'a>(&mut self, key: &'a [u8]) -> Result<Cow<'a, [u8]>, Error> {
        let is_writable = |name: &[u8]| {
            files::occupant(&self.paths.value(name))
                .map(|found| matches!(found, Occupant::Nothing | Occupant::File))
        };
        let name = self.name_of(key);
        if is_writable(&name)? {
            return Ok(name);
        }
        let escaped = self.paths.names.escaped(key);
        if !is_writable(&escaped)? {
            let path = show(&self.paths.value(&escaped));
            return Err(Code::DiskError.error(format!(
                "cannot write {path}: a folder or a link has that name; move it away"
            )));
        }
        self.diverted.insert(key.to_vec());
        Ok(escaped.into())
    }

    /// Keeps the key of a hashed name. A key's file that is right already is left alone, so that a
    /// crash cannot tear it while a value depends on it.
    pub(super) fn record_key(&self, name: &[u8], key: &[u8], sync: bool) -> Result<(), Error> {
        if !is_hashed(name) {
            return Ok(());
        }
        let path = self.paths.keys.join(as_path(name));
        if !std::fs::read(&path).is_ok_and(|recorded| recorded == key) {
            files::write(&path, key)?;
        }
        if sync {
            files::sync(&path)?;
            files::sync(&self.paths.keys)?;
        }
        Ok(())
    }

    /// Logs the attributes of the staged changes, unless neither they nor any file has any.
    fn note(
        &mut self,
        changes: &[Change<'_>],
        staged: &[Result<Staged<'_>, Error>],
    ) -> Result<Vec<Note>, Error> {
        let mut values = changes.iter().filter_map(|(_, value)| *value);
        if !self.attributes.may_have_notes()
            && values.all(|value| value.deadline.is_none() && !value.pinned)
        {
            return Ok(Vec::new());
        }
        let ready = changes
            .iter()
            .zip(staged)
            .filter(|(_, staged)| staged.is_ok());
        let notes: Vec<Note> = ready
            .map(|(&(key, value), _)| Note::new(key, value))
            .collect();
        match self.attributes.append(&notes) {
            // Removals make room on a full disk, and their notes only let the log shrink.
            Err(_)
                if staged
                    .iter()
                    .flatten()
                    .all(|change| change.content.is_none()) =>
            {
                Ok(Vec::new())
            }
            outcome => outcome.map(|()| notes),
        }
    }

    fn publish(&self, change: &Staged<'_>) -> Result<(), Error> {
        let path = self.paths.value(&change.name);
        match &change.content {
            Some(content) => files::rename(content, &path),
            None if files::occupant(&path)? == Occupant::File => files::remove(&path),
            None => Ok(()),
        }
    }

    /// Drops what was kept about a special name, once no file has it.
    fn forget_name(&mut self, change: &Staged<'_>) {
        let special = is_hashed(&change.name) || !self.diverted.is_empty();
        if change.content.is_none()
            && special
            && files::occupant(&self.paths.value(&change.name)) == Ok(Occupant::Nothing)
        {
            self.diverted.remove(change.key);
            if is_hashed(&change.name) {
                // A key that is left behind does no harm.
                let _ = files::remove(&self.paths.keys.join(as_path(&change.name)));
            }
        }
    }
}
