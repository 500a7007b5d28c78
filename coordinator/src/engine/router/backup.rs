//! A backup's marker. It reaches every instance at one point of the order, and each then gives its
//! values as they stood there.

use std::time::Duration;

use prost::Message;
use redistinto_proto::{
    Code, Error,
    link::v2::{Call, ReadBackup, call},
    wire::{Answer, Instruction},
};

use super::{Backup, Router};
use crate::{
    engine::{
        gates::Wait,
        links::Purpose,
        membership::{Member, State, Subject},
    },
    model::{MemberId, SessionId},
};

/// A backup that has not been read for this long gives way to another.
const ABANDONED: Duration = Duration::from_secs(60);

fn next_page(session: SessionId) -> ReadBackup {
    ReadBackup {
        id: u64::from(session.serial) << 32 | u64::from(session.index),
        ..ReadBackup::default()
    }
}

impl Router {
    /// Which keys a member has is not known until it has been seen.
    pub fn check_all_seen(&self) -> Result<(), Error> {
        let mut members = self.membership.iter().map(|(_, member)| member);
        let unseen = members.find(|member| member.state() == State::Unseen);
        unseen.map_or(Ok(()), |unseen| Err(unseen.inaccessible()))
    }

    /// It changes whenever a shard goes down, and so whenever a write can have been lost.
    pub fn losses(&self) -> u64 {
        self.membership.losses()
    }

    /// Sends the marker, and gives the members that were sent it. The session gets an answer from
    /// each. `None` if it has to wait until no key is gated or on its way between two instances.
    pub fn begin_backup(
        &mut self,
        session: SessionId,
        allows_unsynced: bool,
    ) -> Result<Option<Vec<MemberId>>, Error> {
        if (self.backup.as_ref()).is_some_and(|it| self.now.monotonic < it.read_at + ABANDONED) {
            return Err(Code::Busy.error("another backup is under way; try again when it ends"));
        }
        if self.is_serving() {
            self.check_all_seen()?;
            self.check_listable(None)?;
            if let Some(key) = self.conflicts.stalled() {
                return Err(self.inaccessible(key, None));
            }
        }
        let is_busy = self.membership.iter().any(|(id, _)| self.is_busy(id));
        if !self.is_serving()
            || is_busy
            || self.gates.has_moves()
            || !self.conflicts.is_empty()
            || !self.gates.queues.pass_all(session)
        {
            self.gates.wait(session, Wait::Change);
            return Ok(None);
        }
        let members = self.membership.ids(Member::is_up);
        let marker = ReadBackup {
            begins: true,
            allows_unsynced,
            ..next_page(session)
        };
        for member in &members {
            self.ask_for_backup(session, *member, marker);
        }
        self.backup = Some(Backup {
            session,
            members: members.clone(),
            read_at: self.now.monotonic,
        });
        Ok(Some(members))
    }

    /// The session's next answer is the member's next page.
    pub fn read_backup(&mut self, session: SessionId, member: MemberId) {
        if let Some(backup) = self.backup.as_mut().filter(|it| it.session == session) {
            backup.read_at = self.now.monotonic;
        }
        match self.membership.get(member) {
            Some(it) if it.is_up() => self.ask_for_backup(session, member, next_page(session)),
            gone => {
                let drained = || Code::Busy.error("an instance left the cluster meanwhile");
                let error = gone.map_or_else(drained, Member::inaccessible);
                self.answer_now(session, Answer::from(error), Subject::Nothing);
            }
        }
    }

    fn ask_for_backup(&mut self, session: SessionId, member: MemberId, read: ReadBackup) {
        let ticket = self.sessions.reserve(session, 1, 0);
        let call = encode(read);
        let call = Instruction::Call(&call);
        (self.links).send(member, &call, Purpose::Question, Some(ticket));
    }

    /// Lets the instances drop what they keep for the session's backup, if it has one.
    pub(super) fn end_backup(&mut self, session: SessionId) {
        if let Some(backup) = self.backup.take_if(|it| it.session == session) {
            let call = encode(ReadBackup {
                ends: true,
                ..next_page(session)
            });
            (backup.members.into_iter()).for_each(|id| self.tell(id, Instruction::Call(&call)));
        }
    }
}

fn encode(read: ReadBackup) -> Vec<u8> {
    let kind = Some(call::Kind::ReadBackup(read));
    let instance = String::new();
    Call { kind, instance }.encode_to_vec()
}
