//! One client's requests, taken in order from its bytes. It has no socket.

use std::{ops::Range, sync::atomic::Ordering::Relaxed, task::Waker, time::Duration};

use redistinto_proto::Error;
use smallvec::SmallVec;

use super::{
    backend::{Backend, Batch, USUAL_BATCH},
    codec::{
        output::wording,
        parser::{self, Bounds, Malformed, Parser},
    },
    commands::{self, Handler, MANY_WORDS, Request, is},
    gated::Job,
    profile::Profile,
    replies::{Replies, Shape},
    slow_log::{self, Sample},
    state::ClientState,
};
use crate::front::access::Role;

/// The most requests that enter the engine at a time, so that other connections get their turn.
const BATCH: usize = 512;

/// What a client may send before it has given a token.
const STRANGER_BOUNDS: Bounds = Bounds {
    argument: 4 << 10,
    request: 16 << 10,
};

/// An argument may always be this long, since keys and patterns are arguments too.
const MIN_ARGUMENT_BOUND: usize = 4 << 10;

const HTTP_METHODS: [&str; 10] = [
    "get", "head", "post", "put", "delete", "connect", "options", "trace", "patch", "pri",
];

/// A request that may only run once all before it are in the engine.
enum Held<'a> {
    Array(Vec<&'a [u8]>),
    Inline(Vec<Vec<u8>>),
    Malformed(Malformed),
}

/// The requests of a batch: each reply's shape, and where the request ends in the input.
type Steps = SmallVec<[(Shape, usize); USUAL_BATCH]>;

/// How far a client got.
pub struct Progress {
    /// The bytes of input that it is done with.
    pub used: usize,
    /// Whether the next request is whole and has to wait.
    pub waits: bool,
    /// Whether it may get further at once.
    pub again: bool,
}

pub struct Client {
    pub state: ClientState,
    parser: Parser,
    /// How many requests it reads at a time. Those that have to wait are read in vain.
    batch_size: usize,
    /// While all requests are refused: why, and how many have yet to be told.
    shedding: Option<(String, usize)>,
    job: Option<Box<Job>>,
    /// The name of its last command on data.
    command: &'static str,
    /// The first of the requests that it has waited for since this time.
    timed: Option<(Sample, Duration)>,
}

impl Client {
    pub fn new(backend: Backend) -> Self {
        let id = backend.presence.id;
        let role = (backend.config().access.is_open()).then_some(Role::Operator);
        let state = ClientState {
            backend,
            replies: Replies::default(),
            profile: Profile {
                id,
                role,
                ..Profile::default()
            },
            transaction: None,
            watching: false,
            gated: None,
            waits_until: None,
            is_over: false,
        };
        let parser = Parser::default();
        Self {
            state,
            parser,
            batch_size: BATCH,
            shedding: None,
            job: None,
            command: "",
            timed: None,
        }
    }

    /// The memory that it takes beside its input.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        let queued = (self.state.transaction.as_ref()).map_or(0, |transaction| transaction.bytes);
        queued
            + self.job.as_ref().map_or(0, |job| job.bytes)
            + self.parser.held_bytes()
            + self.state.replies.bytes()
    }

    #[inline]
    pub fn is_shedding(&self) -> bool {
        self.shedding.is_some()
    }

    /// From now on requests go to [`Self::shed`], until the client has caught up with its replies.
    ///
    /// A job has to end first, since a request that is refused can end the watch that it relies on.
    pub fn begin_shedding(&mut self, error: &Error) {
        if self.job.is_none() {
            (self.shedding, self.state.waits_until) = (Some((wording(error), 0)), None);
        }
    }

    /// Refuses the whole requests in `input`, and gives their bytes. The refusals are only counted
    /// while there is `unsent` output, so they take no memory.
    pub fn shed(&mut self, input: &[u8], unsent: usize) -> usize {
        let (bounds, mut used) = (self.bounds(), 0);
        let Some((refusal, untold)) = &mut self.shedding else {
            return 0;
        };
        while !self.state.is_over {
            let rest = &input[used..];
            let (name, length) = match self.parser.parse(rest, bounds) {
                Ok(Some((parser::Request::Array(words), length))) => {
                    let word = |at: &Range<u32>| rest[at.start as usize..at.end as usize].to_vec();
                    (words.first().map(word), length)
                }
                Ok(Some((parser::Request::Inline(words), length))) => {
                    (words.into_iter().next(), length)
                }
                Ok(None) => break,
                Err(_) => {
                    self.state.is_over = true;
                    break;
                }
            };
            used += length;
            if let Some(name) = name {
                *untold += 1;
                commands::skip(&mut self.state, &name);
            }
        }
        if unsent == 0 && self.state.replies.owed() == 0 {
            let told = BATCH.min(*untold);
            (0..told).for_each(|_| self.state.replies.expect(Shape::error(refusal)));
            *untold -= told;
            self.shedding.take_if(|(_, untold)| *untold == 0);
        }
        used
    }

    /// Runs requests from the start of `input`, and collects the answers that are ready.
    #[inline]
    pub fn advance(&mut self, input: &[u8], waker: &Waker) -> Progress {
        if self.job.is_some() {
            let (backend, replies) = (&mut self.state.backend, &mut self.state.replies);
            backend.turn(replies, waker, |_, _| {});
            let again = self.advance_job(waker);
            return Progress {
                used: 0,
                waits: !again,
                again,
            };
        }
        let mut batch = self.state.backend.batch(&self.state.profile);
        let mut steps = Steps::new();
        let held = match input {
            [] => None,
            _ => self.read_batch(input, &mut batch, &mut steps),
        };

        let (backend, replies) = (&mut self.state.backend, &mut self.state.replies);
        let sizes = steps.iter().map(|(shape, _)| shape.commands());
        let (submitted, took) = backend.exchange(&batch, sizes, replies, waker);

        let (mut used, waits) = (0, submitted < steps.len());
        if waits || submitted == self.batch_size {
            self.batch_size = BATCH.min(2 * submitted + 2);
        }
        if submitted > 0 {
            if replies.owed() == 0 {
                self.timed = Some((Sample::of(input), backend.now.monotonic));
            }
            backend.shared.commands.fetch_add(submitted as u64, Relaxed);
            let mut activity = backend.presence.activity.lock();
            (activity.command, activity.at) = (self.command, backend.now.monotonic);
        }
        for (shape, end) in steps.drain(..submitted) {
            replies.expect(shape);
            used = end;
        }
        let (waits, again) = match held {
            _ if waits => {
                self.parser.reset();
                (true, took)
            }
            None => (false, used > 0 && used < input.len()),
            Some((held, end)) => {
                let ran = self.run_held(held);
                used = if ran { end } else { used };
                let goes_on = ran && self.finish_request(waker);
                (!goes_on, goes_on || took)
            }
        };
        self.parser.shrink();
        Progress { used, waits, again }
    }

    /// Follows a request that ran by itself. Tells whether the next can run.
    fn finish_request(&mut self, waker: &Waker) -> bool {
        let state = &mut self.state;
        state.backend.shared.commands.fetch_add(1, Relaxed);
        let Some(gated) = state.gated.take() else {
            self.show_profile();
            return true;
        };
        let first = gated.requests.first().map(|words| Sample::of_words(words));
        self.timed = first.map(|sample| (sample, state.backend.now.monotonic));
        self.job = Some(Box::new(Job::new(gated, state)));
        state.replies.awaits_job = true;
        self.advance_job(waker)
    }

    /// Tells whether it has ended.
    fn advance_job(&mut self, waker: &Waker) -> bool {
        let Some(reply) = self
            .job
            .as_mut()
            .and_then(|job| job.advance(&mut self.state, waker))
        else {
            return false;
        };
        (self.job, self.state.replies.awaits_job) = (None, false);
        self.state.replies.expect(reply);
        self.show_profile();
        true
    }

    fn show_profile(&self) {
        let mut activity = self.state.backend.presence.activity.lock();
        activity.profile.clone_from(&self.state.profile);
        activity.queued = self.state.transaction.as_ref().map(|it| it.queued.len());
    }

    /// Writes the replies that are ready. Tells whether there were any.
    #[inline]
    pub fn write_replies(&mut self) -> bool {
        let (has_written, backend) = (self.state.replies.write(), &self.state.backend);
        if has_written && let Some((request, since)) = self.timed.take() {
            let took = backend.now.monotonic.saturating_sub(since);
            if took >= slow_log::THRESHOLD {
                let client = [
                    backend.presence.address.clone(),
                    self.state.profile.name.clone(),
                ];
                (backend.shared.slow_log.lock()).add(
                    request,
                    took,
                    backend.now.unix_millis,
                    client,
                );
            }
        }
        has_written
    }

    /// Reads requests on data into a batch. Stops at any other, and gives it and where it ends.
    #[inline]
    fn read_batch<'a>(
        &mut self,
        input: &'a [u8],
        batch: &mut Batch<'a>,
        steps: &mut Steps,
    ) -> Option<(Held<'a>, usize)> {
        let (bounds, mut start, mut words) = (self.bounds(), 0, Vec::with_capacity(8));
        while steps.len() < self.batch_size && batch.len() < MANY_WORDS {
            let rest = &input[start..];
            let (arguments, length) = match self.parser.parse(rest, bounds) {
                Ok(None) => break,
                Ok(Some((parser::Request::Array(arguments), length))) => (arguments, length),
                Ok(Some((parser::Request::Inline(words), length))) => {
                    return Some((Held::Inline(words), start + length));
                }
                Err(malformed) => return Some((Held::Malformed(malformed), input.len())),
            };
            start += length;
            words.clear();
            words.extend(
                arguments
                    .iter()
                    .map(|at| &rest[at.start as usize..at.end as usize]),
            );
            if (1..=MANY_WORDS).contains(&words.len())
                && self.state.transaction.is_none()
                && let Ok(spec) = commands::resolve(&words, &self.state)
                && let Handler::Data(handler) = spec.handler
            {
                let reply = handler(Request::new(spec.name, &words[1..], batch));
                steps.push((Shape::or_error(reply), start));
                self.command = spec.name;
            } else {
                return Some((Held::Array(words), start));
            }
        }
        None
    }

    fn bounds(&self) -> Bounds {
        let config = self.state.backend.config();
        let argument = (config.max_value_size as usize).max(MIN_ARGUMENT_BOUND);
        self.state.profile.role.map_or(STRANGER_BOUNDS, |_| Bounds {
            argument,
            request: config.request_size(),
        })
    }

    /// Tells whether the request has run. If not, it has changed nothing.
    fn run_held(&mut self, held: Held) -> bool {
        match held {
            Held::Array(words) => return commands::run(&mut self.state, &words),
            // A page in a browser can send HTTP to this port, with commands in its body.
            Held::Inline(words) if looks_like_http(&words) => self.state.is_over = true,
            Held::Inline(words) => {
                let words = Vec::from_iter(words.iter().map(Vec::as_slice));
                return commands::run(&mut self.state, &words);
            }
            Held::Malformed(malformed) => self.end_with(&self.explain(malformed)),
        }
        true
    }

    /// Gives a last error, after the replies that are owed.
    pub fn end_with(&mut self, error: &str) {
        self.state.replies.expect(Shape::error(error));
        self.state.is_over = true;
    }

    fn explain(&self, malformed: Malformed) -> String {
        let Bounds { argument, request } = self.bounds();
        let cause = match malformed {
            Malformed::ArgumentTooLarge(_) | Malformed::RequestTooLarge
                if self.state.profile.role.is_none() =>
            {
                "unauthenticated bulk length".into()
            }
            Malformed::Count => "invalid multibulk length".into(),
            Malformed::Length => "invalid bulk length".into(),
            Malformed::Marker(got) => format!("expected '$', got '{}'", got.escape_ascii()),
            Malformed::InlineTooLong => "too big inline request".into(),
            Malformed::Quotes => "unbalanced quotes in request".into(),
            Malformed::ArgumentTooLarge(size) => format!(
                "invalid bulk length (value_too_large: {size} bytes are over the limit of \
                 {argument}; see --max-value-size)"
            ),
            Malformed::RequestTooLarge => {
                format!(
                    "too big request (busy: the limit is {request} bytes; see --max-request-size)"
                )
            }
        };
        format!("ERR Protocol error: {cause}")
    }
}

fn looks_like_http(words: &[Vec<u8>]) -> bool {
    match words {
        [first, ..] if is(first, "post") || is(first, "host:") => true,
        [method, _, version] => {
            version.starts_with(b"HTTP/") && HTTP_METHODS.iter().any(|m| is(method, m))
        }
        _ => false,
    }
}
