//! The present version of the link. It is not part of the public API.

pub use crate::generated::link::v2::*;
use crate::{Code, Error, wire};

/// Grows with every change that an older peer would misread.
pub const VERSION: u32 = 2;

/// One end of a link: its version of Re Distinto, and of the link.
#[derive(Clone, Copy, Debug)]
pub struct Versions<'a> {
    /// Empty if it is not known.
    pub release: &'a str,
    /// See [`VERSION`].
    pub link: u32,
}

impl Versions<'static> {
    /// Those of this build.
    pub const OURS: Self = Self {
        release: env!("CARGO_PKG_VERSION"),
        link: VERSION,
    };
}

/// The refusal of a pair that cannot work together. It is final, so an instance stops on it.
pub fn mismatch(coordinator: Versions, instance: Versions) -> Error {
    let describe = |end: Versions| match end.release {
        "" => format!("link version {}", end.link),
        release => {
            let release = crate::key::printable(release.as_bytes());
            format!("link version {} (Re Distinto {release:.32})", end.link)
        }
    };
    Code::Syntax.error(format!(
        "the coordinator speaks {} and the instance {}; upgrade the older of the two. No data was \
         touched",
        describe(coordinator),
        describe(instance),
    ))
}

impl From<wire::Position> for Position {
    fn from(wire::Position { term, number }: wire::Position) -> Self {
        Self { term, number }
    }
}

impl From<Position> for wire::Position {
    fn from(Position { term, number }: Position) -> Self {
        Self { term, number }
    }
}
