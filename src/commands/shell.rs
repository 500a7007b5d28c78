//! `shell`: statements and admin commands, a line at a time. A failed line does not end it.

use clap::{CommandFactory, Parser};
use redistinto_client::{
    Client,
    script::{self, Prompt, Statement, Verb},
    v1,
};
use redistinto_proto::{Code, key};
use serde_json::json;

use super::{admin, shell_input::Input, values};
use crate::{
    cli::{self, AdminCommand, Cluster, Del, Scan},
    failure::Failure,
    output::{self, Output},
    view::{explanation, transcript},
};

const NAME: &str = "shell";

#[derive(Parser)]
#[command(name = NAME, no_binary_name = true, override_usage = "COMMAND [ARGUMENTS]")]
#[command(help_template = "\
Statements:
  GET key        Take the key's lock and show its value
  SET key value  Write the value of a key whose lock you hold
  STORE key      Sync the value to disk and release the lock

Commands, with or without `admin` in front:
{subcommands}")]
enum Line {
    #[command(flatten)]
    Admin(AdminCommand),
    /// Remove values
    Del(Del),
    /// List keys
    Scan(Scan),
    /// Leave, releasing all locks
    #[command(alias = "quit")]
    Exit,
}

struct Shell {
    client: Client,
    /// Opened at the first statement, so that an operator who only looks is not among the scripts.
    prompt: Option<Prompt>,
    commands: clap::Command,
    output: Output,
    explains: bool,
    leaving: bool,
}

pub async fn shell(options: cli::Shell, cluster: Cluster, output: Output) -> Result<(), Failure> {
    let mut shell = Shell {
        client: cluster.connect().await?,
        prompt: None,
        commands: Line::command(),
        output,
        explains: options.explain,
        leaving: false,
    };
    let names = shell
        .commands
        .get_subcommands()
        .map(|command| command.get_name().into());
    let mut input = Input::open(names.collect())?;
    let mut number = 0;
    while !shell.leaving
        && let Some(line) = input.next_line()?
    {
        number += 1;
        let outcome = match line {
            Ok(line) if input.is_interactive() => {
                shell.interruptible(&line, number, &mut input).await
            }
            Ok(line) => shell.line(&line, number).await,
            Err(failure) => Err(failure),
        };
        match outcome {
            Ok(()) => {}
            Err(failure) if input.is_interactive() => output.failure(&failure),
            Err(failure) => output.failure(&failure.at("stdin", Some(number))),
        }
    }
    match shell.prompt {
        Some(prompt) => Ok(prompt.close().await?),
        None => Ok(()),
    }
}

impl Shell {
    async fn interruptible(
        &mut self,
        line: &str,
        number: u64,
        input: &mut Input,
    ) -> Result<(), Failure> {
        tokio::select! {
            outcome = self.line(line, number) => return outcome,
            _ = tokio::signal::ctrl_c() => input.discard(),
        }
        let message = match self.prompt.take_if(|prompt| !prompt.is_open()) {
            Some(_) => "interrupted; this shell's locks are released",
            None => "interrupted; the command may still take effect",
        };
        Err(Code::Killed.error(message).into())
    }

    async fn line(&mut self, line: &str, number: u64) -> Result<(), Failure> {
        let first = line
            .split_whitespace()
            .next()
            .unwrap_or_default()
            .to_lowercase();
        if matches!(&*first, "admin" | "help") || self.commands.find_subcommand(&first).is_some() {
            return self.command(line).await;
        }
        match script::parse_statement(line, number) {
            Ok(Some(statement)) => self.statement(statement).await,
            Ok(None) => Ok(()),
            Err(error) => Err(Failure::usage(
                error.message + " (`help` lists the commands)",
            )),
        }
    }

    async fn command(&mut self, line: &str) -> Result<(), Failure> {
        let mut words = shlex::split(&line.replace('\u{a0}', " "))
            .ok_or_else(|| Failure::usage("a quote is not closed"))?;
        if words
            .first()
            .is_some_and(|word| word.eq_ignore_ascii_case("admin"))
        {
            words.remove(0);
        }
        match words.first_mut() {
            Some(name) => name.make_ascii_lowercase(),
            None => words.push("help".into()),
        }
        let mut output = self.output;
        if let Some(at) = words
            .iter()
            .take_while(|word| *word != "--")
            .position(|word| word == "--json")
        {
            words.remove(at);
            output.json = true;
        }
        match Line::try_parse_from(words) {
            Ok(Line::Admin(command)) => admin::admin(&self.client, command, output).await,
            Ok(Line::Del(del)) => values::del(&self.client, del, output).await,
            Ok(Line::Scan(scan)) => {
                values::scan(async { Ok(self.client.clone()) }, scan, output).await
            }
            Ok(Line::Exit) => {
                self.leaving = true;
                Ok(())
            }
            Err(error) if error.use_stderr() => Err(error.into()),
            Err(help) => output::write(help.to_string().as_bytes()),
        }
    }

    async fn statement(&mut self, statement: Statement) -> Result<(), Failure> {
        let prompt = match self.prompt.take().filter(Prompt::is_open) {
            Some(prompt) => self.prompt.insert(prompt),
            None if self.explains => self
                .prompt
                .insert(self.client.prompt_explained(NAME).await?),
            None => self.prompt.insert(self.client.prompt(NAME).await?),
        };
        let on_wait = |waiting: &v1::Waiting| output::note(&transcript::waits(waiting));
        let executed = prompt.execute(statement.clone(), on_wait).await;
        let explained = prompt.take_explanation();
        if let (Err(_), Some(explained)) = (&executed, &explained) {
            let report = json!({"explanation": explained});
            self.output
                .show(&report, |_| explanation::reasons(explained))?;
        }
        let executed = executed?;
        if let Some(warning) = &executed.warning {
            output::note(&format!("warning[{}]: {}", warning.code, warning.message));
        }
        let mut report = json!({
            "op": statement.verb().as_str_name(),
            "key": key::text(&statement.key),
            "value": executed.value.as_deref().map(key::text),
        });
        if let Some(explained) = &explained {
            report["explanation"] = json!(explained);
        }
        self.output.show(&report, |_| {
            let result = match statement.verb() {
                Verb::Get => transcript::value(&executed),
                Verb::Set | Verb::Store => "OK".into(),
            };
            let reasons = explained.as_ref().map(explanation::reasons);
            format!("{result}\n{}", reasons.unwrap_or_default())
        })
    }
}
