//! Turns the engine's answers into replies, in the order of the requests.

use std::{borrow::Cow, collections::VecDeque};

use bytes::Bytes;
use redistinto_proto::wire::Answer;

use super::codec::output::{Output, wording};
use crate::model::{footprint, rewind, trim};

/// An error reply, with its prefix.
pub type Refusal = Cow<'static, str>;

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
    /// These sections of INFO, and then the keyspace.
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
            _ => 1,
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
}

impl Replies {
    #[inline]
    pub fn expect(&mut self, shape: Shape) {
        self.shape_bytes += shape.bytes();
        self.shapes.push_back(shape);
    }

    /// How many replies are not written yet.
    pub fn owed(&self) -> usize {
        self.shapes.len()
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
                self.write_one(shape, count);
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
    fn write_one(&mut self, shape: Shape, count: usize) {
        let output = &mut self.output;
        if !matches!(shape, Shape::Protocol { .. }) {
            self.in_transaction = self.in_transaction.saturating_sub(1);
        }
        if count == 1
            && let Some(answer) = self.answers.pop_front()
        {
            return write_single(output, shape, answer);
        }
        let failed = self
            .answers
            .iter()
            .take(count)
            .position(|a| matches!(a, Answer::Failed(_)));
        let mut answers = self.answers.drain(..count);
        match shape {
            _ if failed.is_some() => failed
                .and_then(|at| answers.nth(at))
                .into_iter()
                .for_each(|a| plain(output, a)),
            Shape::Fixed(bytes) => output.raw(&bytes),
            Shape::Protocol { resp3 } => output.resp3 = resp3,
            Shape::Transaction(replies) => {
                self.in_transaction = replies;
                output.array(replies);
            }
            Shape::Sum(_) => output.integer(
                answers
                    .map(|a| if let Answer::Number(n) = a { n } else { 0 })
                    .sum(),
            ),
            Shape::Array(_) => {
                output.array(count);
                answers.for_each(|answer| plain(output, answer));
            }
            _ => output.ok(),
        }
    }
}

#[inline]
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
        (Shape::Info(sections), Answer::Number(keys)) => {
            let database = if keys > 0 {
                format!("db0:keys={keys},expires=0,avg_ttl=0\r\n")
            } else {
                String::new()
            };
            output.text(&format!("{sections}# Keyspace\r\n{database}"));
        }
        (_, answer) => plain(output, answer),
    }
}

#[inline]
fn plain(output: &mut Output, answer: Answer) {
    match answer {
        Answer::Missing => output.nil(),
        Answer::Number(number) => output.integer(number),
        Answer::Value(value) => output.bulk(value.data),
        Answer::Keys(page) => {
            output.array(page.keys.len());
            output.bulks(page.keys);
        }
        Answer::Failed(error) => output.error(&wording(&error)),
    }
}
