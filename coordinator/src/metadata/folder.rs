//! The saved state in the data folder: `cluster.json`, and `absence-ID.log` for each member that
//! has missed something.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use redistinto_proto::{Code, Error};
use rustix::{
    fs::{FlockOperation, flock},
    io::Errno,
};
use tokio::sync::Mutex;
use tracing::warn;

use super::{format, store::Metadata};
use crate::model::{Change, MemberId, Missed, Saved};

const ROSTER: &str = "cluster.json";

#[derive(Clone)]
pub struct Folder {
    path: PathBuf,
    /// The open folder. Its lock keeps a second coordinator out.
    handle: Arc<File>,
    /// Held until a save has ended, even if nobody waits for that any more.
    busy: Arc<Mutex<()>>,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
        let handle = created
            .and_then(|()| File::open(path))
            .map_err(|e| failure(path, &e))?;
        flock(&handle, FlockOperation::NonBlockingLockExclusive)
            .map_err(|errno| lock_failure(path, errno))?;
        Ok(Self {
            path: path.into(),
            handle: Arc::new(handle),
            busy: Arc::default(),
        })
    }

    fn load_now(&self) -> Result<Saved, Error> {
        let (mut saved, path) = (Saved::default(), self.path.join(ROSTER));
        if let Some(bytes) = read(&path)? {
            saved.roster = format::decode_roster(&bytes, &path.display().to_string())?;
        }
        for (name, member) in saved.roster.absentees() {
            let path = self.absence(member);
            let Some(bytes) = read(&path)? else { continue };
            let missed = self.recover(&path, &bytes, name);
            saved
                .missed
                .insert(member, missed.map_err(|e| failure(&path, &e))?);
        }
        Ok(saved)
    }

    /// Reads a log of missed writes, and leaves it fit to be appended to.
    fn recover(&self, path: &Path, bytes: &[u8], instance: &str) -> io::Result<Missed> {
        if let Some((missed, length)) = format::decode_frames(bytes) {
            // What a killed coordinator wrote and did not sync is relied on from now on.
            let file = private().open(path)?;
            file.set_len(length as u64)?;
            file.sync_all()?;
            return Ok(missed);
        }
        let kept = path.with_extension(format!("damaged-{}", redistinto_proto::unix_millis()));
        warn!(
            instance,
            "{} is damaged and is kept as {}; what the instance missed is unknown, so its files \
             are set aside when it returns",
            path.display(),
            kept.display()
        );
        fs::copy(path, kept)?;
        self.replace(path, &format::encode_frames(&Missed::Unknown).concat())?;
        Ok(Missed::Unknown)
    }

    fn save_now(&self, change: &Change) -> Result<(), Error> {
        let path = (change.member()).map_or_else(|| self.path.join(ROSTER), |m| self.absence(m));
        let saved = match change {
            Change::Roster(roster) => self.replace(&path, &format::encode_roster(roster)),
            Change::Missed(_, missed) => {
                self.append(&path, &format::encode_frames(missed).concat())
            }
            // If it is gone already, an earlier attempt may have failed to sync that.
            Change::CaughtUp(_) => match fs::remove_file(&path) {
                Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                _ => self.handle.sync_all(),
            },
        };
        saved.map_err(|error| failure(&path, &error))
    }

    fn absence(&self, member: MemberId) -> PathBuf {
        self.path.join(format!("absence-{}.log", member.0))
    }

    fn replace(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let fresh = path.with_extension("new");
        let write = || {
            let mut file = private().open(&fresh)?;
            file.write_all(bytes)?;
            file.set_len(bytes.len() as u64)?;
            file.sync_all()
        };
        // An earlier exchange that is not durable would have this write over the one that counts.
        self.handle.sync_all()?;
        write()?;
        // The old file stays, and is written over next time. So a full disk can be started from.
        if exchange(&fresh, path).is_err() {
            fs::rename(&fresh, path)?;
            self.handle.sync_all()?;
            let _ = write();
        }
        self.handle.sync_all()
    }

    fn append(&self, path: &Path, frames: &[u8]) -> io::Result<()> {
        let mut file = private().append(true).open(path)?;
        let length = file.metadata()?.len();
        if length == 0 {
            self.handle.sync_all()?;
        }
        // Half a frame in front of the next attempt would read as damage.
        (file.write_all(frames).and_then(|()| file.sync_data()))
            .inspect_err(|_| _ = file.set_len(length))
    }
}

impl Metadata for Folder {
    async fn load(&mut self) -> Result<Saved, Error> {
        let _busy = self.busy.lock().await;
        self.load_now()
    }

    async fn save(&mut self, change: Arc<Change>) -> Result<(), Error> {
        let (folder, busy) = (self.clone(), self.busy.clone().lock_owned().await);
        let saving = tokio::task::spawn_blocking(move || {
            let _busy = busy;
            folder.save_now(&change)
        });
        (saving.await).map_err(|error| Code::Internal.error(error.to_string()))?
    }
}

fn exchange(a: &Path, b: &Path) -> io::Result<()> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    Ok(renameat_with(CWD, a, CWD, b, RenameFlags::EXCHANGE)?)
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(0o600);
    options
}

fn read(path: &Path) -> Result<Option<Vec<u8>>, Error> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        bytes => bytes.map(Some).map_err(|error| failure(path, &error)),
    }
}

fn failure(path: &Path, error: &io::Error) -> Error {
    Code::DiskError.error(format!(
        "cannot use {}: {error}; --data-dir must be a writable folder with free space",
        path.display()
    ))
}

fn lock_failure(path: &Path, errno: Errno) -> Error {
    let path = path.display();
    match errno {
        Errno::WOULDBLOCK => Code::Busy.error(format!(
            "data folder {path} is in use by another coordinator; stop that one, or give \
             another --data-dir"
        )),
        _ => Code::DiskError.error(format!(
            "cannot lock data folder {path}: {errno}; --data-dir must be on a file system \
             that has flock"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Fingerprinter, Roster};

    const MEMBER: MemberId = MemberId(1);

    fn missed(roster: &Roster, keys: &[&str]) -> Missed {
        let fingerprinter = Fingerprinter::new(roster.hash_key);
        Missed::Keys(
            keys.iter()
                .map(|key| fingerprinter.of(key.as_bytes()))
                .collect(),
        )
    }

    /// A copy of the format 1 folder, in which member `b` has missed `gone` and then `rewritten`.
    fn fixture() -> (tempfile::TempDir, Folder) {
        let copy = tempfile::tempdir().unwrap();
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/data-folder-v1");
        for file in fs::read_dir(source).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
        }
        let folder = Folder::open(copy.path()).unwrap();
        (copy, folder)
    }

    fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut bytes = fs::read(path).unwrap();
        change(&mut bytes);
        fs::write(path, &bytes).unwrap();
        bytes
    }

    #[test]
    fn format_1_opens_whole() {
        let saved = fixture().1.load_now().unwrap();
        let members = [("a".to_string(), MemberId(0)), ("b".to_string(), MEMBER)];
        assert_eq!(saved.roster.members, members.into());
        assert_eq!(saved.roster.epoch, 1);
        assert_eq!(saved.roster.mounts[&MEMBER], 11);
        assert_eq!(Vec::from_iter(saved.roster.former_mounts()), [MemberId(2)]);
        assert_eq!(saved.roster.forgotten_mounts, [13]);
        assert_eq!(
            saved.missed,
            [(MEMBER, missed(&saved.roster, &["gone", "rewritten"]))].into()
        );
    }

    #[test]
    fn a_frame_cut_short_is_dropped_and_the_log_goes_on() {
        let (_copy, folder) = fixture();
        edit(&folder.absence(MEMBER), |bytes| {
            bytes.truncate(bytes.len() - 3)
        });
        let roster = folder.load_now().unwrap().roster;
        folder
            .save_now(&Change::Missed(MEMBER, missed(&roster, &["later"])))
            .unwrap();
        assert_eq!(
            folder.load_now().unwrap().missed[&MEMBER],
            missed(&roster, &["gone", "later"])
        );
        folder.save_now(&Change::CaughtUp(MEMBER)).unwrap();
        assert!(folder.load_now().unwrap().missed.is_empty());
    }

    #[test]
    fn zeros_that_a_power_cut_left_at_the_end_are_dropped() {
        let (_copy, folder) = fixture();
        let whole = folder.load_now().unwrap();
        edit(&folder.absence(MEMBER), |bytes| bytes.extend([0; 23]));
        assert_eq!(folder.load_now().unwrap(), whole);
    }

    #[test]
    fn a_damaged_log_is_kept_and_trusted_no_more() {
        for at in [0, 9, 15] {
            let (copy, folder) = fixture();
            let damaged = edit(&folder.absence(MEMBER), |bytes| bytes[at] ^= 0x40);
            assert_eq!(folder.load_now().unwrap().missed[&MEMBER], Missed::Unknown);
            assert_eq!(folder.load_now().unwrap().missed[&MEMBER], Missed::Unknown);
            let mut files = fs::read_dir(copy.path())
                .unwrap()
                .map(|file| file.unwrap().path());
            assert!(files.any(|file| fs::read(file).unwrap() == damaged));
        }
    }

    #[test]
    fn a_damaged_or_newer_roster_is_refused_and_left_alone() {
        for (from, to, cause) in [
            ("\"format\": 1", "\"format\": 3", "format version 3"),
            ("\"epoch\": 1", "\"epoch\": 0", "checksum"),
            ("{", "", "is damaged"),
        ] {
            let (copy, folder) = fixture();
            let path = copy.path().join(ROSTER);
            let bytes = edit(&path, |b| {
                *b = String::from_utf8_lossy(b).replace(from, to).into()
            });
            let error = folder.load_now().unwrap_err();
            assert!(
                error.message.contains(cause) && error.message.contains(ROSTER),
                "{error}"
            );
            assert_eq!(fs::read(path).unwrap(), bytes);
        }
    }

    #[test]
    fn a_second_coordinator_is_kept_out() {
        let (copy, _folder) = fixture();
        assert_eq!(Folder::open(copy.path()).err().unwrap().code, Code::Busy);
    }

    #[test]
    fn a_lock_that_fails_otherwise_gives_its_own_cause() {
        let error = lock_failure(Path::new("data"), Errno::NOLCK);
        assert_eq!(error.code, Code::DiskError);
        assert!(error.message.contains("No locks available"), "{error}");
    }
}
