//! The `redistinto` binary. `cli` says what can be asked, `commands` does it, and `view` shows it.

mod cli;
mod commands;
mod failure;
mod outlet;
mod output;
mod view;

use std::{env, process::ExitCode};

use cli::Parsed;
use output::Output;

fn main() -> ExitCode {
    let arguments: Vec<_> = env::args_os().collect();
    let (output, outcome) = match cli::parse(&arguments) {
        Ok(Parsed::Command(cli, matches)) => {
            let output = Output { json: cli.json };
            (output, commands::execute(cli.command, &matches, output))
        }
        Ok(Parsed::Help(help)) => {
            // A reader that has seen enough of the help is no failure.
            let _ = help.print();
            return ExitCode::SUCCESS;
        }
        Err(failure) => {
            let json = cli::wants_json(&arguments);
            (Output { json }, Err(failure))
        }
    };
    let exit_code = match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            output.failure(&failure);
            ExitCode::from(failure.exit_code)
        }
    };
    outlet::drain();
    exit_code
}
