//! Which part of the log counts, and which segment has which bytes.

use std::ops::Range;

const SEGMENT_BYTES: u64 = 8 << 20;

/// Where a replay starts. It names a whole scan, and is written only once that is synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Start {
    /// After a failure the log goes on in a new generation, of which nothing counts until then.
    pub(crate) generation: u64,
    /// The offsets at which the scan begins and ends.
    pub(crate) first: u64,
    pub(crate) scanned: u64,
}

/// The segments that one process writes in one generation.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub(crate) generation: u64,
    /// The offset of the first since the last cut, and of the first before that.
    pub(crate) base: u64,
    earlier: u64,
    segment_bytes: u64,
}

impl Layout {
    pub(crate) fn new(generation: u64, base: u64, file_size_limit: u64) -> Self {
        Self {
            generation,
            base,
            earlier: base,
            segment_bytes: SEGMENT_BYTES.min(file_size_limit).max(1),
        }
    }

    /// A generation is named by its first offset, which is beyond all earlier ones.
    pub(crate) fn next_generation(self, end: u64) -> Self {
        Self::new(end + 1, end + 1, self.segment_bytes)
    }

    /// Begins a segment at `offset`, so that all before can be removed. What precedes the last cut
    /// must have been synced.
    pub(crate) fn cut_at(&mut self, offset: u64) {
        (self.earlier, self.base) = (self.base, offset);
    }

    /// Cuts `range` at the segments' ends. Gives each piece with the offset of its segment.
    pub(crate) fn pieces(self, range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
        let before = self.pieces_from(self.earlier, range.start..range.end.min(self.base));
        before.chain(self.pieces_from(self.base, range.start.max(self.base)..range.end))
    }

    fn pieces_from(self, base: u64, range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
        let first = range.start - (range.start - base) % self.segment_bytes;
        let segments = (first..range.end).step_by(self.segment_bytes as usize);
        let piece =
            move |start: u64| start.max(range.start)..range.end.min(start + self.segment_bytes);
        segments
            .map(move |start| (start, piece(start)))
            .filter(|(_, piece)| !piece.is_empty())
    }
}

/// Frames to write.
pub struct Append {
    pub(crate) layout: Layout,
    pub(crate) offset: u64,
    pub(crate) bytes: Vec<u8>,
    /// Whether they are synced too.
    pub(crate) syncs: bool,
}

/// Frames to sync, and then perhaps a new start.
pub struct Sync {
    pub(crate) layout: Layout,
    pub(crate) range: Range<u64>,
    pub(crate) start: Option<Start>,
    /// Whether it fails too if an earlier part of the log is gone.
    pub(crate) checks: bool,
}
