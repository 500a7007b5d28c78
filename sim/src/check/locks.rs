//! A lock has one holder at a time, keeps other writers out, and its tokens only grow.

use super::violation::Violation;
use crate::history::{Call, Grant, History};

pub fn check(history: &History) -> Result<(), Violation> {
    for grant in &history.grants {
        let clashes = |other: &&Grant| {
            (other.key == grant.key && other.asked != grant.asked)
                && (grant.held.from < other.held.from && other.held.from < grant.held.to
                    || grant.held.from < other.asked && other.token <= grant.token)
        };
        let intrudes = |call: &&Call| {
            (call.key == grant.key && call.client != grant.client && grant.held.contains(call.span))
                && (call.steps.iter())
                    .any(|(action, outcome)| action.operand().is_some() && outcome.is_success())
        };
        let other = history
            .grants
            .iter()
            .find(clashes)
            .map(|other| format!("{other:?}"));
        if let Some(other) = other.or(history.calls.iter().find(intrudes).map(Call::to_string)) {
            let rule = format!("a lock did not hold:\n{grant:?}\n{other}");
            return Err(Violation::new(rule, Some(grant.key), grant.held));
        }
    }
    Ok(())
}
