//! An explanation in words. The servers supply every fact and reason, and this only phrases them.

mod scheduling;
mod storage;
mod words;

use redistinto_proto::{key::printable, v1};
use serde::Serialize;

use self::words::{count, name};

/// An explanation with its sentences, in which keys, values and names are safe on a terminal.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Explained {
    /// The figures.
    #[serde(flatten)]
    pub facts: v1::Explanation,
    /// The statement and its result, such as `GET dish → flan`.
    pub statement: String,
    /// The reasons, a line each, in the order in which they applied.
    pub text: Vec<String>,
}

impl From<v1::Explanation> for Explained {
    fn from(facts: v1::Explanation) -> Self {
        let mut text = Vec::new();
        if let Some(turn) = &facts.turn {
            text.extend(scheduling::turn(turn, facts.script_id));
        }
        text.extend(lock(&facts));
        if let (Some(instance), Some(placement)) = (&facts.instance, &facts.placement) {
            text.push(storage::placement(instance, placement));
        }
        if let Some(write) = &facts.write {
            text.extend(storage::write(write, facts.size.unwrap_or(0)));
        }
        text.extend(facts.wake.iter().flat_map(scheduling::wake));
        text.extend(ending(&facts));
        let statement = statement(&facts);
        Self {
            facts,
            statement,
            text,
        }
    }
}

fn statement(facts: &v1::Explanation) -> String {
    let value = match (&facts.value, facts.size) {
        (Some(start), Some(size)) if size > start.len() as u64 => {
            format!("{}… ({})", printable(start), count(size, "byte"))
        }
        (Some(value), _) if value.is_empty() => "(empty)".into(),
        (Some(value), _) => printable(value).into(),
        (None, _) if facts.instance.is_some() => "(no value within reach)".into(),
        (None, _) => "(no value)".into(),
    };
    let result = match (&*facts.op, &*facts.outcome) {
        ("GET", "ok") => format!(" → {value}"),
        ("SET", "ok") => format!(" {value}"),
        (_, "ok") => String::new(),
        ("SET", outcome) => format!(" {value} → {}", name(outcome)),
        (_, outcome) => format!(" → {}", name(outcome)),
    };
    format!("{} {}{result}", name(&facts.op), printable(&facts.key))
}

fn lock(facts: &v1::Explanation) -> Option<String> {
    let instance = facts.instance.as_deref().map(name);
    Some(match (&*facts.op, &*facts.outcome, instance) {
        ("GET", "ok", Some(instance)) => format!("lock: taken; the key is on {instance}"),
        ("GET", "ok", None) => "lock: taken; the key is on no instance".into(),
        ("GET", "blocked", _) => {
            let holder = facts.holder.as_ref()?;
            let holder = holder.script_id.map_or("the operator".into(), |id| {
                format!("script {id} ({})", name(&holder.name))
            });
            format!("lock: held by {holder}, so this script waits")
        }
        ("STORE", "ok", Some(instance)) => format!("lock: released; the key is on {instance}"),
        ("STORE", "ok", None) => "lock: released; there is no value to store".into(),
        _ => return None,
    })
}

fn ending(facts: &v1::Explanation) -> Option<String> {
    Some(match (facts.problem.as_deref().map(name), facts.ends) {
        (Some(problem), true) => format!("aborts: {problem}"),
        (Some(problem), false) => format!("fails: {problem}"),
        (None, true) => "ends: the script has finished, and its locks are released".into(),
        (None, false) => return None,
    })
}
