//! `run`: scripts side by side.

use std::{
    io,
    path::PathBuf,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use redistinto_client::{
    Client,
    script::{Event, Explained, Run, Script, Series},
};
use serde_json::json;

use super::sequence::Sequence;
pub use crate::view::transcript::Detail;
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
    let detail = Detail::of(run.quiet, run.explain);
    let summary = side_by_side(&client, scripts, detail, output).await?;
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
    detail: Detail,
    output: Output,
) -> Result<Summary, Failure> {
    let mut transcript = Transcript::new(detail, output);
    let (mut runs, series) = (Vec::new(), Series::new());
    // All arrive, in order, before any sends a statement.
    for (file, script) in scripts {
        let run = match detail {
            Detail::Reasons => client.start_explained(&script, series).await?,
            _ => client.start(&script).await?,
        };
        let index = transcript.add(run.id(), file, &script);
        runs.push(events(run).map(move |event| (index, event)).boxed());
    }
    let mut sequence = Sequence::new(runs.len());
    let mut events = stream::select_all(runs);
    let mut refresh = tokio::time::interval(REFRESH);
    let mut have_ended = false;
    while !have_ended {
        let mut due = None;
        tokio::select! {
            event = events.next() => match event {
                Some((index, (event, explained))) => {
                    let number = explained.as_ref().and_then(|it| it.facts.number);
                    due = sequence.push(index, number, (index, event, explained));
                }
                None => have_ended = true,
            },
            _ = refresh.tick() => transcript.flush()?,
        }
        while let Some((index, event, explained)) = due
            .take()
            .or_else(|| sequence.pop(Instant::now, have_ended))
        {
            transcript.record(index, event, explained)?;
        }
    }
    transcript.finish()
}

type Happening = (
    Result<Event, redistinto_proto::Error>,
    Option<Box<Explained>>,
);

/// A script's events, up to and including its last.
fn events(run: Run) -> impl stream::Stream<Item = Happening> {
    stream::unfold(Some(run), |run| async {
        let mut run = run?;
        let event = run.next().await;
        let goes_on = matches!(event, Ok(Event::Waiting(_) | Event::Executed(..)));
        let explained = run.take_explanation().map(Box::new);
        Some(((event, explained), goes_on.then_some(run)))
    })
}
