//! Options that are valid, but may not mean what was meant.

use std::{
    env,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::ArgMatches;
use redistinto_coordinator::Settings;
use strsim::damerau_levenshtein;

use super::layers::{VARIABLE_PREFIX, option_names, variable_name};
use crate::view::words::exact_size;

/// A warning for each such option of a command.
pub fn ambiguities(matches: &ArgMatches) -> Vec<String> {
    let mut warnings = Vec::new();
    for id in matches.ids().map(|id| id.as_str()) {
        let values = matches.try_get_raw(id).ok().flatten().into_iter().flatten();
        let typed = Vec::from_iter(values.map(|value| value.to_string_lossy())).join(",");
        let typed = typed.trim();
        let doubt = match id {
            "alpha" | "headroom" => fraction(typed),
            "blocked_keys" | "http_hosts" => list(typed),
            "sync" => months(typed),
            _ if matches.try_get_one::<Duration>(id).is_ok() => months(typed),
            _ => (matches.try_get_one::<PathBuf>(id).ok().flatten()).and_then(|path| literal(path)),
        };
        let option = id.replace('_', "-");
        warnings.extend(doubt.map(|doubt| format!("--{option} {typed} {doubt}")));
    }
    let variables = env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    warnings.extend(variables.filter_map(|name| misspelled(&name)));
    warnings
}

/// Only a near miss counts, since other programs set variables with this prefix too.
fn misspelled(variable: &str) -> Option<String> {
    let typed = variable.to_uppercase();
    let slips = typed
        .strip_prefix(VARIABLE_PREFIX)?
        .len()
        .div_ceil(8)
        .min(2);
    let known = option_names().into_iter().map(|name| variable_name(&name));
    let (distance, meant) = (known.map(|name| (damerau_levenshtein(&typed, &name), name))).min()?;
    (distance <= slips && meant != variable)
        .then(|| format!("{variable} is ignored, since no option has that name; write {meant}"))
}

fn fraction(typed: &str) -> Option<String> {
    let number = typed.parse::<f64>().ok().filter(|n| *n > 0.0 && *n < 1.0)?;
    Some(format!(
        "is {number}%: this is a percentage, in which 50 is a half. Write {number}% if you mean that"
    ))
}

fn list(typed: &str) -> Option<String> {
    let fault = if typed.starts_with('[') && typed.ends_with(']') {
        "has brackets, which count as part of the first and last names"
    } else if typed
        .split(',')
        .any(|item| item.trim().contains([' ', ';', '"', '\'']))
    {
        "has a space, a semicolon or a quote, which counts as part of a name"
    } else {
        return None;
    };
    Some(format!("{fault}; write a list as a,b"))
}

fn months(typed: &str) -> Option<String> {
    let mut units = typed.split(|c: char| !c.is_alphabetic());
    (units.any(|unit| unit == "M") && humantime::parse_duration(typed).is_ok())
        .then(|| "counts months, since that is what M means; minutes are m".into())
}

fn literal(path: &Path) -> Option<String> {
    if path.starts_with("./~") {
        Some("is in a folder named ~ here, since that has it already; move it to use the home folder".into())
    } else {
        (path.to_string_lossy().starts_with('$'))
            .then(|| "is a name that starts with $; variables are not expanded, but ~ is".into())
    }
}

/// The warnings about a coordinator's settings as a whole.
pub fn doubts(settings: &Settings) -> impl Iterator<Item = String> {
    unused_token(settings)
        .into_iter()
        .chain(unused_entries(settings))
}

fn unused_entries(settings: &Settings) -> Option<String> {
    let capacity = settings.entries * settings.entry_size;
    let bound = settings.max_memory.filter(|bound| *bound < capacity)?;
    Some(format!(
        "the entries take {}, but --max-memory is {}, so some stay unused; raise --max-memory, or \
         set only that",
        exact_size(capacity),
        exact_size(bound)
    ))
}

/// The warning for a coordinator that has no tokens, though a variable seems meant to give it one.
fn unused_token(settings: &Settings) -> Option<String> {
    let is_secret = |name: &str| {
        let rest = name.strip_prefix(VARIABLE_PREFIX).unwrap_or_default();
        let is_a_peers = rest.starts_with("ETCD") || rest.starts_with("REDIS_");
        (rest.contains("TOKEN") || rest.contains("PASS")) && !is_a_peers
    };
    let set = env::vars_os().filter(|(_, value)| !value.is_empty());
    let mut names = set.filter_map(|(name, _)| name.into_string().ok());
    let name = names.find(|name| is_secret(name))?;
    settings.access.client_token.is_none().then(|| {
        format!(
            "{name} does not protect a coordinator, so this cluster is open to anyone who can \
             reach it; set REDISTINTO_CLIENT_TOKEN, REDISTINTO_OPERATOR_TOKEN and \
             REDISTINTO_INSTANCE_TOKEN"
        )
    })
}
