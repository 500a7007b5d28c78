//! Writing and removing values' files so that a crash at any moment leaves each whole.
//!
//! New content is staged and synced, with its note and its hashed name's key, before any of it is
//! renamed into place. Many files share those syncs.

use std::{borrow::Cow, collections::BTreeMap, io::ErrorKind, path::PathBuf};

use redistinto_proto::{Code, Error};
use redistinto_store::Database;

use super::{
    attributes::Note,
    folder::Mount,
    names::{KeyId, is_hashed},
    room::Growth,
};
use crate::{
    disk::{Kind, Status, failed, show},
    persistence::batch::Change,
};

/// Up to this many files are synced one by one. A sync of the whole file system is cheaper for
/// more, but also waits for whatever other programs have written.
const SYNCED_SINGLY: usize = 8;

/// A change that is ready to be made visible.
struct Staged<'a> {
    change: Change<'a>,
    name: Cow<'a, [u8]>,
    content: Option<PathBuf>,
    /// In entries. A removal has 0 if there is no file.
    growth: Growth,
}

/// How far a change has got.
type Step<'a> = Result<Staged<'a>, Error>;

fn fail_writes(steps: &mut [Step<'_>], error: &Error) {
    for step in steps {
        if step.as_ref().is_ok_and(|staged| staged.content.is_some()) {
            *step = Err(error.clone());
        }
    }
}

impl Mount {
    /// Makes `changes` durable, and says how each went. Of a key's changes only the last is made,
    /// and it answers for the others. `pace` is called between files.
    pub(super) fn commit(
        &mut self,
        changes: &[Change<'_>],
        pace: impl Fn(),
    ) -> Vec<Result<(), Error>> {
        let (mut numbers, mut latest) = (BTreeMap::new(), Vec::<Change<'_>>::new());
        for &change in changes {
            let number = *numbers.entry(change.key).or_insert(latest.len());
            match latest.get_mut(number) {
                Some(earlier) => {
                    let clears = earlier.clears || change.clears;
                    *earlier = Change { clears, ..change };
                }
                None => latest.push(change),
            }
        }
        let outcomes = self.commit_as_room_allows(&latest, pace);
        if let Err(error) = self.attributes.tidy(false) {
            tracing::warn!("{}", error.message);
        }
        Vec::from_iter((changes.iter()).map(|change| outcomes[numbers[change.key]].clone()))
    }

    /// Commits changes to different keys, with one round of syncs.
    pub(super) fn commit_together(
        &mut self,
        changes: &[Change<'_>],
        pace: impl Fn(),
    ) -> Vec<Result<(), Error>> {
        let mut steps = self.stage_all(changes, &pace);
        for (step, change) in steps.iter().zip(changes) {
            if step.is_err() && change.clears {
                self.room.failed_to_free(change.key);
            }
        }
        if let Err(error) = self.publish_all(&mut steps, &pace) {
            steps.fill_with(|| Err(error.clone()));
        }
        for (number, (step, change)) in steps.iter().zip(changes).enumerate() {
            match step {
                Ok(staged) => self.forget_name(staged),
                Err(_) => {
                    // What was staged in vain must not keep a full disk full.
                    let _ = self.paths.disk.remove(&self.staged_path(number));
                    if change.clears {
                        self.room.failed_to_free(change.key);
                    }
                }
            }
        }
        Vec::from_iter(steps.into_iter().map(|step| step.map(drop)))
    }

    fn stage_all<'a>(&mut self, changes: &[Change<'a>], pace: impl Fn()) -> Vec<Step<'a>> {
        let mut steps = Vec::with_capacity(changes.len());
        for (number, &change) in changes.iter().enumerate() {
            steps.push(self.stage(number, change));
            pace();
        }
        let writes = steps.iter().flatten().filter(|it| it.content.is_some());
        let as_a_whole = match writes.count() > SYNCED_SINGLY {
            true => self.paths.disk.counted(self.lock.sync_file_system()),
            false => Ok(false),
        };
        match as_a_whole {
            Ok(true) => {}
            Ok(false) => {
                for step in &mut steps {
                    if let Some(Err(error)) = step.as_ref().ok().map(|it| self.sync_staged(it)) {
                        *step = Err(error);
                    }
                    pace();
                }
            }
            Err(cause) => fail_writes(&mut steps, &failed("sync", &self.paths.root)(cause)),
        }
        steps
    }

    fn sync_staged(&self, staged: &Staged<'_>) -> Result<(), Error> {
        let Some(path) = &staged.content else {
            return Ok(());
        };
        self.sync_key(&staged.name)?;
        self.paths.disk.sync_file(path)
    }

    /// Files that free entries go first, so that the others have room.
    fn publish_all(&mut self, steps: &mut [Step<'_>], pace: impl Fn()) -> Result<(), Error> {
        if steps.iter().all(Result::is_err) {
            return Ok(());
        }
        let noted = self.note(steps).unwrap_or_else(|error| {
            // Removals make room on a full disk, and their notes only let the log shrink.
            fail_writes(steps, &error);
            false
        });
        for grows in [false, true] {
            for step in &mut *steps {
                let Some(staged) = step
                    .as_ref()
                    .ok()
                    .filter(|it| (it.growth.entries() > 0) == grows)
                else {
                    continue;
                };
                if self.room.needs_sync_before(staged.growth) {
                    self.sync_root()?;
                }
                if let Err(error) = self.publish(staged) {
                    if staged.change.clears {
                        self.room.failed_to_free(staged.change.key);
                    }
                    *step = Err(error);
                }
                pace();
            }
        }
        self.sync_root()?;
        for staged in steps.iter().flatten().filter(|_| noted) {
            self.attributes.confirm(KeyId::of(staged.change.key));
        }
        Ok(())
    }

    fn sync_root(&mut self) -> Result<(), Error> {
        self.paths.disk.sync_values(&self.paths.root)?;
        self.room.synced();
        Ok(())
    }

    fn staged_path(&self, number: usize) -> PathBuf {
        self.paths.staging.join(number.to_string())
    }

    fn stage<'a>(&mut self, number: usize, change: Change<'a>) -> Step<'a> {
        let (name, old, content) = match change.value {
            None => {
                let name = self.name_of(change.key);
                let old = self.paths.disk.status(&self.paths.value(&name))?;
                (name, old.filter(|old| old.kind == Kind::File), None)
            }
            Some(value) => {
                let (name, old) = self.writable_name(change.key)?;
                self.record_key(&name, change.key, old.is_some())?;
                let path = self.staged_path(number);
                let file = self.paths.disk.write(&path, value.bytes)?;
                (self.paths.disk).set_modified(&*file, &path, change.version)?;
                (name, old, Some(path))
            }
        };
        let size = change.value.map(|value| value.bytes.len() as u64);
        Ok(Staged {
            change,
            name,
            content,
            growth: self.room.growth(change.key, old.map(|old| old.size), size),
        })
    }

    /// A name for the file of `key` that no folder or link has, and the file that has it.
    pub(super) fn writable_name<'a>(
        &mut self,
        key: &'a [u8],
    ) -> Result<(Cow<'a, [u8]>, Option<Status>), Error> {
        let is_writable = |found: Option<Status>| found.is_none_or(|it| it.kind == Kind::File);
        let name = self.name_of(key);
        let path = self.paths.disk.prepare_value(&self.paths.root, &name)?;
        let found = self.paths.disk.status(&path)?;
        if is_writable(found) {
            return Ok((name, found));
        }
        let escaped = self.paths.names.escaped(key);
        let path = self.paths.value(&escaped);
        let found = self.paths.disk.status(&path)?;
        if !is_writable(found) {
            return Err(Code::DiskError.error(format!(
                "cannot write {}: a folder or a link has that name; move it away",
                show(&path)
            )));
        }
        self.diverted.insert(key.to_vec());
        Ok((escaped.into(), found))
    }

    /// Keeps the key of a hashed name. A key's file that is `in_use` by a value is left alone, so
    /// that a crash cannot tear it. Any other may be one whose sync failed, which reads well and
    /// is never written out, so it is written anew.
    pub(super) fn record_key(&self, name: &[u8], key: &[u8], in_use: bool) -> Result<(), Error> {
        if !is_hashed(name) {
            return Ok(());
        }
        let (disk, path) = (&self.paths.disk, self.paths.key(name));
        let (_, key) = Database::split(key);
        match disk.read(&path, key.len() as u64 + 1) {
            Ok(recorded) if in_use && recorded == key => {}
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                return Err(failed("read", &path)(cause));
            }
            _ => drop(disk.write(&path, key)?),
        }
        Ok(())
    }

    pub(super) fn sync_key(&self, name: &[u8]) -> Result<(), Error> {
        if !is_hashed(name) {
            return Ok(());
        }
        (self.paths.disk).sync_file(&self.paths.key(name))?;
        self.paths.disk.sync_folder(&self.paths.keys)
    }

    /// Logs the attributes of the staged changes. False if neither they nor any file has any.
    fn note(&mut self, steps: &[Step<'_>]) -> Result<bool, Error> {
        let changes = steps.iter().flatten().map(|staged| staged.change);
        let mut values = changes.clone().filter_map(|change| change.value);
        if !self.attributes.may_have_notes()
            && values.all(|value| value.deadline.is_none() && !value.pinned)
        {
            return Ok(false);
        }
        let notes: Vec<Note> =
            (changes.map(|change| Note::new(change.key, change.value))).collect();
        self.attributes.append(&notes).map(|()| true)
    }

    fn publish(&mut self, staged: &Staged<'_>) -> Result<(), Error> {
        let path = self.paths.value(&staged.name);
        if self.room.refuses(staged.growth) {
            return Err(Code::DiskError.error(format!(
                "cannot write {} before the outdated files that make room for it are removed",
                show(&path)
            )));
        }
        match &staged.content {
            Some(content) => self.paths.disk.rename(content, &path)?,
            None if staged.growth.entries() < 0 => self.paths.disk.remove(&path)?,
            None => {}
        }
        self.room.changed(staged.change.key, staged.growth);
        Ok(())
    }

    /// Drops what was kept about a special name, once no file has it.
    fn forget_name(&mut self, staged: &Staged<'_>) {
        if staged.content.is_none() {
            self.diverted.remove(staged.change.key);
            if is_hashed(&staged.name) {
                // A key that is left behind does no harm.
                let _ = (self.paths.disk).remove(&self.paths.key(&staged.name));
            }
        }
    }
}
