//! `redistinto_client::script`.

use std::{
    fmt::{Debug, Display},
    path::Path,
};

use redistinto_client::{
    script::Event, script::MAX_LINE_BYTES, script::MAX_SCRIPT_BYTES, script::Prompt, script::Run,
    script::Script, script::ScriptError, script::parse_statement,
};
use redistinto_proto::{Error, v1};

use crate::signatures::{is, sendable, some};

fn prompt() {
    implements!(Prompt: Send + Sync + Debug);
    let _: fn(&Prompt) -> u64 = Prompt::id;
    let _: fn(&Prompt) -> bool = Prompt::is_open;
}

async fn prompt_execute(
    this: &mut Prompt,
    statement: v1::Statement,
    on_wait: impl FnMut(&v1::Waiting) + Send + Sync,
) -> Result<v1::Executed, Error> {
    sendable(Prompt::execute(this, statement, on_wait)).await
}

async fn prompt_close(this: Prompt) -> Result<(), Error> {
    sendable(Prompt::close(this)).await
}

fn event() {
    implements!(Event: Send + Sync + Clone + Debug + PartialEq);
    match some::<Event>() {
        Event::Waiting(a) => is::<v1::Waiting>(a),
        Event::Executed(a, b) => is::<(v1::Statement, v1::Executed)>((a, b)),
        Event::Finished => {}
        Event::Aborted { error, line } => is::<(Error, Option<u64>)>((error, line)),
    }
}

fn run() {
    implements!(Run: Send + Sync + Debug);
    let _: fn(&Run) -> u64 = Run::id;
}

async fn run_next(this: &mut Run) -> Result<Event, Error> {
    sendable(Run::next(this)).await
}

async fn run_finish(this: Run) -> Result<(), Error> {
    sendable(Run::finish(this)).await
}

const _: usize = MAX_LINE_BYTES;

const _: fn(&str, u64) -> Result<Option<v1::Statement>, Error> = parse_statement;

const _: u64 = MAX_SCRIPT_BYTES;

fn script() {
    implements!(Script: Send + Sync + Clone + Debug);
    let _: fn(&Script) -> &str = Script::name;
    let _: fn(&Script) -> usize = Script::len;
    let _: fn(&Script) -> bool = Script::is_empty;
    let _: fn(&Script) -> Option<&str> = Script::warning;
    let _: fn(&Script, usize) -> Option<v1::Statement> = Script::statement;
}

fn script_load(path: impl AsRef<Path>) -> Result<Script, ScriptError> {
    Script::load(path)
}

fn script_read(name: &str, source: impl std::io::Read) -> Result<Script, ScriptError> {
    Script::read(name, source)
}

fn script_parse(name: &str, source: impl AsRef<[u8]>) -> Result<Script, ScriptError> {
    Script::parse(name, source)
}

fn script_statements(this: &Script) -> impl Iterator<Item = v1::Statement> + '_ {
    Script::statements(this)
}

fn script_error() {
    implements!(ScriptError: Send + Sync + Clone + Debug + Eq + std::error::Error + Display);
    let _ = ScriptError {
        file: some::<String>(),
        line: some::<Option<u64>>(),
        message: some::<String>(),
    };
}

const _: fn(redistinto_client::script::Statement) -> redistinto_proto::v1::Statement = |same| same;

const _: fn(redistinto_client::script::Verb) -> redistinto_proto::v1::Verb = |same| same;
