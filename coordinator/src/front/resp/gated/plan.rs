//! Reads a gated request into steps, and finds its keys.

use std::sync::Arc;

use redistinto_proto::{
    Error,
    wire::{Action, Scope},
};
use redistinto_store::Database;

use super::scratch::Scratch;
use crate::front::resp::{
    backend::{Backend, Batch},
    codec::output::Output,
    commands::{self, Handler, Request, Scripted},
    lua::Script,
    profile::Profile,
    replies::Shape,
    state::{Gated, Words},
};

pub enum Task {
    /// Its reply is known already.
    Reply(Vec<u8>),
    Command,
    Compile(Arc<Script>),
    /// The script's keys, of which there are so many, follow the request's first three words.
    Script {
        script: Arc<Script>,
        keys: usize,
        read_only: bool,
    },
}

/// One request, with what its client had chosen by then.
pub struct Step {
    pub task: Task,
    pub words: Words,
    pub database: Database,
    pub resp3: bool,
}

/// Declares the keys to `scratch`. Requests about the client itself change `profile`. Gives the
/// steps, and the bytes of the replies that are known already.
pub fn plan(
    gated: Gated,
    profile: &mut Profile,
    backend: &Backend,
    scratch: &mut Scratch,
) -> Result<(Vec<Step>, usize), Error> {
    let (mut steps, mut bytes) = (Vec::with_capacity(gated.requests.len()), 0);
    for words in gated.requests {
        let borrowed = Vec::from_iter(words.iter().map(|word| &**word));
        let mut batch = backend.batch(profile);
        let (database, resp3) = (profile.database, profile.resp3);
        let task = read(&borrowed, &mut batch, profile, backend);
        let keyed = batch
            .commands()
            .iter()
            .filter(|it| it.op.action.traits().scope != Scope::Store);
        keyed.for_each(|command| scratch.declare(command));
        drop(batch);
        if let Task::Reply(reply) = &task {
            bytes += reply.capacity();
            commands::check_size(backend, bytes, bytes)?;
        }
        steps.push(Step {
            task,
            words,
            database,
            resp3,
        });
    }
    Ok((steps, bytes))
}

/// Leaves in `batch` a command for each key.
fn read<'a>(
    words: &[&'a [u8]],
    batch: &mut Batch<'a>,
    profile: &mut Profile,
    backend: &Backend,
) -> Task {
    let spec = commands::find(words[0]).expect("only known commands are gated");
    let request = Request::new(spec.name, &words[1..], batch);
    let reply = match spec.handler {
        Handler::Data(handler) => handler(request).map(|_| None),
        Handler::Compound(handler) => handler(request).map(|_| None),
        Handler::Simple(_) => Ok(None),
        Handler::Local(handler) | Handler::Blocking(_, handler) => {
            handler(request, profile, backend).map(Some)
        }
        // Only UNWATCH is queued, and EXEC does its work.
        Handler::Control(_) => Ok(Some(Shape::OK)),
        Handler::Script(handler) => match handler(request, backend) {
            Ok(Scripted::Reply(shape)) => Ok(Some(shape)),
            Ok(Scripted::Compile(script)) => return Task::Compile(script),
            Ok(Scripted::Run {
                script,
                keys,
                read_only,
            }) => {
                words[3..3 + keys]
                    .iter()
                    .for_each(|key| batch.push(key, Action::Get));
                return Task::Script {
                    script,
                    keys,
                    read_only,
                };
            }
            Err(refusal) => Err(refusal),
        },
    };
    match reply.transpose().map(Shape::or_error) {
        Some(Shape::Fixed(bytes)) => Task::Reply(bytes.into()),
        // Its counts of keys would be a command on all of them.
        Some(Shape::Info(sections)) => {
            let mut output = Output {
                resp3: profile.resp3,
                ..Output::default()
            };
            output.text(sections.trim_end());
            Task::Reply(output.bytes)
        }
        _ => Task::Command,
    }
}
