//! The scheduler's reasons, for the statements that somebody wants explained.

use redistinto_proto::{message, v1};

use super::Scripts;
use crate::model::ScriptId;

impl Scripts {
    /// Has every statement of a script explained, and numbered with the others of `series`.
    pub fn explain(&mut self, id: ScriptId, series: u64) {
        if let Some(script) = self.scripts.get_mut(&id).filter(|it| it.series.is_none()) {
            script.series = Some(series);
            self.series.entry(series).or_default().scripts += 1;
        }
    }

    pub(super) fn leave_series(&mut self, series: u64) {
        match self.series.get_mut(&series) {
            Some(left) if left.scripts > 1 => left.scripts -= 1,
            _ => _ = self.series.remove(&series),
        }
    }

    /// Keeps the reasons for a script's turn, if the scheduler is about to give it one.
    pub(super) fn note_turn(&mut self, id: ScriptId) {
        let Some(mut turn) = self.scheduler.explain_choice(id) else {
            return;
        };
        (turn.ready.iter_mut().chain(&mut turn.preempted)).for_each(|it| self.name(it));
        if let Some(script) = self.scripts.get_mut(&id) {
            script.turn = Some(turn.into());
        }
    }

    /// The start of an explanation of the statement that a script begins.
    pub(super) fn open_explanation(
        &mut self,
        id: ScriptId,
        turn: Option<v1::Turn>,
    ) -> Option<Box<v1::Explanation>> {
        let script = self.scripts.get(&id)?;
        let series = script.series.filter(|_| self.scheduler.is_serial());
        let series = series.and_then(|series| self.series.get_mut(&series));
        Some(Box::new(message!(v1::Explanation {
            script_id: id.0,
            script: script.name.clone(),
            turn,
            number: series.map(|series| {
                series.statements += 1;
                series.statements
            }),
        })))
    }

    /// What the waking of a script, a moment ago, means to the scheduler.
    pub fn explain_wake(&self, woken: ScriptId) -> v1::Wake {
        let mut wake = self.scheduler.explain_wake(woken);
        (wake.woken.iter_mut().chain(&mut wake.running)).for_each(|it| self.name(it));
        wake
    }

    fn name(&self, contender: &mut v1::Contender) {
        if let Some(script) = self.scripts.get(&ScriptId(contender.script_id)) {
            contender.script.clone_from(&script.name);
        }
    }
}
