//! Which keys a scan, a count or a flush is about. It travels in place of the operation's key.

/// What is wanted of the selected keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pick {
    /// All of them.
    #[default]
    All,
    /// Of a count: those that have a deadline.
    Expiring,
    /// Of a count: the milliseconds that those have left, added up.
    TimeLeft,
    /// Of a scan: one of them. The cursor is a random number.
    Any,
}

/// Some of an instance's keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selection {
    /// All databases if absent.
    pub database: Option<u8>,
    /// What is wanted of them.
    pub pick: Pick,
    /// The most memory that a page of them may take at the coordinator.
    pub bound: u64,
}

impl Selection {
    /// What a listed key counts for beside its bytes.
    pub const PER_KEY: u64 = 44;

    /// All keys of a database, or of all, with no bound.
    pub fn of(database: Option<u8>) -> Self {
        Self {
            database,
            pick: Pick::All,
            bound: u64::MAX,
        }
    }

    /// As an operation's key.
    pub fn to_key(self) -> [u8; 10] {
        let mut key = [self.database.unwrap_or(u8::MAX); 10];
        key[1] = self.pick as u8;
        key[2..].copy_from_slice(&self.bound.to_le_bytes());
        key
    }

    /// An empty key selects all.
    pub fn from_key(key: &[u8]) -> Self {
        let Ok([database, pick, bound @ ..]) = <[u8; 10]>::try_from(key) else {
            return Self::of(None);
        };
        let picks = [Pick::All, Pick::Expiring, Pick::TimeLeft, Pick::Any];
        Self {
            database: Some(database).filter(|it| *it != u8::MAX),
            pick: picks[usize::from(pick) % picks.len()],
            bound: u64::from_le_bytes(bound),
        }
    }
}
