//! Databases: separate key spaces in one store.
//!
//! What a client calls a key is here its *name*. The key that is stored is the name behind two bytes
//! that tell its database. A name in database 0 goes without them, unless it starts as they do.

use std::{borrow::Cow, fmt};

/// No text starts with this byte. The next one is the database's number, above [`FIRST`].
const MARK: u8 = 0xff;
const FIRST: u8 = 0xf0;

/// One of the key spaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Database(u8);

/// What a store has in one database, expired values included until they are reclaimed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Keyspace {
    /// The values.
    pub keys: u32,
    /// Those of them that have a deadline.
    pub expiring: u32,
    /// The sum of those deadlines.
    pub deadlines: u128,
}

impl Database {
    /// How many there are.
    pub const COUNT: usize = 16;
    /// The one that every client has unless it selects another.
    pub const ZERO: Self = Self(0);
    /// The most bytes by which a stored key is longer than its name.
    pub const PREFIX_BYTES: usize = 2;

    /// `None` unless the number is below [`Self::COUNT`].
    #[inline]
    pub fn new(number: impl TryInto<u8>) -> Option<Self> {
        let number = number.try_into().ok()?;
        (usize::from(number) < Self::COUNT).then_some(Self(number))
    }

    /// In order of number.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..Self::COUNT as u8).map(Self)
    }

    /// Its number.
    #[inline]
    pub fn number(self) -> u8 {
        self.0
    }

    /// Its number, for a table that has a place for each.
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }

    /// The stored key of a name in this database.
    #[inline]
    pub fn join(self, name: &[u8]) -> Cow<'_, [u8]> {
        match name {
            _ if self == Self::ZERO && !matches!(name, [MARK, FIRST..=u8::MAX, ..]) => name.into(),
            _ => [&[MARK, FIRST + self.0], name].concat().into(),
        }
    }

    /// The database and the name of a stored key.
    #[inline]
    pub fn split(key: &[u8]) -> (Self, &[u8]) {
        match key {
            [MARK, number @ FIRST..=u8::MAX, name @ ..] => (Self(number - FIRST), name),
            name => (Self::ZERO, name),
        }
    }

    /// A stored key for people: its name, after `db3/` or the like unless it is in database 0.
    pub fn label(key: &[u8]) -> Cow<'_, [u8]> {
        match Self::split(key) {
            (Self::ZERO, name) => name.into(),
            (database, name) => [format!("db{database}/").as_bytes(), name].concat().into(),
        }
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_key_gives_its_database_and_name_back() {
        let names: [&[u8]; 6] = [b"", b"k", b"\xff", b"\xff\xef", b"\xff\xf0", b"\xff\xf3k"];
        for (database, name) in Database::all().flat_map(|it| names.map(|name| (it, name))) {
            assert_eq!(Database::split(&database.join(name)), (database, name));
        }
        assert_eq!(Database::ZERO.join("año".as_bytes()), "año".as_bytes());
        assert_eq!(Database(15).join(b"k"), &b"\xff\xffk"[..]);
    }
}
