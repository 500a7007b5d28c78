//! Keys, their locks, and the scripts that hold or wait for them.

use redistinto_proto::{key, v1};

use super::words::{self, count, name, properties, table};

const HELD_KEYS_SHOWN: usize = 5;

pub fn status(status: &v1::KeyStatus) -> String {
    let value = match (&status.value, &status.instance) {
        (Some(value), _) => key::printable(value),
        (None, Some(_)) => "(out of reach)".into(),
        (None, None) => "(no value)".into(),
    };
    let instance = match (&status.instance, &status.would_place_on) {
        (Some(instance), _) => {
            let state = status.instance_state.as_deref().unwrap_or("up");
            format!("{} ({})", name(instance), name(state))
        }
        (None, Some(instance)) => format!("none; a write would place it on {}", name(instance)),
        (None, None) => "none, and no instance is up".into(),
    };
    let facts = [
        ("key", key::printable(&status.key).into_owned()),
        ("value", value.into_owned()),
        ("", properties(status.pinned, status.deadline_ms)),
        ("instance", instance),
        (
            "holder",
            status.holder.as_ref().map_or("none".into(), words::holder),
        ),
        ("waiters", queue(&status.waiters)),
    ];
    let facts = facts
        .iter()
        .filter(|(label, fact)| !label.is_empty() || !fact.is_empty());
    facts
        .map(|(label, fact)| format!("{label:<10}{fact}\n"))
        .collect()
}

pub fn lock(lock: &v1::LockStatus) -> String {
    let key = key::printable(&lock.key);
    let state = match &lock.holder {
        Some(holder) => format!("is held by {}", words::holder(holder)),
        None => "is free".into(),
    };
    format!("{key} {state}. Waiters: {}.", queue(&lock.waiters))
}

fn queue(waiters: &[u64]) -> String {
    let waiters: Vec<_> = waiters.iter().map(|id| format!("script {id}")).collect();
    if waiters.is_empty() {
        "none".into()
    } else {
        waiters.join(", ")
    }
}

pub fn scripts(list: &v1::ScriptList) -> String {
    let paused = if list.paused { ", paused" } else { "" };
    let heading = format!("Scheduler: {}{paused}.", name(&list.scheduler));
    if list.scripts.is_empty() {
        return format!("{heading} No scripts.");
    }
    let row = |script: &v1::ScriptInfo| {
        let error = script
            .error
            .as_ref()
            .filter(|error| error.code != script.state);
        let cause = error.map(|error| format!(" ({})", error.code));
        [
            script.id.to_string(),
            name(&script.name).into(),
            name(&(script.state.clone() + &cause.unwrap_or_default())).into(),
            words::number(script.executed),
            ((script.estimate * 1000.0).round() / 1000.0).to_string(),
            wait(script).unwrap_or_default(),
            holds(script),
        ]
    };
    let header = [
        "ID",
        "NAME",
        "STATE",
        "RAN",
        "ESTIMATE",
        "WAITS FOR",
        "HOLDS",
    ];
    format!("{heading}\n{}", table(header, list.scripts.iter().map(row)))
}

fn wait(script: &v1::ScriptInfo) -> Option<String> {
    let key = key::printable(script.waiting_for.as_ref()?);
    Some(match &script.waiting_on {
        Some(holder) => format!("{key}, held by {}", words::holder(holder)),
        None => key.into(),
    })
}

fn holds(script: &v1::ScriptInfo) -> String {
    let shown = script.holds.iter().take(HELD_KEYS_SHOWN);
    let shown = shown
        .map(|key| key::printable(key))
        .collect::<Vec<_>>()
        .join(", ");
    match script.holds.len().saturating_sub(HELD_KEYS_SHOWN) {
        0 => shown,
        more => format!("{shown} and {} more", words::number(more as u64)),
    }
}

pub fn paused(state: &v1::Paused) -> String {
    match state.paused {
        true => "Scripts are paused. `admin resume` lets them go on.".into(),
        false => "Scripts are running.".into(),
    }
}

pub fn killed(script: &v1::ScriptInfo) -> String {
    format!("Killed script {} ({}).", script.id, name(&script.name))
}

pub fn deadlocks(list: &v1::DeadlockList, scripts: &[v1::ScriptInfo]) -> String {
    if list.deadlocks.is_empty() {
        return "No deadlocks.".into();
    }
    let mut text = String::new();
    for cycle in &list.deadlocks {
        text += &format!(
            "A cycle of {}:\n",
            count(cycle.scripts.len() as u64, "script")
        );
        for id in &cycle.scripts {
            let script = scripts.iter().find(|script| script.id == *id);
            let story =
                script.and_then(|s| Some(format!(" ({}) waits for {}", name(&s.name), wait(s)?)));
            text += &format!("  script {id}{}\n", story.unwrap_or_default());
        }
    }
    text + "`admin kill ID` on any member breaks a cycle."
}
