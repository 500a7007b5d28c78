//! What a store keeps while its values are read as they stood at one moment.

use std::collections::VecDeque;

use crate::{Timestamp, bitmap::Bitmap};

pub(crate) struct Kept {
    pub key: Vec<u8>,
    pub bytes: Box<[u8]>,
    pub deadline: Option<Timestamp>,
    pub pinned: bool,
}

impl Kept {
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.key.len() + self.bytes.len()
    }
}

pub(crate) struct Snapshot {
    pub time: Timestamp,
    /// The next slot to read.
    pub cursor: u32,
    /// The slots beyond the cursor that were copied already, or were filled since.
    pub passed: Bitmap,
    pub kept: VecDeque<Kept>,
    pub weight: usize,
    pub limit: usize,
    pub overflowed: bool,
}
