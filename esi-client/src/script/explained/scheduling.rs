//! Why a script has the turn, and what waking another means.

use redistinto_proto::v1;

use super::words::{figure, name};

pub(super) fn turn(turn: &v1::Turn, chosen: u64) -> Vec<String> {
    let rule = match &*turn.scheduler {
        _ if turn.ready.len() == 1 => "the only script that is ready",
        "sjf" => "the lowest estimate",
        "sjf-preemptive" => "the lowest estimate less burst",
        "hrrn" => "the highest ratio",
        _ => "the first in the ready queue",
    };
    let tie = match turn.tied {
        true => ", and of equals the first to be ready",
        false => "",
    };
    let preempted = turn.preempted.iter();
    let mut lines = Vec::from_iter(preempted.map(|it| format!("turn: {} is preempted", title(it))));
    lines.push(format!("turn: {} takes {rule}{tie}", name(&turn.scheduler)));
    // One script with no figure has nothing to add.
    let ready = turn.ready.iter();
    for script in ready.filter(|it| turn.ready.len() > 1 || it.figure.is_some()) {
        let mark = if script.script_id == chosen {
            '▸'
        } else {
            '·'
        };
        let standing = standing(&turn.scheduler, script);
        lines.push(format!("  {mark} {}{standing}", title(script)));
    }
    if turn.unlisted > 0 {
        lines.push(format!("  · and {} more", turn.unlisted));
    }
    lines
}

fn standing(scheduler: &str, script: &v1::Contender) -> String {
    let Some(result) = script.figure.map(figure) else {
        return String::new();
    };
    let (estimate, origin) = (figure(script.estimate), origin(script));
    let compared = match scheduler {
        "sjf-preemptive" => format!("estimate {estimate} − burst {} = {result}", script.burst),
        "hrrn" => format!(
            "(waited {} + estimate {estimate}) / {estimate} = {result}",
            script.waited
        ),
        _ => format!("estimate {result}"),
    };
    let origin = origin.map(|origin| format!(", where {estimate} = {origin}"));
    format!(": {compared}{}", origin.unwrap_or_default())
}

fn origin(script: &v1::Contender) -> Option<String> {
    let terms = script.estimation?;
    Some(format!(
        "{} × burst {} + {} × {}",
        figure(terms.alpha),
        terms.burst,
        figure(1.0 - terms.alpha),
        figure(terms.estimate)
    ))
}

pub(super) fn wake(wake: &v1::Wake) -> Vec<String> {
    let Some(woken) = &wake.woken else {
        return Vec::new();
    };
    let estimate = origin(woken).filter(|_| woken.figure.is_some());
    let estimate = estimate.map(|origin| {
        format!(
            ", whose estimate becomes {origin} = {}",
            figure(woken.estimate)
        )
    });
    let mut lines = vec![format!(
        "wakes: {}{}",
        title(woken),
        estimate.unwrap_or_default()
    )];
    let running = wake.running.as_ref().and_then(|running| running.figure);
    if let (Some(theirs), Some(ours)) = (woken.figure.map(figure), running.map(figure)) {
        let (relation, result) = match wake.preempts {
            true => ("less", "is preempted"),
            false => ("not less", "goes on"),
        };
        lines.push(format!(
            "  {theirs} is {relation} than the {ours} that the running script has left, so the \
             running script {result}"
        ));
    }
    lines
}

fn title(script: &v1::Contender) -> String {
    format!("script {} ({})", script.script_id, name(&script.script))
}
