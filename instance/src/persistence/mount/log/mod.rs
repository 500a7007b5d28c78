//! The log's files, under `.redistinto/log/`.

mod folder;
mod reader;
mod replay;
mod unplaced;

pub use self::folder::LogFolder;
pub(super) use self::{
    folder::OpenSegment,
    replay::{Replayed, replay},
    unplaced::Unplaced,
};
