//! What requests wait for before they enter the order, and who waits, first come first served.

mod queues;

use self::queues::Queues;
use crate::model::{Fingerprint, Map, MemberId, SessionId, Set};

/// A hold that its session does not renew for this many ticks ends, so that a client that has
/// stopped reading holds up nobody.
const HOLD_TICKS: u32 = 4;

/// What can end a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// This member's answers, or any `Change`.
    Answers(MemberId),
    /// A gate that opens, or a change in the cluster.
    Change,
}

/// A key that is being moved to another instance. Writes to it wait.
#[derive(Clone, Copy, Default)]
pub struct Move {
    /// The instance that has its copy, or is being sent one.
    pub copy: Option<MemberId>,
    /// Whether reads wait too.
    pub closed: bool,
}

/// Other sessions' writes to a member wait, until its earlier ones are answered.
struct Hold {
    session: SessionId,
    member: MemberId,
    age: u32,
}

#[derive(Default)]
pub struct Gates {
    pub queues: Queues,
    moves: Map<Fingerprint, Move>,
    holds: Vec<Hold>,
    waiting: Vec<(SessionId, Wait)>,
    is_waiting: Set<SessionId>,
    /// Whether all that wait should try again.
    opened: bool,
}

impl Gates {
    #[inline]
    pub fn are_all_open(&self) -> bool {
        self.moves.is_empty() && self.holds.is_empty()
    }

    pub fn has_moves(&self) -> bool {
        !self.moves.is_empty()
    }

    pub fn move_of(&self, key: Fingerprint) -> Option<Move> {
        self.moves.get(&key).copied()
    }

    pub fn set_move(&mut self, key: Fingerprint, state: Move) {
        let before = self.moves.insert(key, state);
        self.opened |= before.is_some_and(|before| before.closed);
    }

    /// A value has left `member` by itself. It may have been a move's copy.
    #[inline]
    pub fn lose_copy(&mut self, key: Fingerprint, member: MemberId) {
        if let Some(state) = self.moves.get_mut(&key) {
            state.copy.take_if(|copy| *copy == member);
        }
    }

    pub fn lose_copies(&mut self, member: MemberId) {
        for state in self.moves.values_mut() {
            state.copy.take_if(|copy| *copy == member);
        }
    }

    pub fn end_moves(&mut self) {
        self.moves.clear();
        self.opened = true;
    }

    /// Begins or renews a hold. It takes the place in line of the session's first.
    pub fn hold(&mut self, session: SessionId, member: MemberId) {
        let (mut place, mut is_new) = (self.holds.len(), true);
        for (index, hold) in self.holds.iter_mut().enumerate() {
            if hold.session == session {
                (hold.age, place, is_new) = (0, index, is_new && hold.member != member);
            }
        }
        if is_new {
            let age = 0;
            (self.holds).insert(
                place,
                Hold {
                    session,
                    member,
                    age,
                },
            );
        }
    }

    /// Whether a session that came earlier holds back this one's writes to `member`.
    pub fn is_held(&self, member: MemberId, session: SessionId) -> bool {
        let mut earlier = self.holds.iter().take_while(|hold| hold.session != session);
        earlier.any(|hold| hold.member == member)
    }

    pub fn release(&mut self, session: SessionId) {
        let released = self.holds.extract_if(.., |hold| hold.session == session);
        self.opened |= released.count() > 0;
    }

    pub fn tick(&mut self) {
        self.holds.retain_mut(|hold| {
            hold.age += 1;
            hold.age <= HOLD_TICKS
        });
        self.queues.tick();
        self.opened = true;
    }

    /// Something has changed that any of those who wait may have been waiting for.
    pub fn note_change(&mut self) {
        self.opened = true;
    }

    pub fn wait(&mut self, session: SessionId, wait: Wait) {
        if self.is_waiting.insert(session) {
            self.waiting.push((session, wait));
        } else if let Some(known) = self.waiting.iter_mut().find(|(id, _)| *id == session) {
            known.1 = wait;
        }
    }

    /// The session waits in a queue, and holds nobody back meanwhile. Ticks have it come back.
    pub fn queue_up(&mut self, session: SessionId) {
        self.release(session);
        self.wait(session, Wait::Change);
    }

    /// Hands over the sessions that should try again, now that a member has `answered`, if one has.
    #[inline]
    pub fn wake(&mut self, answered: Option<MemberId>, mut wake: impl FnMut(SessionId)) {
        self.queues.woken.drain(..).for_each(&mut wake);
        let opened = std::mem::take(&mut self.opened);
        if opened || answered.is_some() {
            let is_over = |wait: Wait| opened || Some(wait) == answered.map(Wait::Answers);
            for (session, _) in self.waiting.extract_if(.., |(_, wait)| is_over(*wait)) {
                self.is_waiting.remove(&session);
                wake(session);
            }
        }
    }
}
