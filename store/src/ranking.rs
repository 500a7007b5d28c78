//! A tournament tree: finds the highest rank, and among equals the first from a given position.

use std::{io, ops::Range};

use crate::memory::Column;

/// The ranks that fill one cache line.
const FAN_OUT: usize = 8;

/// The rank of a position that takes no part.
pub(crate) const UNRANKED: u64 = 0;

/// A rank per position, under levels that hold the maximum of each group of the level below.
pub(crate) struct Ranking {
    groups: Column<[u64; FAN_OUT]>,
    /// Where each level starts in `groups`, from the bottom, and then where the top one ends.
    levels: Vec<usize>,
    highest: u64,
}

impl Ranking {
    pub(crate) fn new(positions: usize) -> io::Result<Self> {
        let mut width = positions.div_ceil(FAN_OUT).max(1);
        let mut levels = vec![0, width];
        let mut total = width;
        while width > 1 {
            width = width.div_ceil(FAN_OUT);
            total += width;
            levels.push(total);
        }
        Ok(Self {
            groups: Column::zeroed(total)?,
            levels,
            highest: UNRANKED,
        })
    }

    pub(crate) fn highest(&self) -> u64 {
        self.highest
    }

    pub(crate) fn set(&mut self, position: u32, mut rank: u64) {
        let mut position = position as usize;
        for level in 0..self.height() {
            let group = &mut self.groups[self.levels[level] + position / FAN_OUT];
            if group[position % FAN_OUT] == rank {
                return;
            }
            group[position % FAN_OUT] = rank;
            rank = maximum(group);
            position /= FAN_OUT;
        }
        self.highest = rank;
    }

    /// The first position with the highest rank at or after `from`, wrapping round.
    pub(crate) fn winner(&self, from: u32) -> Option<u32> {
        if self.highest == UNRANKED {
            return None;
        }
        self.winner_from(from as usize)
            .or_else(|| self.winner_from(0))
    }

    fn winner_from(&self, mut position: usize) -> Option<u32> {
        for level in 0..self.height() {
            if self.levels[level] + position / FAN_OUT >= self.levels[level + 1] {
                return None;
            }
            if let Some(mut found) = self.winner_in_group(level, position) {
                for below in (0..level).rev() {
                    found = self.winner_in_group(below, found * FAN_OUT)?;
                }
                return Some(found as u32);
            }
            position = position / FAN_OUT + 1;
        }
        None
    }

    fn winner_in_group(&self, level: usize, position: usize) -> Option<usize> {
        let rest = &self.groups[self.levels[level] + position / FAN_OUT][position % FAN_OUT..];
        Some(position + rest.iter().position(|&rank| rank == self.highest)?)
    }

    /// Moves a rank to an unranked position, leaving the upper levels to [`Self::repair`].
    #[inline]
    pub(crate) fn shift(&mut self, from: u32, to: u32) {
        let ranks = self.groups.as_flattened_mut();
        ranks[to as usize] = std::mem::replace(&mut ranks[from as usize], UNRANKED);
    }

    /// Recomputes the upper levels after shifts within `positions`.
    pub(crate) fn repair(&mut self, positions: Range<u32>) {
        let (mut start, mut end) = (positions.start as usize, positions.end as usize);
        for level in 1..self.height() {
            (start, end) = (start / FAN_OUT, end.div_ceil(FAN_OUT));
            for position in start..end {
                let rank = maximum(&self.groups[self.levels[level - 1] + position]);
                self.groups[self.levels[level] + position / FAN_OUT][position % FAN_OUT] = rank;
            }
        }
    }

    /// Gives back the memory for the positions from `start` on, of which none is ranked.
    pub(crate) fn release_from(&mut self, start: u32) {
        let mut start = start as usize;
        for level in self.levels.windows(2) {
            start = start.div_ceil(FAN_OUT);
            self.groups.release(level[0] + start..level[1]);
        }
    }

    fn height(&self) -> usize {
        self.levels.len() - 1
    }
}

fn maximum(group: &[u64; FAN_OUT]) -> u64 {
    group.iter().copied().fold(UNRANKED, u64::max)
}
