//! What stands for a key in the coordinator: 74 bits of its hash under a secret key. Among a
//! hundred million keys, the chance that any two share one is below one in a million. Four more
//! bits are its database.

use redistinto_store::Database;
use siphasher::sip128::SipHasher13;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fingerprint {
    bits: u64,
    table: u16,
}

impl Fingerprint {
    pub const BYTES: usize = 10;
    /// Ten of its bits choose one of the directory's tables.
    pub const TABLES: usize = 1024;

    pub fn new(bits: u64, table: u16) -> Self {
        Self {
            bits: bits.max(1),
            table: table % Self::TABLES as u16,
        }
    }

    fn within(self, database: Database) -> Self {
        let table = self.table | u16::from(database.number()) << Self::TABLES.ilog2();
        Self { table, ..self }
    }

    /// Stands for all keys of a database, in a record of missed writes.
    pub fn of_all(database: Database) -> Self {
        Self::new(u64::MAX, u16::MAX).within(database)
    }

    #[inline]
    pub fn database(self) -> Database {
        Database::new((self.table >> Self::TABLES.ilog2()) % Database::COUNT as u16)
            .unwrap_or_default()
    }

    /// Whether it is in `only` this database, if one is given.
    pub fn is_in(self, only: Option<Database>) -> bool {
        only.is_none_or(|database| database == self.database())
    }

    /// The other 64. They are never 0, which marks an empty slot.
    #[inline]
    pub fn bits(self) -> u64 {
        self.bits
    }

    #[inline]
    pub fn table(self) -> usize {
        usize::from(self.table) % Self::TABLES
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.bits.to_le_bytes());
        bytes[8..].copy_from_slice(&self.table.to_le_bytes());
        bytes
    }

    /// As [`Self::to_bytes`] with padding, which is quicker to hash and to compare.
    #[inline]
    pub fn to_whole_words(self) -> [u8; 16] {
        (u128::from(self.table) << 64 | u128::from(self.bits)).to_le_bytes()
    }

    pub fn from_bytes([bits @ .., low, high]: [u8; Self::BYTES]) -> Self {
        Self {
            bits: u64::from_le_bytes(bits).max(1),
            table: u16::from_le_bytes([low, high]),
        }
    }
}

/// Makes fingerprints. Its key is saved with the roster, because missed writes are saved as them.
#[derive(Clone, Copy)]
pub struct Fingerprinter(SipHasher13);

impl Fingerprinter {
    pub fn new([first, second]: [u64; 2]) -> Self {
        Self(SipHasher13::new_with_keys(first, second))
    }

    /// That of a key in database 0.
    #[inline]
    pub fn of(&self, name: &[u8]) -> Fingerprint {
        let hash = self.0.hash(name);
        Fingerprint::new(hash.h1, hash.h2 as u16)
    }

    #[inline]
    pub fn within(&self, database: Database, name: &[u8]) -> Fingerprint {
        self.of(name).within(database)
    }

    /// That of a key as instances store it.
    #[inline]
    pub fn of_stored(&self, key: &[u8]) -> Fingerprint {
        let (database, name) = Database::split(key);
        self.within(database, name)
    }
}
