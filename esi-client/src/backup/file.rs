//! A backup's format: a header, blocks of puts, and a block that ends it.
//!
//! Each checksum covers all the bytes before it, so a block counts only in its own place. It leaves
//! out earlier checksums, since a CRC that takes in its own value forgets what came before.

use std::io::{self, Read};

use crc32fast::Hasher;
use redistinto_proto::{
    Code, Error,
    wire::{Change, Changes, Put},
};
use redistinto_store::Database;

const MAGIC: &[u8; 8] = b"RDBACKUP";
const VERSION: u32 = 1;

// The kinds of block.
const PUTS: u8 = 1;
const END: u8 = 2;

/// A value with its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item<'a> {
    /// The database, from 0 to 15.
    pub database: u8,
    /// The key.
    pub key: &'a [u8],
    /// The value.
    pub data: &'a [u8],
    /// When it expires, in milliseconds since 1970.
    pub deadline_ms: Option<u64>,
    /// Whether it is safe from replacement.
    pub pinned: bool,
}

impl<'a> Item<'a> {
    /// One in database 0, with no deadline and no pin.
    pub fn new(key: &'a [u8], data: &'a [u8]) -> Self {
        Self {
            database: 0,
            key,
            data,
            deadline_ms: None,
            pinned: false,
        }
    }

    #[doc(hidden)]
    pub fn pack(&self, out: &mut Vec<u8>) {
        let put = Put {
            key: &Database::new(self.database)
                .unwrap_or_default()
                .join(self.key),
            bytes: self.data,
            deadline: self.deadline_ms,
            pinned: self.pinned,
        };
        Change::Put(put).pack(out);
    }

    fn of(change: Change<'a>) -> Option<Self> {
        let Change::Put(put) = change else {
            return None;
        };
        let (database, key) = Database::split(put.key);
        Some(Self {
            database: database.number(),
            key,
            data: put.bytes,
            deadline_ms: put.deadline,
            pinned: put.pinned,
        })
    }
}

/// Gives a backup's bytes, in the order of the calls.
#[derive(Debug, Default)]
pub struct Writer(Hasher);

impl Writer {
    /// The first call.
    pub fn header(&mut self, time_ms: u64, out: &mut Vec<u8>) {
        let fields = [&MAGIC[..], &VERSION.to_le_bytes(), &time_ms.to_le_bytes()];
        self.checked(&fields.concat(), out);
    }

    /// Takes packed puts.
    pub fn puts(&mut self, puts: &[u8], out: &mut Vec<u8>) {
        self.block(PUTS, puts, out);
    }

    /// The last call.
    pub fn end(&mut self, values: u64, out: &mut Vec<u8>) {
        self.block(END, &values.to_le_bytes(), out);
    }

    fn block(&mut self, kind: u8, body: &[u8], out: &mut Vec<u8>) {
        let length = u32::try_from(body.len()).expect("a message has under 4 GiB");
        self.checked(&[&[kind], &length.to_le_bytes()[..]].concat(), out);
        self.checked(body, out);
    }

    fn checked(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        self.0.update(bytes);
        out.reserve(bytes.len() + 4);
        out.extend_from_slice(bytes);
        out.extend(self.0.clone().finalize().to_le_bytes());
    }
}

/// Reads a backup. It blocks as its input does.
///
/// Damage is found only when it is reached, so [`verify`](Self::verify) a backup before you use any
/// of it. What is no backup at all gives `syntax`, and any other failure `disk_error`.
#[derive(Debug)]
pub struct Reader<R> {
    input: R,
    hasher: Hasher,
    offset: u64,
    /// What was read last.
    bytes: Vec<u8>,
    time_ms: u64,
    values: u64,
    has_ended: bool,
}

impl<R: Read> Reader<R> {
    /// Reads the header.
    pub fn new(input: R) -> Result<Self, Error> {
        let mut reader = Self {
            input,
            hasher: Hasher::new(),
            offset: 0,
            bytes: Vec::new(),
            time_ms: 0,
            values: 0,
            has_ended: false,
        };
        reader.read(MAGIC.len() as u64)?;
        check_magic(&reader.bytes)?;
        reader.hasher.update(&reader.bytes);
        let [a, b, c, d, time @ ..] = reader.fields::<12>()?;
        reader.time_ms = u64::from_le_bytes(time);
        match u32::from_le_bytes([a, b, c, d]) {
            VERSION => Ok(reader),
            version => Err(Code::DiskError.error(format!(
                "the backup has format version {version}, and this release reads {VERSION}; use a \
                 newer release"
            ))),
        }
    }

    /// The moment that it shows, in milliseconds since 1970.
    pub fn time_ms(&self) -> u64 {
        self.time_ms
    }

    /// Reads to the end, and tells how many values the whole backup has.
    pub fn verify(mut self) -> Result<u64, Error> {
        while self.next_items()?.is_some() {}
        Ok(self.values)
    }

    /// The next values, or `None` once the backup has proved whole.
    pub fn next_items(&mut self) -> Result<Option<Vec<Item<'_>>>, Error> {
        if self.has_ended {
            return Ok(None);
        }
        let start = self.offset;
        let [kind, length @ ..] = self.fields::<5>()?;
        self.read_checked(u32::from_le_bytes(length).into())?;
        if kind == END {
            return self.end(start).map(|()| None);
        }
        let items = Changes::new(&self.bytes).map(|change| Item::of(change.ok()?));
        let items = (kind == PUTS).then(|| items.collect::<Option<Vec<_>>>());
        let items = items.flatten().ok_or_else(|| {
            Code::DiskError.error(format!(
                "the backup has something after byte {start} that this release does not know; use \
                 a newer release"
            ))
        })?;
        self.values += items.len() as u64;
        Ok(Some(items))
    }

    fn end(&mut self, start: u64) -> Result<(), Error> {
        if self.bytes != self.values.to_le_bytes() {
            return Err(damaged(&format!("the count at byte {start} is wrong")));
        }
        let end = self.offset;
        self.read(1)?;
        self.has_ended = self.bytes.is_empty();
        match self.has_ended {
            true => Ok(()),
            false => Err(damaged(&format!("more follows its end at byte {end}"))),
        }
    }

    fn fields<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        self.read_checked(N as u64)?;
        Ok(std::array::from_fn(|at| self.bytes[at]))
    }

    /// Reads so many bytes, and the checksum after them.
    fn read_checked(&mut self, length: u64) -> Result<(), Error> {
        let start = self.offset;
        self.read(length + 4)?;
        if self.offset < start + length + 4 {
            return Err(Code::DiskError.error(format!(
                "the backup is cut short at byte {}; use another copy",
                self.offset
            )));
        }
        let checksum = self.bytes.split_off(length as usize);
        self.hasher.update(&self.bytes);
        if checksum != self.hasher.clone().finalize().to_le_bytes() {
            let end = self.offset;
            return Err(damaged(&format!(
                "bytes {start} to {end} fail their checksum"
            )));
        }
        Ok(())
    }

    /// Memory is taken as bytes arrive, and never for a length that is only claimed.
    fn read(&mut self, most: u64) -> Result<(), Error> {
        self.bytes.clear();
        let read = (&mut self.input).take(most).read_to_end(&mut self.bytes);
        self.offset += read.map_err(unreadable)? as u64;
        Ok(())
    }
}

fn check_magic(start: &[u8]) -> Result<(), Error> {
    Err(Code::Syntax.error(match start {
        [] => "this is empty, and so no backup",
        _ if MAGIC.starts_with(start) => return Ok(()),
        [b'R', b'E', b'D', b'I', b'S', ..] | [b'V', b'A', b'L', b'K', b'E', b'Y', ..] => {
            "this is a dump of Redis or Valkey, and no backup; start a server on it, and use `import`"
        }
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [0xfd, b'7', b'z', ..] => {
            "this is compressed; decompress it first, or pipe it to `restore -`"
        }
        _ => "this is not a backup of Re Distinto, or its start is damaged",
    }))
}

fn damaged(how: &str) -> Error {
    Code::DiskError.error(format!("the backup is damaged: {how}; use another copy"))
}

fn unreadable(cause: io::Error) -> Error {
    Code::DiskError.error(format!("cannot read the backup: {cause}"))
}
