//! Reading a generation's segments as one run of bytes, and telling a cut tail from damage.

use std::{collections::VecDeque, path::PathBuf};

use redistinto_proto::Error;

use super::folder::{LogFolder, PIECE_BYTES, Segment};
use crate::{
    disk::{Access, File, failed},
    persistence::log_format::frame::{HEADER_BYTES, Header},
};

/// More than can have been unsynced. A longer gap between segments ends the run.
const LONGEST_GAP: u64 = 256 << 20;
const SECTOR: usize = 512;

/// The segment that is being read.
struct Source {
    file: Box<dyn File>,
    path: PathBuf,
    /// Its bytes that come before the run, and the most that are still to be read.
    needless: u64,
    left: u64,
}

pub(super) struct Reader<'a> {
    folder: &'a LogFolder,
    /// All of the generation, and those still to be read.
    segments: Vec<Segment>,
    unread: VecDeque<Segment>,
    buffer: Vec<u8>,
    source: Option<Source>,
    used: usize,
    /// That of the first unused byte.
    pub(super) offset: u64,
}

impl<'a> Reader<'a> {
    pub(super) fn new(folder: &'a LogFolder, segments: Vec<Segment>, offset: u64) -> Self {
        let first = segments.partition_point(|(_, start)| *start <= offset);
        Self {
            folder,
            unread: segments[first.saturating_sub(1)..]
                .iter()
                .copied()
                .collect(),
            segments,
            buffer: Vec::new(),
            source: None,
            used: 0,
            offset,
        }
    }

    /// The next bytes: at least so many, unless the run ends. What a segment lacks reads as zeros.
    pub(super) fn peek(&mut self, wanted: usize) -> Result<&[u8], Error> {
        while self.buffer.len() - self.used < wanted {
            let source = match self.source.take() {
                None => self.open_next()?,
                source => source,
            };
            let Some(mut source) = source else { break };
            self.buffer.drain(..std::mem::take(&mut self.used));
            let before = self.buffer.len();
            let read = (source.file).read(source.left.min(PIECE_BYTES), &mut self.buffer);
            let read = self.folder.disk.counted(read);
            let read = read.map_err(failed("read", &source.path))? as u64;
            let needless = source.needless.min(read);
            self.buffer.drain(before..before + needless as usize);
            (source.needless, source.left) = (source.needless - needless, source.left - read);
            self.source = (read == PIECE_BYTES).then_some(source);
        }
        Ok(&self.buffer[self.used..])
    }

    /// `None` at the end of the run.
    fn open_next(&mut self) -> Result<Option<Source>, Error> {
        let have = self.offset + (self.buffer.len() - self.used) as u64;
        let next = self.unread.front().filter(|it| it.1 <= have + LONGEST_GAP);
        let Some(&segment @ (_, start)) = next else {
            return Ok(None);
        };
        self.unread.pop_front();
        let (path, gap) = (self.folder.path_of(segment), start.saturating_sub(have));
        self.buffer.resize(self.buffer.len() + gap as usize, 0);
        Ok(Some(Source {
            file: (self.folder.disk.open(&path, Access::Read)).map_err(failed("read", &path))?,
            path,
            needless: have.saturating_sub(start),
            left: self.unread.front().map_or(u64::MAX, |next| next.1 - start),
        }))
    }

    pub(super) fn skip(&mut self, bytes: usize) {
        self.used += bytes;
        self.offset += bytes as u64;
    }

    pub(super) fn header(&mut self) -> Result<Option<Header>, Error> {
        let offset = self.offset;
        Ok(Header::read(self.peek(HEADER_BYTES)?, offset))
    }

    /// The segment that has the next byte, and where it is in that.
    pub(super) fn place(&self) -> (PathBuf, u64) {
        match self
            .segments
            .iter()
            .rfind(|(_, start)| *start <= self.offset)
        {
            Some(&segment) => (self.folder.path_of(segment), self.offset - segment.1),
            None => (self.folder.path.clone(), 0),
        }
    }

    /// Reads all that is left after the last intact frame. Gives its length if a crash can have
    /// left it: it was never synced, and it is cut short or has a hole.
    pub(super) fn cut_tail(&mut self) -> Result<Option<u64>, Error> {
        let broken = self.offset;
        let mut is_cut = match self.header()? {
            Some(header) => {
                let length = header
                    .frame_bytes()
                    .min(self.peek(header.frame_bytes())?.len());
                self.pass_hole(length) || length < header.frame_bytes()
            }
            None => self.pass_to_header()? || self.header()?.is_none(),
        };
        while !self.peek(1)?.is_empty() {
            match self.header()? {
                Some(header) => {
                    is_cut &= header.stamp.synced <= broken;
                    let length = header
                        .frame_bytes()
                        .min(self.peek(header.frame_bytes())?.len());
                    self.skip(length);
                }
                None => _ = self.pass_to_header()?,
            }
        }
        Ok((is_cut && self.unread.is_empty()).then_some(self.offset - broken))
    }

    /// Skips to the next intact header, or the end. Tells whether it passed a hole.
    pub(super) fn pass_to_header(&mut self) -> Result<bool, Error> {
        let (mut length, offset) = (0, self.offset);
        loop {
            let rest = &self.peek(length + HEADER_BYTES)?[length..];
            if rest.is_empty() || Header::read(rest, offset + length as u64).is_some() {
                return Ok(self.pass_hole(length));
            }
            length += 1;
        }
    }

    /// Skips bytes that were peeked at, and tells whether a write that was lost explains them.
    /// That leaves zeros: in a whole sector, or where the write or its segment began or ended.
    fn pass_hole(&mut self, length: usize) -> bool {
        let bytes = &self.buffer[self.used..][..length];
        let ends = self
            .segments
            .iter()
            .filter_map(|it| it.1.checked_sub(self.offset + 1));
        let mut edges = ends.chain([0, (length as u64).saturating_sub(1)]);
        let is_hole = edges.any(|at| bytes.get(at as usize) == Some(&0))
            || bytes
                .split(|byte| *byte != 0)
                .any(|run| run.len() >= SECTOR);
        self.skip(length);
        is_hole
    }
}
