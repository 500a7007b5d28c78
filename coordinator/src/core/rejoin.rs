//! Taking an attached instance into service: its keys enter the directory, except those that were
//! rewritten or deleted while it was away, and those of which another instance has a later copy.

use bytes::Bytes;
use hashbrown::HashMap;
use redistinto_proto::wire::{Action, Answer, Op, UNDUMPED};
use tracing::{error, info, warn};

use super::{Core, MemberId, Missed, directory::Flag, link::Purpose, members::Standing};

const PAGE: u64 = 4096;

const SET_ASIDE: &str = "it was forgotten, or more was written in its absence than \
    --max-absence-keys can record, so its values may be out of date";

/// Two instances have one key, and their stamps decide.
struct Contest {
    name: Bytes,
    size: u64,
    challenger: MemberId,
    attachment: u64,
    holder: MemberId,
    /// The stamp that came first, and whose it is. A copy that is gone has none.
    first: Option<(MemberId, Option<i64>)>,
}

#[derive(Default)]
pub struct Contests {
    open: HashMap<u64, Contest>,
    opened: u64,
}

impl Core {
    pub(super) fn begin_inventory(&mut self, member: MemberId) {
        self.directory
            .update_all(member, |slot| slot.set(Flag::Unconfirmed, true));
        self.members[member].standing = Standing::Listing {
            cursor: Some(0),
            in_progress: 1,
        };
        self.advance(member);
    }

    /// One page or contest of a listing is done. After the last, the next step begins.
    fn advance(&mut self, member: MemberId) {
        let Standing::Listing {
            cursor,
            in_progress,
        } = &mut self.members[member].standing
        else {
            return;
        };
        *in_progress -= 1;
        if *in_progress > 0 {
            return;
        }
        let action = match (self.absences.missed(member), *cursor) {
            (Some(Missed::Flush), _) => Action::Flush,
            (Some(Missed::Unknown), _) => Action::SetAside(SET_ASIDE.as_bytes()),
            (_, None) => return self.bring_up(member),
            (_, Some(cursor)) => {
                *in_progress = 1;
                let scan = Action::Scan {
                    cursor,
                    count: PAGE,
                    pattern: None,
                };
                return self.send(member, &Op::new(b"", scan), Purpose::Inventory, None);
            }
        };
        if action != Action::Flush {
            warn!(
                instance = self.members[member].name,
                "its files are set aside: {SET_ASIDE}"
            );
        }
        self.members[member].standing = Standing::Purging;
        self.send(member, &Op::new(b"", action), Purpose::Purge, None);
    }

    pub(super) fn take_inventory(&mut self, member: MemberId, answer: Answer) {
        let Answer::Keys(page) = answer else {
            return self.take_down(member, "it cannot list its keys");
        };
        if let Standing::Listing { cursor, .. } = &mut self.members[member].standing {
            *cursor = Some(page.cursor).filter(|cursor| *cursor != 0);
        }
        for (name, size) in page.keys.into_iter().zip(page.sizes) {
            self.claim(member, name, size, None);
        }
        self.advance(member);
    }

    /// Gives a listed key to `member` if its copy is the key's value. It has `beaten` another's.
    fn claim(&mut self, member: MemberId, name: Bytes, size: u64, beaten: Option<MemberId>) {
        let key = self.fingerprinter.of(&name);
        match self.absences.missed(member) {
            Some(Missed::Keys(keys)) if keys.contains(&key) => return self.discard(member, &name),
            Some(Missed::Flush | Missed::Unknown) => return,
            _ => {}
        }
        // The answer to the write that is taking the key elsewhere decides whether this copy goes.
        if let Some(old) = self.displaced.get_mut(&key)
            && old.slot.member == member
        {
            return old.slot.set(Flag::Unconfirmed, false);
        }
        match self.directory.get(key).filter(|slot| slot.member != member) {
            // The drain removes one of the two once it knows whether its copy is on disk.
            Some(slot) if slot.is(Flag::Copied) => return,
            Some(slot) if slot.is(Flag::Written) || slot.is_being_written() => {
                return self.discard(member, &name);
            }
            Some(slot) if Some(slot.member) == beaten => self.discard(slot.member, &name),
            Some(slot) if self.members[slot.member].link.is_some() => {
                return self.contest(name, size, member, slot.member);
            }
            // A holder that is down contests the key when it returns.
            _ => {}
        }
        self.outdate(key);
        self.watches.spoil(key);
        let slot = self.directory.place(key, member);
        slot.set(Flag::Present, true);
        slot.set(Flag::Unconfirmed, false);
        slot.set_size(size);
    }

    fn contest(&mut self, name: Bytes, size: u64, challenger: MemberId, holder: MemberId) {
        let member = &mut self.members[challenger];
        let (Standing::Listing { in_progress, .. }, Some(link)) =
            (&mut member.standing, &member.link)
        else {
            return;
        };
        *in_progress += 1;
        let attachment = link.attachment;
        self.contests.opened += 1;
        let id = self.contests.opened;
        for member in [challenger, holder] {
            self.send(
                member,
                &Op::new(&name, Action::Stamp),
                Purpose::Stamp(id),
                None,
            );
        }
        self.contests.open.insert(
            id,
            Contest {
                name,
                size,
                challenger,
                attachment,
                holder,
                first: None,
            },
        );
    }

    pub(super) fn take_stamp(&mut self, id: u64, from: MemberId, answer: &Answer) {
        match (answer, self.contests.open.get(&id)) {
            // The loser's file may be the only one, so a copy in memory is synced before it wins.
            (Answer::Number(UNDUMPED), Some(contest)) => {
                let name = contest.name.clone();
                let store = Op::new(&name, Action::Store);
                self.send(from, &store, Purpose::Secure(id), None);
            }
            (Answer::Number(stamp), _) => self.judge(id, from, Some(*stamp)),
            _ => self.judge(id, from, None),
        }
    }

    /// A copy that a failing disk refused is still the later write.
    pub(super) fn was_secured(&mut self, id: u64, from: MemberId, answer: &Answer) {
        let is_there = self.members.link(from).is_some() && *answer != Answer::Number(0);
        self.judge(id, from, is_there.then_some(UNDUMPED));
    }

    /// Takes one side's stamp, and ends the contest if it has the other's.
    fn judge(&mut self, id: u64, from: MemberId, stamp: Option<i64>) {
        let Some(mut contest) = self.contests.open.remove(&id) else {
            return;
        };
        let Some((first_from, first)) = contest.first.replace((from, stamp)) else {
            self.contests.open.insert(id, contest);
            return;
        };
        let Contest {
            name,
            size,
            challenger,
            holder,
            ..
        } = contest;
        if self.members.attached(contest.attachment) != Some(challenger) {
            return;
        }
        let (challengers, holders) = if first_from == holder {
            (stamp, first)
        } else {
            (first, stamp)
        };
        if challengers > holders {
            self.claim(challenger, name, size, Some(holder));
        } else {
            self.discard(challenger, &name);
        }
        self.advance(challenger);
    }

    pub(super) fn was_purged(&mut self, member: MemberId, answer: Answer) {
        match answer.into_result() {
            Ok(_) => {
                self.directory.clear(member);
                self.bring_up(member);
            }
            Err(error) => self.take_down(
                member,
                &format!("it cannot give up its old values: {error}"),
            ),
        }
    }

    fn bring_up(&mut self, id: MemberId) {
        self.directory.update_all(id, |slot| {
            slot.set(Flag::Present, !slot.is(Flag::Unconfirmed));
        });
        let (member, keys) = (&mut self.members[id], self.directory.keys_on(id));
        member.standing = Standing::Up;
        member.unsettled = true;
        info!(instance = member.name, keys, "instance is up");
        self.settle(id);
        self.review_lineup();
    }

    /// What a member missed is kept until the deletes that it caused are on the member's disk.
    pub(super) fn settle(&mut self, member: MemberId) {
        if self.members[member].is_up() && std::mem::take(&mut self.members[member].unsettled) {
            self.send(member, &Op::new(b"", Action::Settle), Purpose::Settle, None);
        }
    }

    pub(super) fn has_settled(&mut self, id: MemberId, answer: Answer) {
        let member = &mut self.members[id];
        match answer.into_result() {
            Ok(_) => self.absences.end(id, &mut self.journal),
            Err(error) if member.is_up() => {
                error!(instance = member.name, %error, "cannot remove its outdated files");
                member.unsettled = true;
            }
            Err(_) => {}
        }
    }
}
