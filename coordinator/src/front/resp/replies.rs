//! Turns the engine's answers into replies, in the order of the requests.

use std::{borrow::Cow, collections::VecDeque};

use bytes::Bytes;
use redistinto_proto::wire::{Answer, Pick};
use redistinto_store::{Database, Store, prefetch};

use super::codec::output::{Output, wording};
use crate::model::{footprint, rewind, trim};

/// An error reply, with its prefix.
pub type Refusal = Cow<'static, str>;

pub const KEYSPACE: [Pick; 3] = [Pick::All, Pick::Expiring, Pick::TimeLeft];

/// How a request's reply is made from the answers to its commands.
#[derive(Debug)]
pub enum Shape {
    /// It is known already, and needs no answer.
    Fixed(Cow<'static, [u8]>),
    /// No reply: those that follow are in RESP3, or not.
    Protocol {
        resp3: bool,
    },
    /// The next so many replies are those of a transaction.
    Transaction(usize),
    /// The answer as it is.
    Plain,
    /// OK if it wrote, else nil.
    Written,
    /// OK, once all so many have succeeded.
    Ok(usize),
    Sum(usize),
    Array(usize),
    Type,
    /// A deadline, or the time to it, in units of so many milliseconds.
    Time {
        unit: i64,
    },
    /// A cursor and its keys, or none of them if the client asked for another type.
    Scan {
        strings: bool,
    },
    /// Nil for a missing key, else this error.
    RefusedIfPresent(Box<Refusal>),
    /// One of the keys that the instances have picked, by this random number.
    AnyKey(u32),
    /// The bytes that a key takes, from its deadline and its value's length.
    Memory {
        key_bytes: u32,
        entry_size: u32,
    },
    /// These sections of INFO, and then the keyspace, from [`KEYSPACE`] of each database.
    Info(Box<str>),
}

impl Shape {
    pub const OK: Self = Self::Fixed(Cow::Borrowed(b"+OK\r\n"));

    /// A reply that is written now.
    pub fn fixed(resp3: bool, write: impl FnOnce(&mut Output)) -> Self {
        let mut output = Output {
            bytes: Vec::new(),
            resp3,
        };
        write(&mut output);
        Self::Fixed(output.bytes.into())
    }

    pub fn error(message: &str) -> Self {
        Self::fixed(false, |output| output.error(message))
    }

    #[inline]
    pub fn or_error(reply: Result<Self, Refusal>) -> Self {
        reply.unwrap_or_else(|refusal| Self::error(&refusal))
    }

    /// The memory that it takes.
    #[inline]
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Fixed(Cow::Owned(bytes)) => bytes.capacity(),
                Self::Info(text) => text.len(),
                Self::RefusedIfPresent(refusal) => size_of::<Refusal>() + refusal.len(),
                _ => 0,
            }
    }

    /// How many commands its request has.
    #[inline]
    pub fn commands(&self) -> usize {
        match self {
            Self::Fixed(_) | Self::Protocol { .. } | Self::Transaction(_) => 0,
            Self::Ok(count) | Self::Sum(count) | Self::Array(count) => *count,
            Self::Memory { .. } => 2,
            Self::Info(_) => KEYSPACE.len() * Database::COUNT,
            _ => 1,
        }
    }

    /// Writes the reply, and takes its answers.
    #[inline]
    pub fn write(self, output: &mut Output, answers: &mut VecDeque<Answer>) {
        let count = self.commands();
        if count == 1
            && let Some(answer) = answers.pop_front()
        {
            return write_single(output, self, answer);
        }
        let failed = (answers.iter().take(count)).position(|a| matches!(a, Answer::Failed(_)));
        let mut answers = answers.drain(..count);
        let number = |answer| if let Answer::Number(n) = answer { n } else { 0 };
        match self {
            _ if failed.is_some() => {
                (failed.and_then(|at| answers.nth(at)).into_iter()).for_each(|a| plain(output, a))
            }
            Self::Fixed(bytes) => output.raw(&bytes),
            Self::Protocol { resp3 } => output.resp3 = resp3,
            Self::Transaction(replies) => output.array(replies),
            Self::Sum(_) => output.integer(answers.map(number).sum()),
            Self::Array(_) => {
                output.array(count);
                answers.for_each(|answer| plain(output, answer));
            }
            Self::Memory {
                key_bytes,
                entry_size,
            } => match Vec::from_iter(answers.map(number))[..] {
                [deadline, length] if deadline >= -1 => {
                    let entries = (length.max(1) as u64).next_multiple_of(entry_size.into());
                    output.integer(
                        (entries + Store::key_overhead(key_bytes as usize, deadline >= 0)) as i64,
                    );
                }
                _ => output.nil(),
            },
            Self::Info(sections) => {
                output.text(&(String::from(sections) + &keyspace(answers.map(number))))
            }
            _ => output.ok(),
        }
    }
}

/// The replies that a connection owes.
#[derive(Default)]
pub struct Replies {
    pub output: Output,
    shapes: VecDeque<Shape>,
    shape_bytes: usize,
    pub answers: VecDeque<Answer>,
    /// How many of the answers were left by the last write, and their bytes.
    left: (usize, usize),
    /// Each with the number of answers that came before it, whose replies it must follow.
    invalidations: VecDeque<(u64, Option<Bytes>)>,
    answers_used: u64,
    /// Replies of a transaction that are still to come. Nothing may come between them.
    in_transaction: usize,
    /// Whether a gated request is under way, whose reply is not known yet.
    pub awaits_job: bool,
}

impl Replies {
    #[inline]
    pub fn expect(&mut self, shape: Shape) {
        self.shape_bytes += shape.bytes();
        self.shapes.push_back(shape);
    }

    /// Starts loading the next replies' shapes, which other connections have pushed out of the cache.
    #[inline]
    pub fn warm(&self) {
        self.shapes
            .iter()
            .take(16)
            .step_by(2)
            .for_each(|shape| prefetch(shape));
    }

    /// How many replies are not written yet.
    pub fn owed(&self) -> usize {
        self.shapes.len() + usize::from(self.awaits_job)
    }

    /// It grows with every answer and invalidation that comes.
    #[inline]
    pub fn taken(&self) -> usize {
        self.answers.len() + self.invalidations.len()
    }

    /// The bytes that it holds, written or not.
    pub fn bytes(&self) -> usize {
        self.output.bytes.len() + self.shape_bytes + self.left.1
    }

    /// Tells the client, after the answers so far, that a key or every key may have changed.
    pub fn invalidate(&mut self, key: Option<Bytes>) {
        let after = self.answers_used + self.answers.len() as u64;
        self.invalidations.push_back((after, key));
    }

    /// Writes all replies that can be written. Tells whether there were any.
    #[inline]
    pub fn write(&mut self) -> bool {
        let owed = self.shapes.len();
        loop {
            while self.in_transaction == 0
                && self
                    .invalidations
                    .front()
                    .is_some_and(|(after, _)| *after <= self.answers_used)
                && let Some((_, key)) = self.invalidations.pop_front()
            {
                if self.output.resp3 {
                    self.output.invalidation(key.as_deref());
                }
            }
            let Some(count) = self.shapes.front().map(Shape::commands) else {
                break;
            };
            if count > self.answers.len() {
                break;
            }
            self.answers_used += count as u64;
            if let Some(shape) = self.shapes.pop_front() {
                self.shape_bytes -= shape.bytes();
                self.left = (0, 0);
                self.write_one(shape);
            }
        }
        let more: usize = self.answers.range(self.left.0..).map(footprint).sum();
        self.left = (self.answers.len(), self.left.1 + more);
        trim(&mut self.shapes);
        trim(&mut self.invalidations);
        rewind(&mut self.answers);
        self.shapes.len() < owed
    }

    #[inline]
    fn write_one(&mut self, shape: Shape) {
        self.in_transaction = match shape {
            Shape::Protocol { .. } => self.in_transaction,
            Shape::Transaction(replies) => replies,
            _ => self.in_transaction.saturating_sub(1),
        };
        shape.write(&mut self.output, &mut self.answers);
    }

    /// The next so many answers, once all have come, for a request that makes its own reply.
    pub fn take_answers(&mut self, count: usize) -> Option<impl Iterator<Item = Answer>> {
        (self.answers.len() >= count).then(|| {
            (self.answers_used, self.left) = (self.answers_used + count as u64, (0, 0));
            self.answers.drain(..count)
        })
    }
}

fn keyspace(figures: impl Iterator<Item = i64>) -> String {
    let mut text = String::from("# Keyspace\r\n");
    for (database, [keys, expires, time_left]) in
        Database::all().zip(Vec::from_iter(figures).as_chunks().0)
    {
        if *keys > 0 {
            let mean = time_left / expires.max(&1);
            text += &format!("db{database}:keys={keys},expires={expires},avg_ttl={mean}\r\n");
        }
    }
    text
}

#[inline(always)]
fn write_single(output: &mut Output, shape: Shape, answer: Answer) {
    match (shape, answer) {
        (_, failed @ Answer::Failed(_)) => plain(output, failed),
        (Shape::Written | Shape::RefusedIfPresent(_), Answer::Number(0)) => output.nil(),
        (Shape::Written | Shape::Ok(_), _) => output.ok(),
        (Shape::RefusedIfPresent(refusal), _) => output.error(&refusal),
        (Shape::Array(_), answer) => {
            output.array(1);
            plain(output, answer);
        }
        (Shape::Type, Answer::Number(exists)) => {
            output.status(if exists == 0 { "none" } else { "string" })
        }
        (Shape::Time { unit }, Answer::Number(time @ 0..)) => {
            output.integer(time / unit + i64::from(time % unit * 2 >= unit));
        }
        (Shape::Scan { strings }, Answer::Keys(mut page)) => {
            output.array(2);
            output.bulk(page.cursor.to_string());
            page.keys.retain(|_| strings);
            plain(output, Answer::Keys(page));
        }
        (Shape::AnyKey(chance), Answer::Keys(page)) => match page.keys.len() {
            0 => output.nil(),
            count => output.bulk(&page.keys[chance as usize % count]),
        },
        (_, answer) => plain(output, answer),
    }
}

#[inline(always)]
fn plain(output: &mut Output, answer: Answer) {
    match answer {
        Answer::Missing => output.nil(),
        Answer::Number(number) => output.integer(number),
        Answer::Value(value) => output.bulk(&value.data),
        Answer::Keys(page) => {
            output.array(page.keys.len());
            output.bulks(page.keys);
        }
        Answer::Failed(error) => output.error(&wording(&error)),
    }
}
