//! Takes each option from its flag, else its `REDISTINTO_*` variable, else the `--config` file,
//! else the `--preset`.
//!
//! A first parse finds the command and the flags that were typed. What the other layers add is
//! then written as flags too and parsed again, so that one set of rules checks them all.

use std::{any::TypeId, collections::BTreeSet, env, ffi::OsString, path::PathBuf};

use clap::{
    Arg, ArgAction, ArgMatches, Command, CommandFactory, FromArgMatches,
    builder::{PathBufValueParser, TypedValueParser},
    parser::ValueSource,
};
use redistinto_coordinator::Preset;

use super::{
    Cli, presets,
    settings_file::{self, Settings},
    units,
};
use crate::failure::Failure;

pub const VARIABLE_PREFIX: &str = "REDISTINTO_";

pub enum Parsed {
    /// A command, and the matches of its own options.
    Command(Box<Cli>, ArgMatches),
    /// Help or the version was asked for.
    Help(clap::Error),
}

/// Where an option's value comes from, in order of precedence.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Layer {
    Flag,
    Variable,
    File,
    Preset,
}

/// What lies beneath the flags.
struct Layers<'a> {
    command: &'a Command,
    typed: &'a ArgMatches,
    path: PathBuf,
    file: Settings,
    preset: &'static [(&'static str, &'static str)],
}

pub fn parse(arguments: &[OsString]) -> Result<Parsed, Failure> {
    let arguments = &command_first(&respelled(arguments));
    let mut lenient = adjusted(definitions(), &|option| option.required(false));
    let typed = match lenient.try_get_matches_from_mut(arguments) {
        Ok(typed) => typed,
        Err(help) if !help.use_stderr() => {
            let strict = definitions().try_get_matches_from(arguments);
            return Ok(Parsed::Help(strict.err().unwrap_or(help)));
        }
        Err(error) => return Err(error.into()),
    };
    let (command, typed) = innermost(&lenient, &typed);
    let mut layers = Layers::load(command, typed)?;
    let mut added = layers.all_flags(&lenient, arguments)?;
    // The preset can itself come from any of the layers above it.
    let given = (lenient.clone()).try_get_matches_from(with(arguments, &added))?;
    let given = innermost(&lenient, &given).1;
    if let Ok(Some(preset)) = given.try_get_one::<Preset>("preset")
        && !matches!(given.try_get_one("resolved"), Ok(Some(true)))
    {
        layers.preset = presets::options(*preset);
        added = layers.all_flags(&lenient, arguments)?;
    }
    let matches = definitions().try_get_matches_from(with(arguments, &added))?;
    let own = innermost(&lenient, &matches).1.clone();
    Ok(Parsed::Command(
        Cli::from_arg_matches(&matches)?.into(),
        own,
    ))
}

/// Whether to report in JSON that the arguments could not be parsed.
pub fn wants_json(arguments: &[OsString]) -> bool {
    let mut options = arguments.iter().take_while(|argument| *argument != "--");
    options.any(|option| option == "--json")
        || variable("json").is_some_and(|value| switch(&value) == Some(true))
}

impl<'a> Layers<'a> {
    fn load(command: &'a Command, typed: &'a ArgMatches) -> Result<Self, Failure> {
        let path = typed.get_one::<PathBuf>("config").cloned();
        let path = path.or_else(|| variable("config").map(|path| units::path(path.into())));
        let mut options = option_names();
        options.remove("config");
        let file = path
            .as_ref()
            .map(|path| settings_file::load(path, &options));
        Ok(Self {
            command,
            typed,
            file: file.transpose()?.unwrap_or_default(),
            path: path.unwrap_or_default(),
            preset: &[],
        })
    }

    /// The flags that stand for all that lies beneath the `arguments`, each checked by itself.
    fn all_flags(&self, root: &Command, arguments: &[OsString]) -> Result<Vec<OsString>, Failure> {
        let mut added = Vec::new();
        for option in self.command.get_arguments() {
            let flags = self.flags(option)?;
            if !flags.is_empty() && self.layer(option) != Some(Layer::Preset) {
                let alone = root.clone().try_get_matches_from(with(arguments, &flags));
                alone.map_err(|error| self.blame(option, error.into()))?;
            }
            added.extend(flags);
        }
        Ok(added)
    }

    fn preset_value(&self, name: &str) -> Option<OsString> {
        let found = self.preset.iter().find(|(option, _)| *option == name);
        found.map(|(_, value)| value.into())
    }

    /// The highest layer that has the option.
    fn layer(&self, option: &Arg) -> Option<Layer> {
        let name = name(option)?;
        // A token in its variable outranks the file's `token-file`.
        let given_inline = || name.strip_suffix("-file").and_then(variable).is_some();
        if self.typed.value_source(option.get_id().as_str()) == Some(ValueSource::CommandLine) {
            Some(Layer::Flag)
        } else if variable(name).is_some() {
            Some(Layer::Variable)
        } else if self.file.contains_key(name) && !given_inline() {
            Some(Layer::File)
        } else {
            self.preset_value(name).map(|_| Layer::Preset)
        }
    }

    /// Whether a higher layer says the same in another way, as `--capacity` does for `--entries`.
    fn outranked(&self, option: &Arg, layer: Layer) -> bool {
        let excludes = |a: &Arg, b: &Arg| self.command.get_arg_conflicts_with(a).contains(&b);
        (self.command.get_arguments())
            .filter(|other| excludes(option, other) || excludes(other, option))
            .any(|rival| self.layer(rival).is_some_and(|rival| rival < layer))
    }

    /// The flags that stand for what a lower layer says about an option.
    fn flags(&self, option: &Arg) -> Result<Vec<OsString>, Failure> {
        let layer = self
            .layer(option)
            .filter(|&layer| !self.outranked(option, layer));
        let (name, values) = match (name(option), layer) {
            (Some(name), Some(Layer::Variable)) => (name, Vec::from_iter(variable(name))),
            (Some(name), Some(Layer::Preset)) => (name, Vec::from_iter(self.preset_value(name))),
            (Some(name), Some(Layer::File)) => {
                let values = &self.file[name].values;
                match option.get_action() {
                    ArgAction::Append => (name, values.iter().map(Into::into).collect()),
                    _ => (name, vec![values.join(",").into()]),
                }
            }
            _ => return Ok(Vec::new()),
        };
        if option.get_action().takes_values() {
            let flag = |value| OsString::from_iter([format!("--{name}=").into(), value]);
            return Ok(values.into_iter().map(flag).collect());
        }
        match values.first().and_then(switch) {
            Some(on) => Ok(Vec::from_iter(on.then(|| format!("--{name}").into()))),
            None => Err(self.blame(option, Failure::usage(format!("{name} is true or false")))),
        }
    }

    /// Says where a bad value came from, since the user did not type it.
    fn blame(&self, option: &Arg, mut failure: Failure) -> Failure {
        let name = name(option).unwrap_or_default();
        if self.layer(option) == Some(Layer::File) {
            return failure.at(self.path.to_string_lossy(), Some(self.file[name].line));
        }
        failure.message = format!("{}: {}", variable_name(name), failure.message);
        failure
    }
}

/// The commands, with what holds for all their options.
fn definitions() -> Command {
    adjusted(Cli::command(), &|mut option| {
        if option.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
            option = option.value_parser(PathBufValueParser::new().map(units::path));
        }
        // A negative number then gets its option's own complaint, not one about an unknown flag.
        let takes_values = option.get_action().takes_values();
        option
            .ignore_case(takes_values)
            .allow_negative_numbers(takes_values)
    })
}

fn adjusted(command: Command, adjust: &impl Fn(Arg) -> Arg) -> Command {
    command
        .mut_args(|argument| {
            if argument.is_positional() {
                argument
            } else {
                adjust(argument)
            }
        })
        .mut_subcommands(|command| adjusted(command, adjust))
}

/// The names of all commands' options that a variable can set.
pub fn option_names() -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    collect_options(&Cli::command(), &mut names);
    names
}

fn collect_options(command: &Command, names: &mut BTreeSet<String>) {
    names.extend(command.get_arguments().filter_map(name).map(Into::into));
    for command in command.get_subcommands() {
        collect_options(command, names);
    }
}

/// The name of an option that the other layers can set.
fn name(option: &Arg) -> Option<&str> {
    let settable = |name: &&str| !option.is_hide_set() && !matches!(*name, "help" | "version");
    option.get_long().filter(settable)
}

fn innermost<'a>(command: &'a Command, matches: &'a ArgMatches) -> (&'a Command, &'a ArgMatches) {
    let inner = (matches.subcommand())
        .and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches)));
    inner.map_or((command, matches), |(command, matches)| {
        innermost(command, matches)
    })
}

/// Lets a flag be written in any case, and with `_` for `-`.
fn respelled(arguments: &[OsString]) -> Vec<OsString> {
    let (known, mut arguments) = (option_names(), arguments.to_vec());
    for argument in arguments.iter_mut().take_while(|it| *it != "--") {
        let Some(flag) = argument.to_str().and_then(|it| it.strip_prefix("--")) else {
            continue;
        };
        let (name, value) = flag.split_at(flag.find('=').unwrap_or(flag.len()));
        let name = name.to_lowercase().replace('_', "-");
        if known.contains(&name) {
            *argument = format!("--{name}{value}").into();
        }
    }
    arguments
}

/// Lets a command's options come before its name, as in `--coordinator ADDR get KEY`.
fn command_first(arguments: &[OsString]) -> Vec<OsString> {
    let (root, mut arguments) = (Cli::command(), arguments.to_vec());
    let takes_value = |flag: &str| {
        let mut options = root
            .get_subcommands()
            .chain([&root])
            .flat_map(Command::get_arguments);
        options.any(|option| option.get_long() == Some(flag) && option.get_action().takes_values())
    };
    let mut at = 1;
    while let Some(argument) = arguments.get(at) {
        match argument.to_string_lossy().strip_prefix("--") {
            Some("" | "help" | "version") => break,
            Some(flag) => at += 1 + usize::from(takes_value(flag)),
            None => {
                let name = argument.to_ascii_lowercase();
                if root.find_subcommand(&name).is_some() {
                    arguments[at] = name;
                    arguments[1..=at].rotate_right(1);
                }
                break;
            }
        }
    }
    arguments
}

/// The arguments with more flags, which go before any `--`.
fn with(arguments: &[OsString], flags: &[OsString]) -> Vec<OsString> {
    let end = arguments.iter().position(|argument| argument == "--");
    let (options, rest) = arguments.split_at(end.unwrap_or(arguments.len()));
    [options, flags, rest].concat()
}

pub fn variable_name(option: &str) -> String {
    VARIABLE_PREFIX.to_owned() + &option.to_uppercase().replace('-', "_")
}

/// An empty variable counts as unset, as Compose files and shells leave them so.
fn variable(option: &str) -> Option<OsString> {
    env::var_os(variable_name(option)).filter(|value| !value.is_empty())
}

fn switch(value: &OsString) -> Option<bool> {
    match value.to_string_lossy().trim().to_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Some(true),
        "false" | "0" | "no" | "off" => Some(false),
        _ => None,
    }
}
