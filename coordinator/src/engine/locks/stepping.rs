//! One statement at a time, while scripts are paused.
//!
//! A step is a permit that the first statement to begin uses up. It names no script, since the one
//! that is next can still end, or turn out to have no statement ready.

use redistinto_proto::{Code, Error, v1};

use super::{Kind, Scripts, Step};
use crate::model::ScriptId;

impl Scripts {
    /// Lets one statement run. The caller then asks for [`Self::step_outcome`] until there is one,
    /// and always calls [`Self::end_step`].
    pub fn step(&mut self) -> Result<(), Error> {
        if !self.paused {
            return Err(Code::NotPaused
                .error("scripts are not paused; stop them with `admin pause`, and then step"));
        } else if self.step.is_some() {
            return Err(Code::Busy.error("another step is under way; try again when it has ended"));
        }
        let next = self.next_to_step().ok_or_else(|| self.nothing_can_run())?;
        self.step = Some(Step::Permitted);
        self.woken.push(next);
        Ok(())
    }

    /// What the step's statement did, once all its effects are in place, or why none will run.
    pub fn step_outcome(&mut self) -> Option<Result<v1::Explanation, Error>> {
        let refusal = match self.step.as_ref()? {
            Step::Refused => return None,
            Step::Permitted if !self.paused => {
                Code::NotPaused.error("scripts were resumed before the step could run")
            }
            Step::Permitted => match self.next_to_step() {
                Some(_) => return None,
                None => self.nothing_can_run(),
            },
            Step::Taken(id, told) => match (self.scripts.get(id), told) {
                (Some(script), _) if script.in_statement && self.paused => return None,
                (Some(_), None) => return None,
                (_, Some(told)) => return Some(Ok((**told).clone())),
                (None, None) => {
                    Code::Killed.error(format!("script {id} was ended during its statement"))
                }
            },
        };
        self.step = Some(Step::Refused);
        Some(Err(refusal))
    }

    /// Withdraws the permit, if it is still unused.
    pub fn end_step(&mut self) {
        self.step = None;
    }

    /// Takes the explanation of a statement, in case that is the step's.
    pub fn tell_step(&mut self, id: ScriptId, explanation: &v1::Explanation) {
        if let Some(Step::Taken(script, told @ None)) = &mut self.step
            && *script == id
        {
            *told = Some(Box::new(explanation.clone()));
        }
    }

    /// The script that may run although scripts are paused.
    pub(super) fn permitted(&self) -> Option<ScriptId> {
        matches!(self.step, Some(Step::Permitted))
            .then(|| self.next_to_step())
            .flatten()
    }

    /// Whether the statement that a script begins is the step's.
    pub(super) fn take_step(&mut self, id: ScriptId) -> bool {
        let takes = self.paused && matches!(self.step, Some(Step::Permitted));
        if takes {
            (self.step, self.last_stepped) = (Some(Step::Taken(id, None)), id);
        }
        takes
    }

    /// Under `concurrent`, the scripts that can run take turns in order of arrival.
    fn next_to_step(&self) -> Option<ScriptId> {
        if self.is_serial() {
            return self.scheduler.choice();
        }
        let later = self.scripts.range(ScriptId(self.last_stepped.0 + 1)..);
        let mut all = later.chain(self.scripts.range(..=self.last_stepped));
        let next = all.find(|(id, script)| {
            script.kind != Kind::ClientLock
                && script.ending.is_none()
                && !self.is_blocked(**id)
                && !self.scheduler.is_aside(**id)
        });
        next.map(|(id, _)| *id)
    }

    fn nothing_can_run(&self) -> Error {
        let (_, blocked, _) = self.sizes();
        Code::NoSuchScript.error(match blocked {
            0 => {
                "no script has a statement to run; start one with `redistinto run`, or see \
                 whether a client has stopped reading its script's output"
            }
            _ => "no script can run; `admin scripts` shows the locks that they wait for",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        config::{Config, Policy},
        engine::locks::Ending,
    };

    const POLICIES: [Policy; 5] = [
        Policy::Concurrent,
        Policy::Fifo,
        Policy::Sjf,
        Policy::SjfPreemptive,
        Policy::Hrrn,
    ];

    fn paused(scheduler: Policy) -> (Scripts, [ScriptId; 2]) {
        let config = Config {
            scheduler,
            ..Config::default()
        };
        let mut scripts = Scripts::new(&config, 1, 0);
        scripts.set_paused(true);
        let ids = ["a", "b"].map(|name| scripts.arrive(name, Kind::File).unwrap());
        (scripts, ids)
    }

    /// Runs statements for as long as any script may, and gives whose they were.
    fn run(scripts: &mut Scripts, ids: [ScriptId; 2]) -> String {
        let mut ran = String::new();
        while let Some(id) = ids.into_iter().rfind(|id| scripts.claim_turn(*id)) {
            let explanation = scripts.begin_statement(id).unwrap();
            scripts.tell_step(id, &explanation);
            assert_eq!(scripts.step_outcome(), None);
            scripts.end_statement(id);
            ran += &explanation.script;
        }
        ran
    }

    fn refusal(scripts: &mut Scripts) -> Code {
        let code = scripts.step_outcome().unwrap().unwrap_err().code;
        scripts.end_step();
        code
    }

    #[test]
    fn each_step_runs_one_statement() {
        for policy in POLICIES {
            let (mut scripts, ids) = paused(policy);
            let mut ran = run(&mut scripts, ids);
            for _ in 0..3 {
                scripts.step().unwrap();
                assert_eq!(scripts.step().unwrap_err().code, Code::Busy);
                let one = run(&mut scripts, ids);
                assert_eq!(scripts.step_outcome().unwrap().unwrap().script, one);
                scripts.end_step();
                ran += &one;
            }
            assert_eq!(ran, if scripts.is_serial() { "aaa" } else { "aba" });
        }
    }

    #[test]
    fn a_step_passes_to_the_next_script_or_is_refused() {
        for policy in POLICIES {
            let (mut scripts, [a, b]) = paused(policy);
            scripts.step().unwrap();
            scripts.take_woken();
            scripts.depart(a, Ending::Killed);
            assert!(scripts.take_woken().contains(&b));
            scripts.set_supplied(b, false);
            assert_eq!(refusal(&mut scripts), Code::NoSuchScript);
            assert_eq!(scripts.step().unwrap_err().code, Code::NoSuchScript);
            scripts.set_supplied(b, true);
            assert_eq!(run(&mut scripts, [a, b]), "");

            scripts.step().unwrap();
            assert!(scripts.claim_turn(b) && scripts.begin_statement(b).is_some());
            scripts.depart(b, Ending::Killed);
            assert_eq!(refusal(&mut scripts), Code::Killed);
        }
    }

    #[test]
    fn a_step_needs_a_pause_and_does_not_outlive_its_caller() {
        for policy in POLICIES {
            let (mut scripts, ids) = paused(policy);
            scripts.step().unwrap();
            scripts.end_step();
            assert_eq!(run(&mut scripts, ids), "");

            scripts.step().unwrap();
            scripts.set_paused(false);
            assert_eq!(refusal(&mut scripts), Code::NotPaused);
            assert_eq!(scripts.step().unwrap_err().code, Code::NotPaused);
        }
    }
}
