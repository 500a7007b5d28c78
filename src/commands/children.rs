//! The servers that `up` starts: child processes of this same binary, or tasks of this process.

use std::{env, ffi::OsString, process::Stdio};

use clap::{ArgMatches, Args, parser::ValueSource};
use redistinto_proto::Code;
use serde::Deserialize;
use tokio::{
    io::{AsyncBufReadExt, BufReader, Lines},
    process::{self, ChildStdin, ChildStdout, Command},
};

use super::{in_process::Task, process::cannot_start, servers::Listening, systemd};
use crate::{
    cli::VARIABLE_PREFIX,
    failure::{Failure, REFUSED},
};

/// A running server.
pub struct Child {
    pub name: String,
    body: Body,
}

enum Body {
    Process(Box<Process>),
    Task(Task),
}

/// It stops cleanly when this is dropped, or when this process dies in any way.
struct Process {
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
            .env_remove(systemd::SOCKET_VARIABLE)
            .envs(tokens.iter().copied())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .map_err(cannot_start)?;
        let stdout = process.stdout.take().expect("standard output is piped");
        let process = Process {
            lifeline: process.stdin.take(),
            reports: BufReader::new(stdout).lines(),
            process,
            failure: None,
        };
        let (name, body) = (name.into(), Body::Process(process.into()));
        Ok(Self { name, body })
    }

    pub fn of_task(name: &str, task: Task) -> Self {
        let (name, body) = (name.into(), Body::Task(task));
        Self { name, body }
    }

    pub fn pid(&self) -> Option<u32> {
        match &self.body {
            Body::Process(child) => child.process.id(),
            Body::Task(_) => Some(std::process::id()),
        }
    }

    /// Waits for a coordinator's process to say where it listens, or why it cannot.
    pub async fn listening(&mut self) -> Result<Listening, Failure> {
        if let Body::Process(child) = &mut self.body
            && let Some(listening) = child.next_report().await
        {
            return Ok(listening);
        }
        Err(self.died().await)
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
        match &mut self.body {
            Body::Process(child) => child.lifeline = None,
            Body::Task(task) => task.ask_to_stop(),
        }
    }

    /// A task is killed by the end of this process.
    pub async fn kill(&mut self) {
        if let Body::Process(child) = &mut self.body {
            // It fails only if the child has ended already.
            let _ = child.process.kill().await;
        }
    }

    /// Waits for its end, and gives its own error and exit code if it failed.
    pub async fn ended(&mut self) -> Result<(), Failure> {
        let mut failure = match &mut self.body {
            Body::Task(task) => match task.ended().await {
                Ok(()) => return Ok(()),
                Err(failure) => failure,
            },
            Body::Process(child) => {
                while child.next_report().await.is_some() {}
                let status = child.process.wait().await.map_err(cannot_start)?;
                if status.success() {
                    return Ok(());
                }
                let Some(failure) = child.failure.clone() else {
                    let message = format!("{} ended with {status}", self.name);
                    return Err(Code::Unreachable.error(message).into());
                };
                let exit_code = status.code().and_then(|code| u8::try_from(code).ok());
                failure.exiting(exit_code.unwrap_or(REFUSED))
            }
        };
        failure.message = format!("{}: {}", self.name, failure.message);
        Err(failure)
    }
}

impl Process {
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
