//! One connection's requests, taken in order, without its socket.

mod transaction;

use std::task::Waker;

use self::transaction::Transaction;
use super::{
    names::{self, Class, Name, Spec},
    output::Output,
    parser::{Bounds, Malformed, Parser, Request},
    peer::Peer,
    replies::{Refusal, Replies, Shape},
    translation::{Translation, is},
};
use crate::{
    cluster::Session,
    core::{Command, Now},
    server::Node,
};

/// The most requests that enter the core at a time, so that other connections get their turn.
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

/// A request that may only run once all before it are in the core.
enum Held<'a> {
    Array(Vec<&'a [u8]>),
    Inline(Vec<Vec<u8>>),
    Malformed(Malformed),
}

/// A request of a batch: its reply's shape, and where it ends in the input.
type Step = (Shape, usize);

/// How far a dialogue got.
pub struct Progress {
    /// The bytes of input that it is done with.
    pub used: usize,
    /// Whether the next request is whole and has to wait.
    pub waits: bool,
    /// Whether it may get further at once.
    pub again: bool,
}

pub struct Dialogue {
    pub session: Session,
    pub replies: Replies,
    /// Whether it takes no more requests.
    pub is_over: bool,
    node: Node,
    peer: Peer,
    parser: Parser,
    transaction: Option<Transaction>,
    watching: bool,
}

impl Dialogue {
    pub fn new(node: Node, session: Session, peer: Peer) -> Self {
        Self {
            session,
            replies: Replies::default(),
            is_over: false,
            node,
            peer,
            parser: Parser::default(),
            transaction: None,
            watching: false,
        }
    }

    /// Runs requests from the start of `input`, and collects the answers that are ready.
    #[inline]
    pub fn advance(&mut self, input: &[u8], now: Now, waker: &Waker) -> Progress {
        let (mut translation, mut steps) = (self.translation(now), Vec::new());
        let held = if input.is_empty() {
            None
        } else {
            self.read_batch(input, &mut translation, &mut steps)
        };

        let (id, mut core) = (self.session.id, self.session.cluster.core());
        let sizes = steps.iter().map(|(shape, _)| shape.commands());
        let submitted = core.submit_each(id, &translation.commands, sizes, now);
        let mut took = false;
        core.take(id, waker, |delivery| {
            took = true;
            self.replies.receive(delivery);
        });
        drop(core);

        let (mut used, waits) = (0, submitted < steps.len());
        for (shape, end) in steps.into_iter().take(submitted) {
            self.replies.expect(shape);
            used = end;
        }
        if waits {
            self.parser.reset();
        }

        match held.filter(|_| !waits) {
            Some((held, end)) => match self.run_held(held, now) {
                true => Progress {
                    used: end,
                    waits: false,
                    again: true,
                },
                false => Progress {
                    used,
                    waits: true,
                    again: took,
                },
            },
            None => Progress {
                used,
                waits,
                again: if waits {
                    took
                } else {
                    used > 0 && used < input.len()
                },
            },
        }
    }

    fn translation<'a>(&self, now: Now) -> Translation<'a> {
        Translation {
            commands: Vec::new(),
            fingerprinter: self.session.cluster.fingerprinter,
            now: now.unix_millis,
            track: self.peer.tracking,
        }
    }

    /// Translates requests on values, which change nothing here and so can be read again if they
    /// have to wait. Stops at any other, and gives it and where it ends.
    #[inline]
    fn read_batch<'a>(
        &mut self,
        input: &'a [u8],
        translation: &mut Translation<'a>,
        steps: &mut Vec<Step>,
    ) -> Option<(Held<'a>, usize)> {
        let (bounds, mut start, mut words) = (self.bounds(), 0, Vec::with_capacity(8));
        let expected = (input.len() / 32).clamp(1, 16);
        translation.commands.reserve(expected);
        steps.reserve(expected);
        while steps.len() < BATCH {
            let rest = &input[start..];
            let (arguments, length) = match self.parser.parse(rest, bounds) {
                Ok(None) => break,
                Ok(Some((Request::Array(arguments), length))) => (arguments, length),
                Ok(Some((Request::Inline(words), length))) => {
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
            let on_values =
                |spec: &&Spec| spec.class != Class::Connection && self.transaction.is_none();
            match (!words.is_empty())
                .then(|| self.resolve(&words).ok())
                .flatten()
                .filter(on_values)
            {
                Some(spec) => steps.push((translation.add(spec, &words), start)),
                None => return Some((Held::Array(words), start)),
            }
        }
        self.parser.shrink();
        None
    }

    fn bounds(&self) -> Bounds {
        let config = &self.node.config;
        let argument = (config.max_value_size as usize).max(MIN_ARGUMENT_BOUND);
        self.peer.role.map_or(STRANGER_BOUNDS, |_| Bounds {
            argument,
            request: config.request_size(),
        })
    }

    #[inline]
    fn resolve(&self, words: &[&[u8]]) -> Result<&'static Spec, Refusal> {
        let spec = names::resolve(words)?;
        self.peer.permit(spec, &self.node).map(|()| spec)
    }

    /// Tells whether the request has run. If not, it has changed nothing.
    fn run_held(&mut self, held: Held, now: Now) -> bool {
        match held {
            Held::Array(words) => return self.run(&words, now),
            // A page in a browser can send HTTP to this port, with commands in its body.
            Held::Inline(words) if looks_like_http(&words) => self.is_over = true,
            Held::Inline(words) => {
                return self.run(&words.iter().map(Vec::as_slice).collect::<Vec<_>>(), now);
            }
            Held::Malformed(malformed) => self.end_with(&self.explain(malformed)),
        }
        true
    }

    /// Gives a last error, after the replies that are owed.
    pub fn end_with(&mut self, error: &str) {
        self.replies.expect(Shape::error(error));
        self.is_over = true;
    }

    fn run(&mut self, words: &[&[u8]], now: Now) -> bool {
        if words.is_empty() {
            return true;
        }
        let in_transaction = self.transaction.is_some();
        let outcome = match self.resolve(words).map(|spec| (spec, spec.name)) {
            Err(refusal) => Err(self.doom(refusal)),
            // Whether a watched key changed is decided from answers, so its own must be in.
            Ok((_, Name::Watch)) if !in_transaction && self.replies.owed() > 0 => return false,
            Ok((_, Name::Exec)) if self.watching && self.replies.owed() > 0 => return false,
            Ok((_, Name::Exec)) if in_transaction => return self.execute(now),
            Ok((_, Name::Exec)) => Err("ERR EXEC without MULTI".into()),
            Ok((_, Name::Multi)) if in_transaction => {
                Err("ERR MULTI calls can not be nested".into())
            }
            Ok((_, Name::Watch)) if in_transaction => {
                Err("ERR WATCH inside MULTI is not allowed".into())
            }
            Ok((_, Name::Discard)) if !in_transaction => Err("ERR DISCARD without MULTI".into()),
            Ok((spec, name)) if in_transaction && !matches!(name, Name::Discard | Name::Quit) => {
                self.enqueue(spec, words)
                    .map_err(|refusal| self.doom(refusal))
            }
            Ok((_, Name::Watch)) => return self.watch(&words[1..], now),
            Ok((_, name @ (Name::Multi | Name::Discard | Name::Unwatch | Name::Quit))) => {
                self.steer(name);
                Ok(Shape::OK)
            }
            Ok((spec, _)) => return self.submit(&[(spec, words.to_vec())], false, now),
        };
        self.replies
            .expect(outcome.unwrap_or_else(|refusal| Shape::error(&refusal)));
        true
    }

    /// Runs requests with no other client's in between, if they are admitted.
    fn submit(&mut self, requests: &[(&Spec, Vec<&[u8]>)], as_transaction: bool, now: Now) -> bool {
        let (cluster, id) = (&self.session.cluster, self.session.id);
        let (mut peer, mut translation, mut shapes) =
            (self.peer.clone(), self.translation(now), Vec::new());
        shapes.extend(as_transaction.then_some(Shape::Transaction(requests.len())));
        for (spec, words) in requests {
            let shape = match spec.class {
                Class::Connection => {
                    peer.answer(spec.name, words, &self.node, cluster, &mut translation)
                }
                _ => Ok(translation.add(spec, words)),
            };
            shapes.push(shape.unwrap_or_else(|refusal| Shape::error(&refusal)));
            shapes.extend(
                (spec.name == Name::Hello).then_some(Shape::Protocol { resp3: peer.resp3 }),
            );
            translation.track = peer.tracking;
        }
        let mut rest: &[Command] = &translation.commands;
        let mut core = cluster.core();
        if !core.admits(id, rest, now) {
            return false;
        }
        if as_transaction && std::mem::take(&mut self.watching) && core.end_watch(id, now) {
            self.replies
                .expect(Shape::fixed(self.peer.resp3, Output::nil_array));
            return true;
        }
        core.begin(id, rest, now);
        for shape in shapes {
            let commands;
            (commands, rest) = rest.split_at(shape.commands());
            core.submit(id, commands);
            self.replies.expect(shape);
        }
        self.peer = peer;
        true
    }

    fn explain(&self, malformed: Malformed) -> String {
        let Bounds { argument, request } = self.bounds();
        let cause = match malformed {
            Malformed::ArgumentTooLarge(_) | Malformed::RequestTooLarge
                if self.peer.role.is_none() =>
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
