//! A set of small integers that finds a member's neighbours in a few word reads, however sparse.

use std::{io, ops::Range};

use crate::memory::Column;

const BITS: usize = u64::BITS as usize;

/// A bit per position, under levels that have a bit per non-zero word of the level below.
pub(crate) struct Bitmap {
    words: Column<u64>,
    /// Where each level starts in `words`, from the bottom, and then where the top one ends.
    levels: Vec<usize>,
}

impl Bitmap {
    pub(crate) fn new(positions: usize) -> io::Result<Self> {
        let mut width = positions.div_ceil(BITS).max(1);
        let mut levels = vec![0, width];
        let mut total = width;
        while width > 1 {
            width = width.div_ceil(BITS);
            total += width;
            levels.push(total);
        }
        Ok(Self {
            words: Column::zeroed(total)?,
            levels,
        })
    }

    fn height(&self) -> usize {
        self.levels.len() - 1
    }

    #[inline]
    pub(crate) fn contains(&self, position: u32) -> bool {
        self.words[position as usize / BITS] & (1 << (position as usize % BITS)) != 0
    }

    #[inline]
    pub(crate) fn insert(&mut self, position: u32) {
        let word = &mut self.words[position as usize / BITS];
        let was_empty = *word == 0;
        *word |= 1 << (position as usize % BITS);
        if was_empty {
            self.toggle_above(position as usize / BITS);
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, position: u32) {
        let word = &mut self.words[position as usize / BITS];
        let bit = 1 << (position as usize % BITS);
        let was_last = *word == bit;
        *word &= !bit;
        if was_last {
            self.toggle_above(position as usize / BITS);
        }
    }

    /// Records that a word of the bottom level has become empty, or has ceased to be.
    fn toggle_above(&mut self, mut position: usize) {
        for level in 1..self.height() {
            let word = &mut self.words[self.levels[level] + position / BITS];
            let bit = 1 << (position % BITS);
            *word ^= bit;
            if *word & !bit != 0 {
                return;
            }
            position /= BITS;
        }
    }

    /// The lowest member at or after `position`.
    #[inline]
    pub(crate) fn next(&self, position: u32) -> Option<u32> {
        let bottom = &self.words[..self.levels[1]];
        match bottom.get(position as usize / BITS)? >> (position as usize % BITS) {
            0 => self.climb_to_next(position),
            word => Some(position + word.trailing_zeros()),
        }
    }

    fn climb_to_next(&self, position: u32) -> Option<u32> {
        let mut position = position as usize;
        for level in 0..self.height() {
            let index = self.levels[level] + position / BITS;
            if index >= self.levels[level + 1] {
                return None;
            }
            let word = self.words[index] >> (position % BITS);
            if word != 0 {
                let found = position + word.trailing_zeros() as usize;
                return Some(self.descend(level, found, u64::trailing_zeros));
            }
            position = position / BITS + 1;
        }
        None
    }

    /// The highest member before `position`, which is at most the number of positions.
    pub(crate) fn previous(&self, position: u32) -> Option<u32> {
        let mut position = position as usize;
        for level in 0..self.height() {
            position = position.checked_sub(1)?;
            let word =
                self.words[self.levels[level] + position / BITS] << (BITS - 1 - position % BITS);
            if word != 0 {
                return Some(self.descend(
                    level,
                    position - word.leading_zeros() as usize,
                    u64::ilog2,
                ));
            }
            position /= BITS;
        }
        None
    }

    /// The members from `position` on, in order.
    pub(crate) fn iter_from(&self, position: u32) -> impl Iterator<Item = u32> + '_ {
        std::iter::successors(self.next(position), |member| self.next(member + 1))
    }

    /// How many members lie in `positions`, which start at a multiple of 64 and end at a position.
    #[inline]
    pub(crate) fn count(&self, positions: Range<u32>) -> usize {
        let (start, end) = (positions.start as usize, positions.end as usize);
        let last = self.words[end / BITS] & ((1 << (end % BITS)) - 1);
        let whole = self.words[start / BITS..end / BITS].iter();
        whole.fold(last.count_ones(), |sum, word| sum + word.count_ones()) as usize
    }

    /// Gives back the memory for the positions from `start` on, of which none is a member.
    pub(crate) fn release_from(&mut self, start: u32) {
        (self.words).release((start as usize).div_ceil(BITS)..self.levels[1]);
    }

    #[inline]
    fn descend(&self, level: usize, mut position: usize, pick: impl Fn(u64) -> u32) -> u32 {
        for start in self.levels[..level].iter().rev() {
            position = position * BITS + pick(self.words[start + position]) as usize;
        }
        position as u32
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn neighbours_agree_with_an_ordered_set_across_levels() {
        let mut random = fastrand::Rng::with_seed(1);
        for positions in [1, 64, 65, 4096, 4097, 300_000] {
            let mut bitmap = Bitmap::new(positions as usize).unwrap();
            let mut model = BTreeSet::new();
            for _ in 0..3000 {
                let position = random.u32(..positions);
                if let Some(member) = model.range(position..).next().copied() {
                    model.remove(&member);
                    bitmap.remove(member);
                }
                if model.len() < 20 {
                    for position in [position, random.u32(..positions)] {
                        model.insert(position);
                        bitmap.insert(position);
                    }
                }
                let probe = random.u32(..=positions);
                assert_eq!(bitmap.next(probe), model.range(probe..).next().copied());
                assert_eq!(
                    bitmap.previous(probe),
                    model.range(..probe).next_back().copied()
                );
            }
        }
    }
}
