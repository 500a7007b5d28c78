//! Committing on a disk that is short of room. A file's old and new content both take room until the
//! new is in place, so fewer files are written at a time, and in the end a spare file makes way.

use std::collections::VecDeque;

use redistinto_proto::Error;

use super::{folder::Mount, paths::Paths};
use crate::{disk::lacks_room, persistence::batch::Change};

/// Enough to rewrite a small value and its note on a disk whose last block or inode is taken.
const SPARE: [u8; 16 << 10] = [0; 16 << 10];

impl Paths {
    /// Takes as much room for the spare file as there is.
    pub(super) fn keep_spare(&self) {
        let mut sizes = (0..=4).rev().map(|quarters| SPARE.len() / 4 * quarters);
        let path = self.staging.join("spare");
        let is_allowed = |size| size as u64 <= self.disk.size_limit();
        sizes.any(|size| is_allowed(size) && self.disk.write(&path, &SPARE[..size]).is_ok());
    }
}

impl Mount {
    /// Makes changes to different keys durable, and says how each went.
    pub(super) fn commit_as_room_allows(
        &mut self,
        changes: &[Change<'_>],
        pace: impl Fn(),
    ) -> Vec<Result<(), Error>> {
        let mut outcomes = vec![Ok(()); changes.len()];
        let (mut left, mut width) = (VecDeque::from_iter(0..changes.len()), changes.len());
        while !left.is_empty() {
            let numbers = Vec::from_iter(left.drain(..width.min(left.len())));
            let group = Vec::from_iter(numbers.iter().map(|&number| changes[number]));
            let mut went = self.commit_together(&group, &pace);
            let is_short = (went.iter()).any(|it| it.as_ref().is_err_and(lacks_room));
            if is_short && group.len() == 1 && self.has_file(group[0].key) {
                let _ = self.paths.disk.remove(&self.paths.staging.join("spare"));
                let _ = self.attributes.tidy(true);
                went = self.commit_together(&group, &pace);
                self.paths.keep_spare();
            }
            for (number, outcome) in numbers.into_iter().zip(went).rev() {
                if is_short && group.len() > 1 && outcome.is_err() {
                    left.push_front(number);
                }
                outcomes[number] = outcome;
            }
            if is_short {
                width = group.len().div_ceil(2);
            }
        }
        outcomes
    }

    fn has_file(&self, key: &[u8]) -> bool {
        matches!(self.version_of(key), Ok(Some(_)))
    }
}
