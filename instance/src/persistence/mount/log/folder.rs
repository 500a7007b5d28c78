//! Writing, syncing and removing segments, and the file that says where a replay starts.

use std::{
    io,
    ops::Range,
    path::{Path, PathBuf},
};

use redistinto_proto::{Code, Error};

use crate::{
    disk::{Access, Disk, File, failed, show},
    persistence::log_format::layout::{Append, Start, Sync},
};

const START: &str = "start";
/// More than a whole `start` file has.
const START_BYTES: u64 = 128;
/// Segments are read in pieces of this size, since the store may already fill the memory.
pub(super) const PIECE_BYTES: u64 = 256 << 10;

/// A segment's generation, and the offset of its first byte.
pub(super) type Segment = (u64, u64);
/// The segment that was last written.
pub(crate) type OpenSegment = Option<(Segment, Box<dyn File>)>;

/// It has no state, so that syncs can have a thread of their own.
#[derive(Clone)]
pub struct LogFolder {
    pub(super) disk: Disk,
    pub(crate) path: PathBuf,
}

fn parse_segment(name: &[u8]) -> Option<Segment> {
    let (generation, offset) = str::from_utf8(name)
        .ok()?
        .strip_suffix(".log")?
        .split_once('-')?;
    let number = |text: &str| {
        u64::from_str_radix(text, 16)
            .ok()
            .filter(|n| text.len() == 16 && *n < 1 << 62)
    };
    number(generation).zip(number(offset))
}

fn encode(start: Start) -> String {
    let fields = format!(
        "{:016x} {:016x} {:016x}",
        start.generation, start.first, start.scanned
    );
    format!("{fields} {:08x}\n", crc32fast::hash(fields.as_bytes()))
}

fn decode(text: &[u8]) -> Option<Start> {
    let text = str::from_utf8(text).ok()?;
    let mut numbers = text.split(' ').map(|it| u64::from_str_radix(it, 16).ok());
    let start = Start {
        generation: numbers.next()??,
        first: numbers.next()??,
        scanned: numbers.next()??,
    };
    (encode(start) == text && start.scanned < 1 << 62).then_some(start)
}

impl LogFolder {
    pub(crate) fn new(disk: &Disk, private: &Path) -> Self {
        Self {
            disk: disk.clone(),
            path: private.join("log"),
        }
    }

    pub(super) fn path_of(&self, (generation, offset): Segment) -> PathBuf {
        self.path
            .join(format!("{generation:016x}-{offset:016x}.log"))
    }

    /// In order.
    pub(super) fn segments(&self) -> Result<Vec<Segment>, Error> {
        if self.disk.occupant(&self.path)?.is_none() {
            return Ok(Vec::new());
        }
        Ok(Vec::from_iter(
            self.disk
                .list(&self.path)?
                .names()
                .filter_map(parse_segment),
        ))
    }

    /// An offset beyond all that there is, and beyond any generation that was named.
    pub(crate) fn end(&self) -> Result<u64, Error> {
        let mut end = self.start()?.map_or(0, |start| start.scanned);
        for segment in self.segments()? {
            let file = self.disk.status(&self.path_of(segment))?;
            end = end.max(segment.1 + file.map_or(0, |file| file.size));
        }
        Ok(end)
    }

    /// `None` if it is missing or damaged.
    pub(crate) fn start(&self) -> Result<Option<Start>, Error> {
        let path = self.path.join(START);
        if self.disk.occupant(&path)?.is_none() {
            return Ok(None);
        }
        let text = self.disk.read(&path, START_BYTES);
        Ok(decode(&text.map_err(failed("read", &path))?))
    }

    /// The offset at which a log that has reached `end` would fill its disk.
    pub(crate) fn full_at(&self, end: u64) -> u64 {
        end.saturating_add(self.disk.available(&self.path))
    }

    /// Gives what [`Self::sync`] does, if it syncs.
    pub(crate) fn append(
        &self,
        append: &Append,
        open: &mut OpenSegment,
    ) -> Result<Option<u64>, Error> {
        let (layout, end) = (append.layout, append.offset + append.bytes.len() as u64);
        for (offset, piece) in layout.pieces(append.offset..end) {
            let segment = (layout.generation, offset);
            let fail = |action, cause| failed(action, &self.path_of(segment))(cause);
            let file = match open.take() {
                Some((last, file)) if last == segment => file,
                _ => (self.disk.open(&self.path_of(segment), Access::Write))
                    .map_err(|cause| fail("create", cause))?,
            };
            let bytes = &append.bytes[(piece.start - append.offset) as usize..];
            let written = file.write_at(
                &bytes[..(piece.end - piece.start) as usize],
                piece.start - offset,
            );
            self.disk
                .counted(written)
                .map_err(|cause| fail("write", cause))?;
            *open = Some((segment, file));
        }
        match append.syncs {
            true => self
                .sync(&Sync {
                    layout,
                    range: append.offset..end,
                    start: None,
                    checks: false,
                })
                .map(Some),
            false => Ok(None),
        }
    }

    /// Segments are found by name, so that one that was removed from under the instance fails.
    /// Gives the offset at which the disk would be full.
    pub fn sync(&self, sync: &Sync) -> Result<u64, Error> {
        let mut has_new_name = false;
        for (offset, piece) in sync.layout.pieces(sync.range.clone()) {
            (self.disk).sync_file(&self.path_of((sync.layout.generation, offset)))?;
            has_new_name |= piece.start == offset;
        }
        if has_new_name {
            self.disk.sync_folder(&self.path)?;
        }
        if sync.checks {
            self.check(sync)?;
        }
        if let Some(start) = sync.start {
            self.set_start(start)?;
            if let Err(error) = self.remove_needless(start) {
                tracing::warn!("{}", error.message);
            }
        }
        Ok(self.full_at(sync.range.end))
    }

    /// Fails unless a replay would find all up to the end of `sync`.
    fn check(&self, sync: &Sync) -> Result<(), Error> {
        let gone =
            || Code::DiskError.error(format!("a part of the log in {} is gone", show(&self.path)));
        let start = sync.start.map_or_else(|| self.start(), |it| Ok(Some(it)))?;
        let start =
            (start.filter(|it| it.generation == sync.layout.generation)).ok_or_else(gone)?;
        let mut reached = start.first;
        for segment @ (generation, offset) in self.segments()? {
            if generation == start.generation && offset <= reached {
                let file = self.disk.status(&self.path_of(segment))?;
                reached = reached.max(offset + file.map_or(0, |file| file.size));
            }
        }
        (reached >= sync.range.end).then_some(()).ok_or_else(gone)
    }

    pub(crate) fn set_start(&self, start: Start) -> Result<(), Error> {
        let (path, staged) = (self.path.join(START), self.path.join("start.new"));
        self.disk.replace(&path, &staged, encode(start).as_bytes())
    }

    /// Removes what is before a durable `start`.
    pub(crate) fn remove_needless(&self, start: Start) -> Result<(), Error> {
        let segments = self.segments()?;
        let needed = segments.partition_point(|it| *it <= (start.generation, start.first));
        let needed = needed
            .checked_sub(1)
            .filter(|index| segments[*index].0 == start.generation);
        self.remove(&segments[..needed.unwrap_or(0)])
    }

    /// Removes all generations but the one that counts, once a crash cannot change which that is.
    pub(crate) fn remove_other_generations(&self, start: Start) -> Result<(), Error> {
        let mut segments = self.segments()?;
        segments.retain(|(generation, _)| *generation != start.generation);
        self.disk.sync_folder(&self.path)?;
        self.remove(&segments)?;
        self.disk.sync_folder(&self.path)
    }

    pub(crate) fn remove_all(&self) -> Result<(), Error> {
        if self.disk.occupant(&self.path)?.is_none() {
            return Ok(());
        }
        self.remove(&self.segments()?)?;
        self.disk.remove(&self.path.join(START))?;
        self.disk.sync_folder(&self.path)
    }

    fn remove(&self, segments: &[Segment]) -> Result<(), Error> {
        (segments.iter()).try_for_each(|segment| self.disk.remove(&self.path_of(*segment)))
    }

    /// Keeps all its files in a new folder beside it, and says which.
    pub(crate) fn keep_copy(&self) -> Result<PathBuf, Error> {
        let mut copy = self.path.with_extension("damaged");
        while self.disk.occupant(&copy)?.is_some() {
            copy.as_mut_os_string().push("-again");
        }
        self.disk.create_folders(&copy)?;
        for path in self.segments()?.into_iter().map(|it| self.path_of(it)) {
            let target = copy.join(path.file_name().unwrap_or_default());
            (self.disk.hard_link(&path, &target))
                .or_else(|_| self.disk.copy(&path, &target))
                .map_err(failed("keep a copy of", &path))?;
        }
        self.disk.sync_folder(&copy).map(|()| copy)
    }

    /// Drops all from `end` on, and makes the rest durable.
    ///
    /// What is not known to be `synced` is written again. Pages whose sync failed can be read and
    /// count as clean, so another sync alone would pass over them.
    pub(crate) fn repair(&self, start: Start, synced: u64, end: u64) -> Result<(), Error> {
        self.remove_other_generations(start)?;
        let mut next = end;
        for segment @ (_, offset) in self.segments()?.into_iter().rev() {
            let path = self.path_of(segment);
            if offset >= end {
                self.disk.remove(&path)?;
            } else if next > synced || next == end {
                let length = std::mem::replace(&mut next, offset) - offset;
                let file = self.rewrite(&path, synced.saturating_sub(offset)..length);
                let file = file.map_err(failed("write", &path))?;
                self.disk.sync(&*file, &path)?;
            }
        }
        self.disk.sync_folder(&self.path)?;
        self.remove_needless(start)
    }

    /// Writes a part of a segment again, and drops all after it.
    fn rewrite(&self, path: &Path, part: Range<u64>) -> io::Result<Box<dyn File>> {
        let mut source = self.disk.open(path, Access::Read)?;
        let file = self.disk.open(path, Access::Write)?;
        file.set_size(part.end)?;
        let (mut piece, mut offset) = (Vec::new(), 0);
        while !part.is_empty() && self.disk.counted(source.read(PIECE_BYTES, &mut piece))? > 0 {
            let from = offset.max(part.start);
            if let Some(bytes @ [_, ..]) = piece.get((from - offset) as usize..) {
                file.write_at(bytes, from)?;
            }
            offset += piece.len() as u64;
            piece.clear();
        }
        Ok(file)
    }

    pub(super) fn damaged(&self, place: &Path, how: &str) -> Error {
        Code::DiskError.error(format!(
            "the log is damaged: {} {how}. Nothing was changed. If its shard has another copy, \
             go on from that. Else restore the mount point or a backup, or start once with --allow-damage to go on with the changes before the \
             damage, and lose those after it",
            show(place)
        ))
    }
}
