//! The latest requests that took long to answer.

use std::{collections::VecDeque, time::Duration};

pub const THRESHOLD: Duration = Duration::from_millis(10);
pub const LENGTH: usize = 128;

/// As much of a request as is kept.
const SAMPLE_BYTES: usize = 160;

/// The start of a request, as it was sent. Copying that costs less than taking its words.
pub struct Sample([u8; SAMPLE_BYTES]);

impl Sample {
    #[inline]
    pub fn of(request: &[u8]) -> Self {
        let (mut bytes, length) = ([0; SAMPLE_BYTES], request.len().min(SAMPLE_BYTES));
        bytes[..length].copy_from_slice(&request[..length]);
        Self(bytes)
    }

    pub fn of_words(words: &[Box<[u8]>]) -> Self {
        let mut request = format!("*{}\r\n", words.len()).into_bytes();
        for word in words.iter().take(SAMPLE_BYTES / 6) {
            request.extend(format!("${}\r\n", word.len()).bytes());
            request.extend(word.iter().chain(b"\r\n").take(SAMPLE_BYTES));
        }
        Self::of(&request)
    }

    /// What is cut off is counted, as Redis does it.
    pub fn words(&self) -> Vec<Vec<u8>> {
        fn header(rest: &mut &[u8]) -> Option<usize> {
            let end = memchr::memchr(b'\n', rest)?;
            let number = str::from_utf8(rest.get(1..end)?)
                .ok()?
                .trim_end()
                .parse()
                .ok();
            *rest = &rest[end + 1..];
            number
        }
        let (mut rest, mut words) = (&self.0[..], Vec::new());
        let count = header(&mut rest).unwrap_or(0);
        while words.len() < count {
            let Some(length) = header(&mut rest) else {
                words.push(format!("... ({} more arguments)", count - words.len()).into());
                break;
            };
            words.push(match length.saturating_sub(rest.len()) {
                0 => rest[..length].into(),
                more => [rest, format!("... ({more} more bytes)").as_bytes()].concat(),
            });
            rest = rest.get(length + 2..).unwrap_or_default();
        }
        words
    }
}

pub struct Entry {
    pub id: u64,
    pub unix_millis: u64,
    pub took: Duration,
    pub request: Sample,
    /// Its client's address and name.
    pub client: [String; 2],
}

#[derive(Default)]
pub struct SlowLog {
    /// The latest comes first.
    pub entries: VecDeque<Entry>,
    count: u64,
}

impl SlowLog {
    pub fn add(&mut self, request: Sample, took: Duration, unix_millis: u64, client: [String; 2]) {
        self.entries.truncate(LENGTH - 1);
        self.entries.push_front(Entry {
            id: self.count,
            unix_millis,
            took,
            request,
            client,
        });
        self.count += 1;
    }
}
