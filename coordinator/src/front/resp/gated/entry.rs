//! What a gated request knows of one key, and has made of it.

use bytes::Bytes;
use redistinto_operations::{Place, copy_of};
use redistinto_proto::{
    Error,
    wire::{self, Action, Op},
};
use redistinto_store::{Timestamp, Value};

use crate::model::{Command, Fingerprint};

pub struct Entry {
    key: Fingerprint,
    pub name: Box<[u8]>,
    /// Its value if it has one, or why that is not known.
    pub fetched: Result<Option<wire::Value>, Error>,
    /// What the rounds so far leave in place of that, if anything.
    pub planned: Option<Option<wire::Value>>,
    /// What the request has left in it since, if anything.
    pub written: Option<Option<wire::Value>>,
    /// The steps that had a part in that.
    pub writers: Vec<usize>,
    /// Why it may not be written.
    pub lock: Option<Error>,
    /// The same, after its value could not be renamed.
    pub refusal: Option<Error>,
    /// Since the last round: the entry whose stored value was renamed to it, and the one to which
    /// its own was renamed. It never has both.
    pub origin: Option<usize>,
    pub destination: Option<usize>,
}

impl Entry {
    pub fn new(command: &Command) -> Self {
        Self {
            key: command.key,
            name: command.op.key.into(),
            fetched: Ok(None),
            planned: None,
            written: None,
            writers: Vec::new(),
            lock: None,
            refusal: None,
            origin: None,
            destination: None,
        }
    }

    /// Takes back all that the request has done to it.
    pub fn reset(&mut self) {
        (self.planned, self.written, self.writers) = (None, None, Vec::new());
        (self.origin, self.destination, self.refusal) = (None, None, None);
    }

    /// What an instance has once the rounds so far are written.
    pub fn stored(&self) -> Result<Option<&wire::Value>, &Error> {
        match &self.planned {
            Some(value) => Ok(value.as_ref()),
            None => self.fetched.as_ref().map(Option::as_ref),
        }
    }

    pub fn current(&self) -> Result<Option<&wire::Value>, &Error> {
        match &self.written {
            Some(value) => Ok(value.as_ref()),
            None => self.stored(),
        }
    }

    pub fn written_bytes(&self) -> usize {
        self.written.iter().flatten().map(|it| it.data.len()).sum()
    }

    pub fn note_writer(&mut self, step: usize) {
        if self.writers.last() != Some(&step) {
            self.writers.push(step);
        }
    }

    pub fn command<'a>(&'a self, action: Action<'a>) -> Command<'a> {
        Command::new(Op::new(&self.name, action), self.key)
    }
}

/// No value here has expired: it was fetched at the request's time, and no write leaves one that has.
impl Place for &mut Entry {
    type Slot = ();
    type Stop = Error;

    fn find(&mut self) -> Option<()> {
        self.current().ok()?.map(drop)
    }

    fn value(&self, (): ()) -> Value<'_> {
        self.current()
            .ok()
            .flatten()
            .map_or(Value::plain(&[]), |value| Value {
                bytes: &value.data,
                deadline: value.deadline.map(Timestamp),
                pinned: value.pinned,
            })
    }

    fn touch(&mut self, (): ()) {}

    fn set_deadline(&mut self, (): (), deadline: Option<Timestamp>) {
        let (old, deadline) = (
            self.current().ok().flatten().cloned(),
            deadline.map(|it| it.0),
        );
        self.written = Some(old.map(|old| wire::Value { deadline, ..old }));
    }

    fn delete(&mut self, (): ()) {
        self.written = Some(None);
    }

    fn patch(&mut self, (): (), offset: usize, bytes: &[u8]) -> bool {
        let Some(Some(value)) = &mut self.written else {
            return false;
        };
        let mut whole = Vec::from(std::mem::take(&mut value.data));
        whole.resize(whole.len().max(offset + bytes.len()), 0);
        whole[offset..][..bytes.len()].copy_from_slice(bytes);
        value.data = Bytes::from(whole);
        true
    }

    fn has_room_for(&self, _: usize) -> bool {
        true
    }

    fn put(&mut self, value: Value<'_>) -> Result<(), Error> {
        self.written = Some(Some(copy_of(value)));
        Ok(())
    }
}
