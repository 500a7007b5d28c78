//! What a process sets up before its work: a runtime, the log and its limits.

use std::{
    hint::black_box,
    io::{self, IsTerminal},
};

use redistinto_proto::Code;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Layer, filter::Targets, fmt, prelude::*};

use crate::{
    cli::{LogFormat, Logging},
    failure::Failure,
    outlet,
};

/// Connections get a thread of their own, so they answer pings while this one waits on a terminal.
pub fn as_client(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    block_on(build(Builder::new_multi_thread().worker_threads(1))?, work)
}

pub fn as_server(
    threads: usize,
    logging: &Logging,
    work: impl Future<Output = Result<(), Failure>>,
) -> Result<(), Failure> {
    outlet::open().map_err(cannot_start)?;
    prepare_for_servers(logging, LevelFilter::INFO);
    block_on(server_runtime(threads)?, work)
}

/// Starts the log, at this level unless another was asked for.
pub fn prepare_for_servers(logging: &Logging, usual_level: LevelFilter) {
    start_logging(logging, logging.log_level.unwrap_or(usual_level));
    raise_descriptor_limit();
    keep_batch_buffers();
}

/// glibc maps and unmaps each buffer as large as a batch, at a page fault for every page, until it
/// has seen a larger one freed. This one is never touched, and so takes no memory.
fn keep_batch_buffers() {
    drop(black_box(Vec::<u8>::with_capacity(2 << 20)));
}

pub fn server_runtime(threads: usize) -> Result<Runtime, Failure> {
    match threads {
        1 => build(&mut Builder::new_current_thread()),
        _ => build(Builder::new_multi_thread().worker_threads(threads)),
    }
}

fn build(builder: &mut Builder) -> Result<Runtime, Failure> {
    builder.enable_all().build().map_err(cannot_start)
}

fn block_on(
    runtime: Runtime,
    work: impl Future<Output = Result<(), Failure>>,
) -> Result<(), Failure> {
    let outcome = runtime.block_on(work);
    // A name look-up that hangs must not keep the process from ending.
    runtime.shutdown_background();
    outcome
}

pub fn cannot_start(error: io::Error) -> Failure {
    let message = format!("cannot start: {error}; check the limits on processes and open files");
    Code::Busy.error(message).into()
}

fn start_logging(logging: &Logging, level: LevelFilter) {
    let filter = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("redistinto", level);
    let log = (fmt::layer().with_writer(|| &outlet::STDERR)).log_internal_errors(false);
    let log = match logging.log_format {
        LogFormat::Json => log.json().flatten_event(true).boxed(),
        LogFormat::Text => {
            let coloured = io::stderr().is_terminal() && console::colors_enabled_stderr();
            log.with_target(false).with_ansi(coloured).boxed()
        }
    };
    tracing_subscriber::registry()
        .with(log.with_filter(filter))
        .init();
}

/// The usual soft limit of 1,024 is far below `--max-connections`.
fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current, maximum }) {
        tracing::debug!(%error, "the limit on open files stays as it is");
    }
}
