//! Writing many values into the room that there is.

use redistinto_proto::{
    Code, Error,
    wire::{Action, Answer},
};
use redistinto_store::Database;

use super::session::Session;
use crate::model::Command;

/// The commands that are submitted in one turn, for which other clients wait.
const TURN: usize = 256;

type Outcome = Result<Answer, Error>;

fn lacks_room(outcome: &Outcome) -> bool {
    outcome.as_ref().is_err_and(|it| it.code == Code::NoSpace)
}

impl Session {
    /// Runs each action, on a stored key, as a request that replaces no value. One that finds no room is tried as
    /// often as there are instances, since placement may choose another.
    pub async fn fill(&mut self, actions: Vec<(&[u8], Action<'_>)>) -> Vec<Outcome> {
        let commands = Vec::from_iter(actions.into_iter().map(|(key, action)| {
            let (database, name) = Database::split(key);
            let mut command = (self.cluster.fingerprinter).command_in(database, name, action);
            command.sparing = true;
            command
        }));
        let mut outcomes = self.run_each(&commands).await;
        let mut unplaced = Vec::from_iter(0..commands.len());
        // Together they are quicker, but a rotation may give each the same instance again.
        loop {
            let before = unplaced.len();
            unplaced.retain(|index| lacks_room(&outcomes[*index]));
            if unplaced.is_empty() {
                return outcomes;
            } else if unplaced.len() == before {
                break;
            }
            let again = Vec::from_iter(unplaced.iter().map(|index| commands[*index]));
            for (index, outcome) in unplaced.iter().zip(self.run_each(&again).await) {
                outcomes[*index] = outcome;
            }
        }
        let instances = self.cluster.instances().instances.len();
        for index in unplaced {
            for _ in 0..instances {
                if lacks_room(&outcomes[index]) {
                    self.submit(&commands[index..=index]).await;
                    outcomes[index] = self.answer().await;
                }
            }
        }
        outcomes
    }

    async fn run_each(&mut self, commands: &[Command<'_>]) -> Vec<Outcome> {
        let mut rest = commands;
        while !rest.is_empty() {
            let next = &rest[..rest.len().min(TURN)];
            let submitted = self.when_admitted(|router, id| {
                Some(router.submit_each(id, next, next.iter().map(|_| 1))).filter(|it| *it > 0)
            });
            rest = &rest[submitted.await..];
        }
        let mut outcomes = Vec::with_capacity(commands.len());
        for _ in commands {
            outcomes.push(self.answer().await);
        }
        outcomes
    }
}
