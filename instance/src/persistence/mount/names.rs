//! The file name of a key, and the key of a file name.
//!
//! A key that is a safe name is its own name. Any other is `%%` and its percent-encoding or, where
//! that is too long, `%%#` and its hash. A key that starts with `%%` is never safe, so no two keys
//! share a name. In any database but 0, `.redistinto/db/N/` comes first, so a name is a path from
//! the mount point.

use std::{borrow::Cow, ffi::OsStr, os::unix::ffi::OsStrExt, path::Path};

use percent_encoding::{percent_decode, percent_encode_byte};
use redistinto_proto::Error;
use redistinto_store::Database;
use sha2::{Digest, Sha256};

use crate::disk::{Disk, lacks_room};

pub(super) const PRIVATE_FOLDER: &str = ".redistinto";
pub(super) const DATABASES: &str = ".redistinto/db";
const ESCAPED: &[u8] = b"%%";
const HASHED: &[u8] = b"%%#";
/// More than any key has.
pub(super) const KEY_BYTES: u64 = 4096;
const LONGEST_NAME: usize = 255;
/// What the file systems of Windows refuse in a name, as on a memory stick or a network share.
const RESERVED: &str = r#""*:<>?\|"#;

/// Stands for a key where its length will not do. Nobody can find two keys that share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct KeyId(pub(super) [u8; 16]);

impl KeyId {
    pub(super) fn of(key: &[u8]) -> Self {
        let (database, key) = Database::split(key);
        let mut digest = Sha256::digest(key);
        digest[0] ^= database.number();
        Self(std::array::from_fn(|index| digest[index]))
    }
}

/// What a file's name says of its key.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Named<'a> {
    Key(Cow<'a, [u8]>),
    /// The key is kept in a file of its own.
    Hashed,
}

/// The naming rules of one file system.
#[derive(Clone, Copy, Debug)]
pub(super) struct Names {
    pub(super) folds_case: bool,
    refuses_reserved: bool,
}

impl Names {
    /// Finds the rules by trying names in an empty folder.
    pub(super) fn probe(disk: &Disk, folder: &Path) -> Result<Self, Error> {
        let (plain, reserved) = (folder.join("probe"), folder.join(RESERVED));
        match disk.write(&plain, b"") {
            Err(error) if lacks_room(&error) => return Self::guess(disk, folder),
            written => drop(written?),
        }
        let names = Self {
            folds_case: disk.occupant(&folder.join("PROBE"))?.is_some(),
            refuses_reserved: disk.rename(&plain, &reserved).is_err(),
        };
        disk.remove(if names.refuses_reserved {
            &plain
        } else {
            &reserved
        })?;
        Ok(names)
    }

    /// For a disk with no inode left. Those that refuse characters fold case too.
    fn guess(disk: &Disk, folder: &Path) -> Result<Self, Error> {
        let name = folder.file_name().unwrap_or_default().to_ascii_uppercase();
        let folds_case = disk.occupant(&folder.with_file_name(name))?.is_some();
        Ok(Self {
            folds_case,
            refuses_reserved: folds_case,
        })
    }

    fn of_any_file_system() -> impl Iterator<Item = Self> {
        [false, true].into_iter().flat_map(|folds_case| {
            [false, true].map(|refuses_reserved| Self {
                folds_case,
                refuses_reserved,
            })
        })
    }

    /// The name of the file of `key`, unless a folder or a link has that name.
    pub(super) fn usual(self, key: &[u8]) -> Cow<'_, [u8]> {
        match Database::split(key) {
            (_, plain) if !self.is_safe(plain) => self.escaped(key).into(),
            (Database::ZERO, plain) => plain.into(),
            (database, plain) => within(database, plain).into(),
        }
    }

    /// The escaped or hashed name, which every key has.
    pub(super) fn escaped(self, key: &[u8]) -> Vec<u8> {
        let ((database, bytes), mut name) = (Database::split(key), ESCAPED.to_vec());
        for &byte in bytes {
            let plain = byte.is_ascii_alphanumeric() || b"-_:".contains(&byte);
            if plain && self.keeps(byte.into()) {
                name.push(byte);
            } else {
                name.extend(percent_encode_byte(byte).bytes());
            }
        }
        if name.len() <= LONGEST_NAME {
            within(database, &name)
        } else {
            hashed(key)
        }
    }

    fn is_safe(self, key: &[u8]) -> bool {
        let Ok(text) = str::from_utf8(key) else {
            return false;
        };
        !(matches!(text, "" | "." | ".." | PRIVATE_FOLDER)
            || key.len() > LONGEST_NAME
            || key.starts_with(ESCAPED)
            || text.contains(|c: char| c == '/' || c.is_control() || !self.keeps(c))
            || self.folds_case && text.ends_with(['.', ' ']))
    }

    /// Whether the file system takes a character, and tells it from all others. One that folds case
    /// may also normalise Unicode, and drop a final dot or space.
    fn keeps(self, c: char) -> bool {
        !(self.folds_case && (c.is_ascii_uppercase() || !c.is_ascii())
            || self.refuses_reserved && RESERVED.contains(c))
    }
}

/// The name of a file in a database's folder.
pub(super) fn within(database: Database, file: &[u8]) -> Vec<u8> {
    match database {
        Database::ZERO => file.into(),
        _ => [format!("{DATABASES}/{database}/").as_bytes(), file].concat(),
    }
}

/// The reverse of [`within`].
pub(super) fn locate(name: &[u8]) -> (Database, &[u8]) {
    let file = name.rsplit(|byte| *byte == b'/').next().unwrap_or(name);
    let database = Database::all().find(|it| file.len() == name.len() || within(*it, file) == name);
    database.map_or((Database::ZERO, name), |database| (database, file))
}

fn hashed(key: &[u8]) -> Vec<u8> {
    let hash = format!("{:032x}", u128::from_be_bytes(KeyId::of(key).0));
    within(Database::split(key).0, &[HASHED, hash.as_bytes()].concat())
}

pub(super) fn is_hashed(name: &[u8]) -> bool {
    (locate(name).1.strip_prefix(HASHED))
        .is_some_and(|hash| hash.len() == 32 && hash.iter().all(u8::is_ascii_hexdigit))
}

/// The key of a hashed name, from what was `recorded` of it, unless that is damaged.
pub(super) fn unhash(name: &[u8], recorded: &[u8]) -> Option<Vec<u8>> {
    Some(locate(name).0.join(recorded).into_owned()).filter(|key| hashed(key) == name)
}

/// Reads a name that was written on any file system. One that we would never write is its own key.
pub(super) fn parse(name: &[u8]) -> Named<'_> {
    if is_hashed(name) {
        return Named::Hashed;
    }
    let (database, file) = locate(name);
    let decoded = (file.strip_prefix(ESCAPED))
        .map(|rest| database.join(&Cow::from(percent_decode(rest))).into_owned());
    let ours = |key: &Vec<u8>| Names::of_any_file_system().any(|any| any.escaped(key) == name);
    Named::Key(decoded.filter(ours).map_or(database.join(file), Cow::from))
}

pub(super) fn as_path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn names_are_as_documented() {
        let name = |strict, key: &str| {
            let names = Names {
                folds_case: strict,
                refuses_reserved: strict,
            };
            String::from_utf8(names.usual(key.as_bytes()).into()).unwrap()
        };
        for safe in ["a:b", "100%", "%2F", "-x.tmp", ".hidden", "Año 1"] {
            assert_eq!(name(false, safe), safe);
        }
        assert_eq!(name(false, "../up"), "%%%2E%2E%2Fup");
        assert_eq!(name(false, ""), "%%");
        assert_eq!(name(false, "%%"), "%%%25%25");
        assert_eq!(name(true, "Ab"), "%%%41b");
        assert_eq!(name(true, "a:b?"), "%%a%3Ab%3F");
        assert!(is_hashed(name(false, &"🦀".repeat(250)).as_bytes()));

        let names = Names::of_any_file_system().next().unwrap();
        let name = |database, key: &[u8]| {
            names
                .usual(&Database::new(database).unwrap().join(key))
                .to_vec()
        };
        assert_eq!(name(3, b"k"), b".redistinto/db/3/k");
        assert_eq!(name(0, b"\xff\xf3k"), b"%%%FF%F3k");
        for (database, key) in [(3, &b"a/b"[..]), (15, b"k"), (0, b"\xff\xf3k")] {
            let stored = Database::new(database).unwrap().join(key);
            assert_eq!(parse(&name(database, key)), Named::Key(stored));
        }
    }

    #[test]
    fn no_two_keys_share_a_name_and_each_name_gives_its_key_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for names in Names::of_any_file_system() {
            let mut taken = HashMap::new();
            for _ in 0..10_000 {
                let key: Vec<u8> = (0..random.usize(..6))
                    .map(|_| *random.choice(b"%%%2Ff/.#:*3aA\0\xff").unwrap())
                    .collect();
                let key = Database::ZERO.join(&key).into_owned();
                for name in [names.usual(&key).into_owned(), names.escaped(&key)] {
                    assert!(!name.contains(&b'/') && !name.contains(&0));
                    assert!(!names.refuses_reserved || !name.iter().any(|c| b":*".contains(c)));
                    assert_eq!(parse(&name), Named::Key(key.as_slice().into()));
                    let seen_as = if names.folds_case {
                        name.to_ascii_lowercase()
                    } else {
                        name
                    };
                    assert_eq!(*taken.entry(seen_as).or_insert(key.clone()), key);
                }
            }
        }
    }
}
