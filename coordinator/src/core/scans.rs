//! Listing the cluster's keys, all at once or a page at a time.
//!
//! A paged scan goes through the members in turn. It could miss a key that moved to a member that
//! it had passed, or whose instance restarted and numbered its keys anew. So its cursor names the
//! [`Lineup`] that it was given under, and one from an earlier lineup starts again. Within a lineup,
//! keys move only from a draining member, which is scanned first, and from a down one, which stops
//! scans until it has no keys.

use redistinto_proto::{
    Error,
    wire::{Action, Answer, Op, Page},
};

use super::{Core, MemberId, SessionId, link::Purpose};

/// What a listed key is taken to cost, for the budget.
const LISTED_KEY_SIZE: u64 = 64;

/// Numbers the stretches of time in which no member comes, goes or starts to drain. It is never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lineup(u16);

impl Lineup {
    /// With these a cursor has 53 bits, which clients that read it as a float keep whole.
    const BITS: u32 = 13;
    const LAST: u16 = (1 << Self::BITS) - 1;
    /// Keeps a coordinator's numbers apart from those of the few before it.
    const PER_EPOCH: u64 = 512;

    pub fn first(epoch: u64) -> Self {
        Self((epoch.wrapping_mul(Self::PER_EPOCH) % u64::from(Self::LAST)) as u16).next()
    }

    pub fn next(self) -> Self {
        Self(self.0 % Self::LAST + 1)
    }
}

/// A place in a scan of the cluster.
struct Cursor {
    lineup: Lineup,
    member: MemberId,
    /// The instance's own cursor, below 2³².
    within: u64,
}

impl Cursor {
    fn unpack(number: u64) -> Self {
        Self {
            member: MemberId(number as u8),
            lineup: Lineup((number >> u8::BITS) as u16 & Lineup::LAST),
            within: number >> (u8::BITS + Lineup::BITS),
        }
    }

    fn pack(self) -> u64 {
        (self.within << Lineup::BITS | u64::from(self.lineup.0)) << u8::BITS
            | u64::from(self.member.0)
    }
}

impl Core {
    /// Lists all keys at one moment.
    pub(super) fn list(&mut self, session: SessionId, action: &Action) -> Result<(), Error> {
        self.check_listable()?;
        let keys = self.members.iter().map(|(_, member)| member.usage.keys);
        let owed = self.listing_size(session, keys.sum())?;
        let none = Answer::Keys(Box::default());
        self.broadcast(session, action, Purpose::Question, none, owed);
        Ok(())
    }

    pub(super) fn scan(
        &mut self,
        session: SessionId,
        cursor: u64,
        count: u64,
        pattern: Option<&[u8]>,
    ) -> Result<(), Error> {
        self.check_listable()?;
        let given = Cursor::unpack(cursor);
        let place = if given.lineup == self.lineup {
            let member = self.scan_order().find(|id| *id == given.member);
            member.map(|member| (member, given.within))
        } else {
            self.scan_order().next().map(|member| (member, 0))
        };
        let Some((member, cursor)) = place else {
            self.answer_now(session, Answer::Keys(Box::default()), false);
            return Ok(());
        };
        let owed = self.listing_size(session, count.min(self.members[member].usage.keys))?;
        let ticket = self.sessions.reserve(session, 1, owed);
        let action = Action::Scan {
            cursor,
            count,
            pattern,
        };
        let purpose = Purpose::Scan(self.lineup);
        self.send(member, &Op::new(b"", action), purpose, Some(ticket));
        Ok(())
    }

    /// Turns an instance's cursor into the cluster's. The page was asked for under `lineup`.
    pub(super) fn continue_scan(&self, member: MemberId, lineup: Lineup, page: &mut Page) {
        let within = page.cursor;
        let next = if within == 0 && lineup == self.lineup {
            self.scan_order().skip_while(|id| *id != member).nth(1)
        } else {
            Some(member)
        };
        page.cursor = next.map_or(0, |member| {
            let cursor = Cursor {
                lineup,
                member,
                within,
            };
            cursor.pack()
        });
    }

    fn scan_order(&self) -> impl Iterator<Item = MemberId> {
        [true, false].into_iter().flat_map(move |draining| {
            let members = self.members.iter();
            members
                .filter(move |(_, member)| member.is_up() && member.draining == draining)
                .map(|(id, _)| id)
        })
    }

    /// A listing that left out a down instance's keys would pass for a whole one.
    fn check_listable(&self) -> Result<(), Error> {
        let mut members = self.members.iter();
        match members.find(|(id, member)| !member.is_up() && self.has_keys(*id)) {
            Some((_, member)) => Err(member.inaccessible()),
            None => Ok(()),
        }
    }

    /// A key that is being written elsewhere counts, since it comes back if that write is refused.
    fn has_keys(&self, id: MemberId) -> bool {
        self.directory.keys_on(id) > 0 || self.displaced.values().any(|old| old.slot.member == id)
    }

    fn listing_size(&self, session: SessionId, keys: u64) -> Result<usize, Error> {
        let size = ((keys * LISTED_KEY_SIZE) as usize).min(self.config.request_size() / 2);
        self.check_room(session, size).map(|()| size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_is_never_zero_and_survives_a_float() {
        let mut lineup = Lineup::first(u64::MAX);
        for _ in 0..=Lineup::LAST {
            lineup = lineup.next();
            for (member, within) in [(MemberId(0), 0), (MemberId(255), u32::MAX.into())] {
                let cursor = Cursor {
                    lineup,
                    member,
                    within,
                };
                let number = cursor.pack();
                assert_ne!(number, 0);
                let read = Cursor::unpack(number as f64 as u64);
                assert_eq!(
                    (read.lineup, read.member, read.within),
                    (lineup, member, within)
                );
            }
        }
    }
}
