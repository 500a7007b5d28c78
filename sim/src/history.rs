//! All that the checker is told: what clients and the operator saw, the faults, and what crossed
//! the network. Nothing here comes from inside a server.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    rc::Rc,
    time::Duration,
};

/// A stretch of true time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    pub from: Duration,
    pub to: Duration,
}

impl Span {
    pub fn new(from: Duration, to: Duration) -> Self {
        Self { from, to }
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.from <= other.to && other.from <= self.to
    }

    pub fn contains(self, other: Self) -> bool {
        self.from <= other.from && other.to <= self.to
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [from, to] = [self.from, self.to].map(|time| time.as_secs_f64().min(999.0));
        write!(f, "{from:8.4} {to:8.4}")
    }
}

pub type Key = &'static str;
pub type Text = Rc<str>;

/// In milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lifetime {
    Endless,
    For(u64),
    Until(u64),
}

/// What a client asks of one key. No two writes have the same operand.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Get,
    /// A read from this instance's shared memory.
    GetLocally(usize),
    Set(Text, Lifetime),
    SetIfMissing(Text, Lifetime),
    Increment(i64),
    Append(Text),
    Expire(u64),
    Delete,
    GetAndDelete,
    Store,
    /// All from a WATCH to an EXEC that was aborted.
    Aborted,
    /// The shard has dumped.
    Dump(usize),
    Flush,
}

impl Action {
    /// What tells this write from all others on the wire.
    pub fn operand(&self) -> Option<Text> {
        match self {
            Self::Set(text, _) | Self::SetIfMissing(text, _) | Self::Append(text) => {
                Some(text.clone())
            }
            Self::Increment(by) => Some(by.to_string().into()),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    Ok,
    Nil,
    Number(i64),
    Value(Text),
    /// It had no effect.
    Refused(Text),
    /// It was part of a command that failed, so it has been applied or never will be.
    Partial,
    /// It may have been applied, or may yet be.
    Unknown,
}

impl Outcome {
    pub fn is_success(&self) -> bool {
        !matches!(self, Self::Refused(_) | Self::Partial | Self::Unknown)
    }
}

/// What one request did to one key. Its steps run with nothing between them.
#[derive(Clone, Debug, Hash)]
pub struct Call {
    pub client: usize,
    /// The calls of one request share this, and a client's later requests have higher ones.
    pub request: u64,
    pub span: Span,
    pub key: Key,
    pub steps: Vec<(Action, Outcome)>,
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} client {} on {}:", self.span, self.client, self.key)?;
        (self.steps.iter())
            .try_for_each(|(action, outcome)| write!(f, " {action:?} -> {outcome:?};"))
    }
}

/// A lock, from the script that had it.
#[derive(Clone, Debug, Hash)]
pub struct Grant {
    pub client: usize,
    pub key: Key,
    pub token: u64,
    pub asked: Duration,
    /// From the grant until the last statement that succeeded under it was sent.
    pub held: Span,
}

/// Values were written, a request renamed them, and then all their possible names were read.
#[derive(Clone, Debug, Hash)]
pub struct Renaming {
    pub span: Span,
    pub request: &'static str,
    /// The values that it does not overwrite.
    pub kept: Vec<Text>,
    pub found: Vec<Text>,
    /// When the client last lost its connection during a write before this, which may still run.
    pub cut: Option<Duration>,
}

#[derive(Clone, Debug, Hash)]
pub struct Fault {
    pub span: Span,
    pub what: String,
    pub is_of_a_disk: bool,
    /// Whether it only takes one instance away, which a replica must hide.
    pub is_hidden_by_a_replica: bool,
}

/// A time in which one coordinator answered as the leader.
#[derive(Clone, Debug, Hash)]
pub struct Term {
    pub coordinator: usize,
    pub span: Span,
    pub looks: Vec<Look>,
}

/// What `admin instances` showed at one time.
#[derive(Clone, Copy, Debug, Default, Hash)]
pub struct Look {
    pub at: Duration,
    /// A bit for each shard that is up.
    pub up: u32,
    /// A bit for each instance that is shown as up, and for each that is shown in sync.
    pub running: u32,
    pub in_sync: u32,
}

#[derive(Clone, Copy, Debug, Hash)]
pub struct Sent {
    pub shard: usize,
    pub at: Duration,
    /// A shard runs its writes in the order of these.
    pub serial: u64,
    /// A script's SET first tries whether its key still has a value, and may then be sent anew.
    pub is_a_try: bool,
}

/// What the manual lets a crash lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Loss {
    /// No write that was acknowledged.
    Nothing,
    /// The writes since the last dump, STORE or sync.
    Unsynced,
    Everything,
}

#[derive(Default, Hash)]
pub struct History {
    pub calls: Vec<Call>,
    pub grants: Vec<Grant>,
    pub renamings: Vec<Renaming>,
    pub faults: Vec<Fault>,
    pub drains: Vec<Span>,
    /// When an instance's process ended or its power was cut, unless it had stopped with all on disk.
    pub crashes: Vec<(usize, Duration, Loss)>,
    /// Each instance's processes.
    pub lives: Vec<(usize, Span)>,
    pub terms: Vec<Term>,
    /// Each coordinator's wall clock: from this true time on, it is so many milliseconds ahead.
    pub clocks: Vec<(usize, Duration, u64)>,
    /// Each instance's links, as their coordinators had them open.
    pub links: Vec<(usize, Span)>,
    /// When writes first left a coordinator, by key and operand.
    pub sent: BTreeMap<(Text, Text), Sent>,
    /// The writes that Lua scripts make, by key and operand.
    pub scripted: BTreeSet<(Text, Text)>,
    /// The shard that a key was moved to, and when.
    pub moves: Vec<(Text, usize, Duration)>,
}

impl History {
    /// In order, since only a leader that has its lease is looked at.
    pub fn looks(&self) -> impl DoubleEndedIterator<Item = &Look> + Clone {
        self.terms.iter().flat_map(|term| &term.looks)
    }
}
