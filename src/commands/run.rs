//! `run`: scripts side by side.

use std::{io, path::PathBuf, time::Duration};

use futures_util::{StreamExt, stream};
use redistinto_client::{
    Client,
    script::{Event, Run, Script},
};
use serde_json::json;

use crate::{
    cli::{self, Cluster},
    failure::Failure,
    output::{self, Output},
    view::{
        transcript::{Summary, Transcript},
        words::count,
    },
};

const STANDARD_INPUT: &str = "stdin";
const REFRESH: Duration = Duration::from_millis(50);

/// A script, and the path that errors in it should name.
pub type Source = (String, Script);

pub async fn run(run: cli::Run, cluster: Cluster, output: Output) -> Result<(), Failure> {
    let scripts = load(&run.scripts)?;
    if run.check {
        return show_checked(&scripts, output);
    }
    let client = cluster.connect().await?;
    let summary = side_by_side(&client, scripts, run.quiet, output).await?;
    output.show(&summary, Summary::describe)?;
    summary.outcome()
}

/// Parses every script, so that a mistake in one keeps all from running.
pub fn load(paths: &[PathBuf]) -> Result<Vec<Source>, Failure> {
    let is_stdin = |path: &PathBuf| path.as_os_str() == "-";
    if paths.iter().filter(|path| is_stdin(path)).count() > 1 {
        return Err(Failure::usage(
            "standard input holds one script; give - only once",
        ));
    }
    let load = |path: &PathBuf| {
        let (file, script) = match is_stdin(path) {
            true => (
                STANDARD_INPUT.into(),
                Script::read(STANDARD_INPUT, io::stdin())?,
            ),
            false => (path.to_string_lossy().into_owned(), Script::load(path)?),
        };
        if let Some(warning) = script.warning() {
            output::note(&format!("warning: {file}: {warning}"));
        }
        Ok((file, script))
    };
    paths.iter().map(load).collect()
}

fn show_checked(scripts: &[Source], output: Output) -> Result<(), Failure> {
    let facts = |(file, script): &Source| json!({"name": script.name(), "file": file, "statements": script.len()});
    let line = |(file, script): &Source| {
        let file = output::printable_lines(file.as_bytes());
        format!("{file}: ok, {}\n", count(script.len() as u64, "statement"))
    };
    let report = json!({"scripts": scripts.iter().map(facts).collect::<Vec<_>>()});
    output.show(&report, |_| scripts.iter().map(line).collect())
}

/// Runs the scripts to their ends, showing them as they go.
pub async fn side_by_side(
    client: &Client,
    scripts: Vec<Source>,
    quiet: bool,
    output: Output,
) -> Result<Summary, Failure> {
    let mut transcript = Transcript::new(quiet, output);
    let mut runs = Vec::new();
    // All arrive, in order, before any sends a statement.
    for (file, script) in scripts {
        let run = client.start(&script).await?;
        let index = transcript.add(run.id(), file, &script);
        runs.push(events(run).map(move |event| (index, event)).boxed());
    }
    let mut events = stream::select_all(runs);
    let mut refresh = tokio::time::interval(REFRESH);
    loop {
        tokio::select! {
            event = events.next() => match event {
                Some((index, event)) => transcript.record(index, event)?,
                None => return transcript.finish(),
            },
            _ = refresh.tick() => transcript.flush()?,
        }
    }
}

/// A script's events, up to and including its last.
fn events(run: Run) -> impl stream::Stream<Item = Result<Event, redistinto_proto::Error>> {
    stream::unfold(Some(run), |run| async {
        let mut run = run?;
        let event = run.next().await;
        let goes_on = matches!(event, Ok(Event::Waiting(_) | Event::Executed(..)));
        Some((event, goes_on.then_some(run)))
    })
}
