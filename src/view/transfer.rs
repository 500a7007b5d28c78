//! What a backup has, and what became of the values of a restore or an import.

use std::time::{Duration, UNIX_EPOCH};

use indicatif::HumanBytes;
use redistinto_client::backup::Restored;
use redistinto_proto::{Code, Error, key};
use serde::Serialize;

use super::words::{count, number};

pub const EXAMPLES: usize = 3;
const EXAMPLE_BYTES: usize = 1024;
/// The end of the year 9999. A later time has no date.
const LATEST_MS: u64 = 253_402_300_799_000;

/// Of a backup.
#[derive(Serialize)]
pub struct Contents {
    pub values: u64,
    pub bytes: u64,
    pub time_ms: u64,
}

impl Contents {
    pub fn taken(&self) -> String {
        format!("Backed up {}.", self.describe())
    }

    pub fn whole(&self) -> String {
        format!("The backup is whole: {}.", self.describe())
    }

    fn describe(&self) -> String {
        let time = UNIX_EPOCH + Duration::from_millis(self.time_ms.min(LATEST_MS));
        let (values, size) = (count(self.values, "value"), HumanBytes(self.bytes));
        format!(
            "{values} ({size}) as of {}",
            humantime::format_rfc3339_seconds(time)
        )
    }
}

#[derive(Serialize)]
pub struct Written {
    pub values: u64,
    pub expired: u64,
    pub left_out: Vec<LeftOut>,
}

#[derive(Serialize)]
pub struct LeftOut {
    pub reason: Reason,
    pub count: u64,
    pub examples: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub databases: Vec<u32>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    KeyTooLong,
    ValueTooLarge,
    KeyLocked,
    OtherType,
    OtherDatabase,
    /// For a cause that only a later release knows.
    Refused,
}

impl Reason {
    fn of(code: Code) -> Self {
        let known = [Self::KeyTooLong, Self::ValueTooLarge, Self::KeyLocked];
        (known.into_iter().find(|it| it.code() == code)).unwrap_or(Self::Refused)
    }

    fn code(self) -> Code {
        match self {
            Self::KeyTooLong => Code::KeyTooLong,
            Self::ValueTooLarge => Code::ValueTooLarge,
            Self::KeyLocked => Code::KeyLocked,
            Self::OtherType | Self::OtherDatabase | Self::Refused => Code::InvalidValue,
        }
    }
}

impl LeftOut {
    pub fn none(reason: Reason) -> Self {
        Self {
            reason,
            count: 0,
            examples: Vec::new(),
            databases: Vec::new(),
        }
    }

    pub fn note_example(&mut self, key: &[u8]) {
        if self.examples.len() < EXAMPLES {
            (self.examples).push(key::text(&key[..key.len().min(EXAMPLE_BYTES)]).into());
        }
    }

    fn describe(&self) -> String {
        let cause = match self.reason {
            Reason::KeyTooLong => "longer than --max-key-length".into(),
            Reason::ValueTooLarge => "with a value over --max-value-size".into(),
            Reason::KeyLocked => "locked in the cluster".into(),
            Reason::OtherType => "of a type other than string".into(),
            Reason::OtherDatabase => {
                let numbers = Vec::from_iter(self.databases.iter().map(u32::to_string));
                format!("in other databases ({})", numbers.join(", "))
            }
            Reason::Refused => "that the cluster refused".into(),
        };
        let examples = Vec::from_iter(self.examples.iter().map(|it| key::quoted(it.as_bytes())));
        let lead = if examples.is_empty() {
            ""
        } else {
            ", such as "
        };
        format!(
            "Left out {} {cause}{lead}{}.",
            count(self.count, "key"),
            examples.join(", ")
        )
    }
}

impl From<Restored> for Written {
    fn from(restored: Restored) -> Self {
        let left_out = restored.left_out.into_iter().map(|refused| {
            let mut left_out = LeftOut::none(Reason::of(refused.code));
            left_out.count = refused.count;
            (refused.examples.iter()).for_each(|key| left_out.note_example(key));
            left_out
        });
        Self {
            values: restored.written,
            expired: restored.expired,
            left_out: left_out.collect(),
        }
    }
}

impl Written {
    pub fn describe(&self, verb: &str) -> String {
        let mut lines = vec![format!("{verb} {}.", count(self.values, "value"))];
        if self.expired > 0 {
            lines.push(format!(
                "Passed over {} that had expired.",
                number(self.expired)
            ));
        }
        lines.extend(self.left_out.iter().map(LeftOut::describe));
        lines.join("\n")
    }

    /// The error, if anything was left out.
    pub fn shortfall(&self) -> Option<Error> {
        let keys = count(self.left_out.iter().map(|it| it.count).sum(), "key");
        let code = self.left_out.first()?.reason.code();
        Some(code.error(format!("left out {keys}; all the others were written")))
    }
}
