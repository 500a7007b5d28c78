//! The servers that `up` starts, as child processes of this same binary.

use std::{env, ffi::OsString, process::Stdio};

use clap::{ArgMatches, Args, parser::ValueSource};
use redistinto_proto::Code;
use serde::Deserialize;
use tokio::{
    io::{AsyncBufReadExt, BufReader, Lines},
    process::{self, ChildStdin, ChildStdout, Command},
};

use super::{process::cannot_start, servers::Listening};
use crate::{
    cli::VARIABLE_PREFIX,
    failure::{Failure, REFUSED},
};

/// A running server. It stops cleanly when this is dropped, or when this process dies in any way.
pub struct Child {
    pub name: String,
    process: process::Child,
    /// The child runs for as long as its standard input is open.
    lifeline: Option<ChildStdin>,
    reports: Lines<BufReader<ChildStdout>>,
    failure: Option<Failure>,
}

/// A line of a child's standard output.
#[derive(Deserialize)]
#[serde(untagged)]
enum Report {
    Failed { error: Failure },
    Listening(Listening),
}

impl Child {
    /// `up` has resolved every option already, so the child gets none from variables or a file,
    /// apart from the `tokens`, which must not be seen among its arguments.
    pub fn start(
        name: &str,
        arguments: Vec<OsString>,
        tokens: &[(&str, &str)],
    ) -> Result<Self, Failure> {
        let mut command = Command::new(env::current_exe().map_err(cannot_start)?);
        for (variable, _) in env::vars_os() {
            if variable.to_string_lossy().starts_with(VARIABLE_PREFIX) {
                command.env_remove(variable);
            }
        }
        let mut process = command
            .args(arguments)
            .args(["--json", "--supervised"])
            .envs(tokens.iter().copied())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            // Ctrl-C then reaches only `up`, which stops its children in order.
            .process_group(0)
            .spawn()
            .map_err(cannot_start)?;
        let stdout = process.stdout.take().expect("standard output is piped");
        Ok(Self {
            name: name.into(),
            lifeline: process.stdin.take(),
            reports: BufReader::new(stdout).lines(),
            process,
            failure: None,
        })
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.id()
    }

    /// Waits for a coordinator to say where it listens, or why it cannot.
    pub async fn listening(&mut self) -> Result<Listening, Failure> {
        match self.next_report().await {
            Some(listening) => Ok(listening),
            None => Err(self.died().await),
        }
    }

    /// Waits for an end that nobody asked for. It is safe to cancel.
    pub async fn died(&mut self) -> Failure {
        let outcome = self.ended().await;
        let stopped = || {
            Code::Unreachable
                .error(format!("{} was stopped", self.name))
                .into()
        };
        outcome.err().unwrap_or_else(stopped)
    }

    pub fn ask_to_stop(&mut self) {
        self.lifeline = None;
    }

    pub async fn kill(&mut self) {
        // It fails only if the child has ended already.
        let _ = self.process.kill().await;
    }

    /// Waits for its end, and gives its own error and exit code if it failed.
    pub async fn ended(&mut self) -> Result<(), Failure> {
        while self.next_report().await.is_some() {}
        let status = self.process.wait().await.map_err(cannot_start)?;
        if status.success() {
            return Ok(());
        }
        let Some(mut failure) = self.failure.clone() else {
            let message = format!("{} ended with {status}", self.name);
            return Err(Code::Unreachable.error(message).into());
        };
        failure.message = format!("{}: {}", self.name, failure.message);
        let exit_code = status.code().and_then(|code| u8::try_from(code).ok());
        Err(failure.exiting(exit_code.unwrap_or(REFUSED)))
    }

    async fn next_report(&mut self) -> Option<Listening> {
        while let Ok(Some(line)) = self.reports.next_line().await {
            match serde_json::from_str(&line) {
                Ok(Report::Listening(listening)) => return Some(listening),
                Ok(Report::Failed { error }) => self.failure = Some(error),
                Err(_) => {}
            }
        }
        None
    }
}

/// The options of group `T` that this process was given, as flags for a child.
pub fn inherited<T: Args>(matches: &ArgMatches) -> Vec<OsString> {
    let mut flags = Vec::new();
    for option in T::augment_args(clap::Command::new("child")).get_arguments() {
        let id = option.get_id().as_str();
        let given = matches.value_source(id) == Some(ValueSource::CommandLine);
        let Some(name) = option.get_long().filter(|_| given) else {
            continue;
        };
        if option.get_action().takes_values() {
            let values = matches.get_raw(id).into_iter().flatten();
            flags.extend(values.map(|value| flag(name, value)));
        } else {
            flags.push(format!("--{name}").into());
        }
    }
    flags
}

/// One argument, so that a value may start with a dash.
pub fn flag(name: &str, value: impl Into<OsString>) -> OsString {
    OsString::from_iter([format!("--{name}=").into(), value.into()])
}
