//! MULTI, EXEC and WATCH, and how requests run with no other client's in between.

use redistinto_proto::{Code, Error};

use super::{
    request::{Reply, Request},
    spec::{Handler, NO_MULTI, Spec, find},
};
use crate::{
    front::resp::{
        backend::{Admission, Backend},
        codec::output::{Output, wording},
        replies::Shape,
        state::{ClientState, Gated, Transaction},
    },
    model::TINY,
};

/// What a queued word costs beyond its bytes.
const WORD_OVERHEAD: usize = 64;

fn reply(state: &mut ClientState, shape: Shape) -> bool {
    state.replies.expect(shape);
    true
}

pub fn end(state: &mut ClientState) {
    state.backend.unwatch();
    (state.transaction, state.watching) = (None, false);
}

fn leave(state: &mut ClientState, shape: Shape) -> bool {
    end(state);
    reply(state, shape)
}

pub fn multi(state: &mut ClientState, _: &[&[u8]]) -> bool {
    if state.transaction.is_some() {
        return reply(state, Shape::error("ERR MULTI calls can not be nested"));
    }
    state.transaction = Some(Transaction::default());
    reply(state, Shape::OK)
}

pub fn discard(state: &mut ClientState, _: &[&[u8]]) -> bool {
    match state.transaction {
        Some(_) => leave(state, Shape::OK),
        None => reply(state, Shape::error("ERR DISCARD without MULTI")),
    }
}

pub fn unwatch(state: &mut ClientState, _: &[&[u8]]) -> bool {
    leave(state, Shape::OK)
}

pub fn watch(state: &mut ClientState, keys: &[&[u8]]) -> bool {
    if state.transaction.is_some() {
        return reply(state, Shape::error("ERR WATCH inside MULTI is not allowed"));
    } else if state.replies.owed() > 0 {
        // Whether a watched key changed is decided from answers, so its own must be in.
        return false;
    }
    let Some(outcome) = state.backend.watch(keys, &state.profile) else {
        return false;
    };
    state.watching |= outcome.is_ok();
    let refused = |error| Shape::error(&wording(&error));
    reply(state, outcome.map_or_else(refused, |()| Shape::Ok(1)))
}

pub fn exec(state: &mut ClientState, table: &[Spec]) -> bool {
    if state.watching && state.replies.owed() > 0 {
        return false;
    }
    let Some(transaction) = state.transaction.take() else {
        return reply(state, Shape::error("ERR EXEC without MULTI"));
    };
    if transaction.doomed {
        let refusal = "EXECABORT Transaction discarded because of previous errors.";
        return leave(state, Shape::error(refusal));
    }
    // Commands such as SCRIPT FLUSH take effect as they are read.
    if state.watching && state.backend.is_watch_spoiled() {
        return leave(state, Shape::fixed(state.profile.resp3, Output::nil_array));
    }
    let words = transaction.queued.iter().map(Vec::len).sum();
    if let Err(error) = state.backend.check_words(words) {
        return refuse(state, &error, true);
    }
    let requests = transaction.queued.iter().map(|words| {
        let spec = find(table, &words[0]).expect("only known commands are queued");
        (spec, Vec::from_iter(words[1..].iter().map(|word| &**word)))
    });
    let requests = Vec::from_iter(requests);
    let has = |is_it: fn(&Spec) -> bool| requests.iter().any(|(spec, _)| is_it(spec));
    if has(Spec::is_gated) && has(|spec| matches!(spec.name, "flushdb" | "flushall")) {
        let refusal = "EXECABORT Transaction discarded because a flush cannot run with EVAL, \
                       SCRIPT, RENAME, COPY or MSETNX.";
        return leave(state, Shape::error(refusal));
    }
    let submitted = submit(state, &requests, true);
    state.transaction = (!submitted).then_some(transaction);
    submitted
}

pub fn enqueue(state: &mut ClientState, spec: &Spec, words: &[&[u8]]) -> Reply {
    if spec.flags & NO_MULTI != 0 {
        return Err("ERR Command not allowed inside a transaction".into());
    }
    let (backend, transaction) = (&state.backend, state.transaction.get_or_insert_default());
    let mut batch = backend.batch(&state.profile);
    let request = Request::new(spec.name, &words[1..], &mut batch);
    // What the handler itself refuses is told by EXEC, as on Redis.
    match spec.handler {
        Handler::Data(handler) => _ = handler(request),
        Handler::Compound(handler) => _ = handler(request),
        _ => {}
    }
    backend
        .check_bounds(&batch)
        .map_err(|error| wording(&error))?;
    if !transaction.doomed {
        transaction.bytes += (words.iter().map(|word| word.len() + WORD_OVERHEAD)).sum::<usize>();
        check_size(backend, transaction.bytes, 0).map_err(|error| wording(&error))?;
        (transaction.queued).push(words.iter().map(|word| Box::from(*word)).collect());
    }
    Ok(Shape::Fixed(b"+QUEUED\r\n".into()))
}

/// Refuses a transaction whose requests or replies have so many `bytes`, some of them `uncharged`.
pub fn check_size(backend: &Backend, bytes: usize, uncharged: usize) -> Result<(), Error> {
    let limit = backend.config().request_size();
    if bytes > limit {
        let message = format!("a transaction is at most {limit} bytes; see --max-request-size");
        return Err(Code::Busy.error(message));
    }
    backend.budget().check(bytes, uncharged)
}

/// None of the requests has run.
fn refuse(state: &mut ClientState, error: &Error, is_exec: bool) -> bool {
    let refusal = Shape::error(&wording(error));
    if is_exec {
        leave(state, refusal)
    } else {
        reply(state, refusal)
    }
}

/// Makes the transaction fail, if there is one.
pub fn doom(state: &mut ClientState) {
    if let Some(transaction) = &mut state.transaction {
        *transaction = Transaction::default();
        transaction.doomed = true;
    }
}

/// Runs commands with their arguments as one step. Tells whether they were admitted.
pub fn submit<'a>(
    state: &mut ClientState,
    requests: &[(&Spec, impl AsRef<[&'a [u8]]>)],
    is_exec: bool,
) -> bool {
    if requests.iter().any(|(spec, _)| spec.is_gated()) {
        return gate(state, requests, is_exec);
    }
    let mut profile = state.profile.clone();
    let (mut batch, mut bytes) = (state.backend.batch(&profile), 0);
    let mut shapes = Vec::from_iter(is_exec.then_some(Shape::Transaction(requests.len())));
    for (spec, arguments) in requests {
        let (request, was_resp3) = (
            Request::new(spec.name, arguments.as_ref(), &mut batch),
            profile.resp3,
        );
        shapes.push(Shape::or_error(match spec.handler {
            Handler::Data(handler) => handler(request),
            Handler::Local(handler) | Handler::Blocking(_, handler) => {
                handler(request, &mut profile, &state.backend)
            }
            Handler::Simple(handler) => handler(request, state.backend.now.unix_millis),
            // Only UNWATCH is queued, and EXEC has done its work.
            _ => Ok(Shape::OK),
        }));
        bytes += shapes.last().map_or(0, Shape::bytes);
        let checked = match is_exec {
            true => check_size(&state.backend, bytes, bytes),
            false if bytes > TINY => state.backend.budget().check(bytes, bytes),
            false => Ok(()),
        };
        if let Err(error) = checked {
            return refuse(state, &error, is_exec);
        }
        let resp3 = profile.resp3;
        shapes.extend((resp3 != was_resp3).then_some(Shape::Protocol { resp3 }));
        (batch.track, batch.database) = (profile.tracking, profile.database);
    }
    match (state.backend).submit_together(&batch, &shapes, is_exec && state.watching) {
        Admission::Waits => return false,
        Admission::Refused(error) => return refuse(state, &error, is_exec),
        Admission::Submitted => state.profile = profile,
        Admission::WatchedKeyChanged => {
            shapes = vec![Shape::fixed(state.profile.resp3, Output::nil_array)];
        }
    }
    state.watching &= !is_exec;
    (shapes.into_iter()).for_each(|shape| state.replies.expect(shape));
    true
}

/// Leaves the requests to a job. That takes the session's answers itself, so none may be owed.
fn gate<'a>(
    state: &mut ClientState,
    requests: &[(&Spec, impl AsRef<[&'a [u8]]>)],
    is_exec: bool,
) -> bool {
    state.gated = (state.replies.owed() == 0).then(|| {
        let requests = requests.iter().map(|(spec, arguments)| {
            let words = [spec.name.as_bytes()]
                .into_iter()
                .chain(arguments.as_ref().iter().copied());
            words.map(Box::from).collect()
        });
        let requests = requests.collect();
        Gated { requests, is_exec }
    });
    state.gated.is_some()
}
