//! The side road of a write that is to be explained.

use std::collections::BTreeMap;

use redistinto_proto::{
    key::text,
    message, v1,
    wire::{Detail, Instruction, Op},
};
use redistinto_store::Database;

use super::Router;
use crate::model::{Command, Findings, MemberId, SessionId};

impl Router {
    /// Notes why a write goes to `member`, which has just been chosen if the key `is_new`. Gives
    /// the instruction that has the instance tell the rest.
    #[cold]
    pub(super) fn explained<'a>(
        &mut self,
        (session, command): (SessionId, &Command),
        (member, is_new): (MemberId, bool),
        (detail, op): (Detail, Op<'a>),
    ) -> Instruction<'a> {
        let placement = (detail == Detail::Full).then(|| {
            let mut placement = match is_new {
                true => self.placement.explain_last(|id| self.free_entries(id)),
                false => message!(v1::Placement {
                    reason: "present".into()
                }),
            };
            placement.distribution = self.config.distribution.to_string();
            placement.relocated = is_new && self.conflicts.get(command.key).is_some();
            placement
        });
        let findings = Findings {
            instance: Some(self.membership[member].name().into()),
            placement,
            write: None,
        };
        Instruction::Explained(self.explanations.begin(session, findings), detail, op)
    }

    /// What is known of a session's last explained write, unless it was never sent.
    pub fn take_findings(&mut self, session: SessionId) -> Option<Findings> {
        self.explanations.take(session)
    }

    /// The keys that each shard has replaced, the latest first.
    pub fn latest_victims(&mut self) -> BTreeMap<String, Vec<String>> {
        let shown = |key: &Vec<u8>| text(&Database::label(key)).into_owned();
        let members = self.explanations.look_at_victims(self.now.monotonic);
        members
            .map(|(id, keys)| {
                let name = self.membership[id].name().into();
                (name, keys.iter().map(shown).collect())
            })
            .collect()
    }
}
