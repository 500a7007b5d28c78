//! A gated request's reply, which holds unless a write fails.

use std::collections::BTreeMap;

use redistinto_proto::Error;

use crate::front::resp::codec::output::{Output, wording};

#[derive(Default)]
pub struct Draft {
    pub bytes: Vec<u8>,
    /// In a transaction's, where each step's part starts.
    starts: Vec<usize>,
    /// The error of the first write that failed, and those of the steps that had a part in any.
    first_error: Option<String>,
    errors: BTreeMap<usize, String>,
}

impl Draft {
    pub fn new(bytes: Vec<u8>, starts: Vec<usize>) -> Self {
        Self {
            bytes,
            starts,
            ..Self::default()
        }
    }

    /// Notes a write that has failed, and the steps that had a part in it.
    pub fn fail(&mut self, steps: &[usize], error: &Error) {
        let first = self.first_error.get_or_insert_with(|| wording(error));
        for step in steps {
            self.errors
                .entry(*step)
                .or_insert_with(|| match error.message.is_empty() {
                    true => first.clone(),
                    false => wording(error),
                });
        }
    }

    pub fn finish(self) -> Vec<u8> {
        let Some(first) = &self.first_error else {
            return self.bytes;
        };
        let mut output = Output::default();
        let Some(&header) = self.starts.first() else {
            output.error(first);
            return output.bytes;
        };
        output.raw(&self.bytes[..header]);
        let ends = self.starts[1..].iter().copied().chain([self.bytes.len()]);
        for (step, (start, end)) in self.starts.iter().zip(ends).enumerate() {
            match self.errors.get(&step) {
                Some(error) => output.error(error),
                None => output.raw(&self.bytes[*start..end]),
            }
        }
        output.bytes
    }
}
