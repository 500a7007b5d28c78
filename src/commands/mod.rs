//! What each command does.

mod admin;
mod children;
mod in_process;
mod plan;
mod process;
mod run;
mod sequence;
mod servers;
mod shell;
mod shell_input;
mod signals;
mod systemd;
mod transfer;
mod up;
mod values;

use clap::{ArgMatches, CommandFactory};

use crate::{
    cli::{self, Cli, Client, Command},
    failure::Failure,
    output::{self, Output},
};

pub fn execute(command: Command, matches: &ArgMatches, output: Output) -> Result<(), Failure> {
    use process::as_client;
    // A server puts them in its log.
    let mut warnings = cli::ambiguities(matches);
    if matches!(&command, Command::Up(up) if up.explain && up.run.is_empty()) {
        warnings.push("--explain needs --run; or give it to `redistinto run` or `shell`".into());
    }
    if !matches!(
        command,
        Command::Coordinator(_) | Command::Instance(_) | Command::Up(_)
    ) {
        warnings.drain(..).for_each(output::warn);
    }
    match command {
        Command::Coordinator(server) => servers::coordinator(*server, matches, warnings, output),
        Command::Instance(server) => servers::instance(*server, matches, warnings),
        Command::Up(arguments) => as_client(up::up(*arguments, matches, warnings, output)),
        Command::Run(Client { arguments, cluster }) => {
            as_client(run::run(arguments, cluster, output))
        }
        Command::Shell(Client { arguments, cluster }) => {
            as_client(shell::shell(arguments, cluster, output))
        }
        Command::Get(Client { arguments, cluster }) => {
            as_client(values::get(arguments, cluster, output))
        }
        Command::Set(Client { arguments, cluster }) => {
            as_client(values::set(arguments, cluster, output))
        }
        Command::Del(Client { arguments, cluster }) => {
            as_client(async { values::del(&cluster.connect().await?, arguments, output).await })
        }
        Command::Scan(Client { arguments, cluster }) => {
            as_client(values::scan(cluster.connect(), arguments, output))
        }
        Command::Backup(Client { arguments, cluster }) => {
            as_client(transfer::backup(arguments, cluster, output))
        }
        Command::Restore(Client { arguments, cluster }) => {
            as_client(transfer::restore(arguments, cluster, output))
        }
        Command::Import(Client { arguments, cluster }) => {
            as_client(transfer::import(arguments, cluster, output))
        }
        Command::Admin { command, cluster } => {
            as_client(async { admin::admin(&cluster.connect().await?, command, output).await })
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "redistinto", &mut script);
            output::write(&script)
        }
    }
}
