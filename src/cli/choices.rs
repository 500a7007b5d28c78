//! Options that take one of a few names.

use std::{error::Error, ffi::OsStr, str::FromStr};

use clap::{
    Arg, Command,
    builder::{PossibleValue, PossibleValuesParser, TypedValueParser},
};

/// Other spellings, the course's among them, and the name that each stands for.
const ALIASES: [(&str, &str); 25] = [
    ("circ", "circular"),
    ("s3-fifo", "s3fifo"),
    ("least-recently-used", "lru"),
    ("biggest-space-used", "bsu"),
    ("equitative-load", "el"),
    ("least-space-used", "lsu"),
    ("key-explicit", "ke"),
    ("fcfs", "fifo"),
    // Sin desalojo, and con desalojo.
    ("sjf-sd", "sjf"),
    ("sjfsd", "sjf"),
    ("sjf-cd", "sjf-preemptive"),
    ("sjfcd", "sjf-preemptive"),
    ("srtf", "sjf-preemptive"),
    ("all", "any"),
    ("file", "files"),
    ("aof", "log"),
    ("off", "none"),
    ("false", "none"),
    ("none", "off"),
    ("false", "off"),
    ("fatal", "error"),
    ("err", "error"),
    ("warning", "warn"),
    ("notice", "info"),
    ("verbose", "debug"),
];

/// One of `names`, which `--help` and the completions then list.
pub fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err: Into<Box<dyn Error + Send + Sync>>> + Clone + Send + Sync + 'static,
{
    Names(names).try_map(|name| name.parse::<T>())
}

#[derive(Clone)]
struct Names(&'static [&'static str]);

impl TypedValueParser for Names {
    type Value = String;

    fn parse_ref(
        &self,
        command: &Command,
        option: Option<&Arg>,
        value: &OsStr,
    ) -> Result<String, clap::Error> {
        // An item of `[lru, bsu]` comes with its bracket.
        let typed = value.to_string_lossy().to_lowercase();
        let typed = typed.trim_matches(|c: char| c.is_whitespace() || "[]".contains(c));
        let typed = typed.replace(['_', ' '], "-");
        let aliases = ALIASES.iter().filter(|(alias, _)| *alias == typed);
        let mut meanings = [&*typed].into_iter().chain(aliases.map(|(_, name)| *name));
        match meanings.find(|name| self.0.contains(name)) {
            Some(name) => Ok(name.into()),
            None => PossibleValuesParser::new(self.0).parse_ref(command, option, value),
        }
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(self.0.iter().map(PossibleValue::new)))
    }
}
