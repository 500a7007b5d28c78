//! Moves an instance's keys to the others while clients go on, and then retires it.
//!
//! Keys move a slice at a time. An interruption at any point leaves each whole in at least one
//! place, and running the drain again finishes it.

mod slice;

use std::collections::VecDeque;

use bytes::Bytes;
use redistinto_proto::{
    Code, Error,
    link::v2::to_instance::Kind,
    wire::{Action, Answer, Op},
};
use tracing::info;

use self::slice::Slice;
use crate::{
    engine::{
        links::Step,
        membership::{State, Subject},
        router::Router,
    },
    model::{MemberId, SessionId, Ticket, ticks},
};

const PAGE: u64 = 256;

/// The most drains that wait for their turn.
const MAX_WAITING: usize = 256;

enum Phase {
    Scanning,
    Moving(Slice),
    /// Clients have their turn, while the source removes the outdated files that a slice would
    /// otherwise wait for with its gates closed.
    Yielding,
    /// It has no key. A dump is answered after all that clients asked before it.
    Dumping,
    Stopping {
        ticks_left: u32,
    },
}

struct Drain {
    source: MemberId,
    operator: Ticket,
    phase: Phase,
    /// The keys of the last page that are still to move, and where the scan goes on.
    page: Vec<Bytes>,
    cursor: u64,
    moved: u64,
    /// Whether the source is known to have no file left.
    is_clean: bool,
}

/// One drain runs at a time.
#[derive(Default)]
pub struct Drains {
    running: Option<Drain>,
    waiting: VecDeque<(String, Ticket)>,
}

impl Drains {
    /// The answer is how many keys moved. The drain goes on if the session is closed.
    pub fn request(
        &mut self,
        router: &mut Router,
        session: SessionId,
        name: &str,
    ) -> Result<(), Error> {
        router.check_instance(name)?;
        if self.waiting.len() == MAX_WAITING {
            return Err(Code::Busy.error("too many drains wait for their turn; try again"));
        }
        let ticket = router.sessions.reserve(session, 1, 0);
        self.waiting.push_back((name.into(), ticket));
        Ok(())
    }

    #[inline]
    pub fn advance(&mut self, router: &mut Router) {
        while self.running.is_none()
            && router.is_serving()
            && let Some((name, operator)) = self.waiting.pop_front()
        {
            match Drain::begin(router, &name, operator) {
                Ok(drain) => self.running = Some(drain),
                // The drain that this one waited for has retired it.
                Err(error) if error.code == Code::NoSuchInstance => {
                    router.complete(operator, Answer::Number(0), Subject::Roster);
                }
                Err(error) => router.complete(operator, error.into(), Subject::Nothing),
            }
        }
    }

    pub fn answered(&mut self, router: &mut Router, step: Step, answer: Answer) {
        let Some(drain) = &mut self.running else {
            return;
        };
        if let Err(error) = drain.answered(router, step, answer) {
            if router.membership.get(drain.source).is_some() {
                router.membership.set_draining(drain.source, false);
            }
            router.complete(drain.operator, error.into(), Subject::Nothing);
            self.running = None;
        }
    }

    /// Gives the drained instance, if it has been told to stop and has taken too long.
    pub fn tick(&mut self) -> Option<MemberId> {
        let drain = self.running.as_mut()?;
        let Phase::Stopping { ticks_left } = &mut drain.phase else {
            return None;
        };
        *ticks_left = ticks_left.saturating_sub(1);
        (*ticks_left == 0).then_some(drain.source)
    }

    /// A member's link has ended, and all that it left unanswered has failed.
    pub fn departed(&mut self, router: &mut Router, member: MemberId) {
        let is_over =
            |d: &mut Drain| d.source == member && matches!(d.phase, Phase::Stopping { .. });
        if let Some(drain) = self.running.take_if(is_over) {
            router.retire(member, !drain.is_clean);
            router.complete(
                drain.operator,
                Answer::Number(drain.moved as i64),
                Subject::Roster,
            );
        }
    }
}

impl Drain {
    fn begin(router: &mut Router, name: &str, operator: Ticket) -> Result<Self, Error> {
        let (source, members) = (router.membership.named(name)?, &router.membership);
        if !members[source].is_up() {
            return Err(members[source].inaccessible());
        } else if members.iter().all(|(id, m)| id == source || !m.is_up()) {
            return Err(Code::NoInstances.error(format!(
                "no other instance is up to take the keys of {name}; start one first"
            )));
        }
        // A moved value gets a new version, and would beat a later copy that nobody knows of yet.
        if let Some((_, unseen)) = members.iter().find(|(_, m)| m.state() == State::Unseen) {
            return Err(unseen.inaccessible());
        }
        info!(instance = name, "draining");
        router.membership.set_draining(source, true);
        let mut drain = Self {
            source,
            operator,
            phase: Phase::Scanning,
            page: Vec::new(),
            cursor: 0,
            moved: 0,
            is_clean: false,
        };
        drain.scan(router).map(|()| drain)
    }

    fn answered(&mut self, router: &mut Router, step: Step, answer: Answer) -> Result<(), Error> {
        match &mut self.phase {
            Phase::Scanning => {
                let Answer::Keys(page) = answer.into_result()? else {
                    return Err(Code::Internal.error("the instance did not list its keys"));
                };
                (self.page, self.cursor) = (page.keys, page.cursor);
                self.ask(router, Action::Settle, Phase::Yielding)
            }
            Phase::Moving(slice) => {
                let Some(outcome) = slice.answered(router, step, answer) else {
                    return Ok(());
                };
                self.moved += outcome?;
                self.ask(router, Action::Settle, Phase::Yielding)
            }
            Phase::Yielding => answer.into_result().and_then(|_| self.go_on(router)),
            Phase::Dumping | Phase::Stopping { .. } => {
                self.is_clean = answer.into_result().is_ok();
                router.links.send_control(self.source, Kind::Stop(true));
                let ticks_left = ticks(router.config.failure_timeout);
                self.phase = Phase::Stopping { ticks_left };
                Ok(())
            }
        }
    }

    /// Moves the next slice, or reads the next page, or takes the empty instance out of service.
    fn go_on(&mut self, router: &mut Router) -> Result<(), Error> {
        let source = self.source;
        self.check_source(router)?;
        if let Some(slice) = Slice::begin(router, source, &mut self.page) {
            self.phase = Phase::Moving(slice);
            return Ok(());
        } else if self.cursor != 0 {
            return self.scan(router);
        }
        let member = &router.membership[source];
        if router.conflicts.copies_on(source) > 0 && !router.conflicts.is_asking() {
            return Err(Code::KeyInaccessible.error(format!(
                "{} has keys of which an instance that is down has a copy too; start that one, or \
                 give it up with `admin forget`, and drain again",
                member.name()
            )));
        }
        let may_have_keys = member.usage().keys > 0 && router.directory.keys_on(source) > 0;
        if may_have_keys
            || router.links.outstanding(source).writes > 0
            || router.conflicts.copies_on(source) > 0
        {
            return self.scan(router);
        }
        router.directory.clear(source);
        router.withdraw(source);
        router.send_step(source, Op::new(b"", Action::Dump), Step::Drain);
        self.phase = Phase::Dumping;
        Ok(())
    }

    fn scan(&mut self, router: &mut Router) -> Result<(), Error> {
        let (cursor, count, pattern) = (self.cursor, PAGE, None);
        self.ask(
            router,
            Action::Scan {
                cursor,
                count,
                pattern,
            },
            Phase::Scanning,
        )
    }

    fn ask(&mut self, router: &mut Router, action: Action, phase: Phase) -> Result<(), Error> {
        self.check_source(router)?;
        router.send_step(self.source, Op::new(b"", action), Step::Drain);
        self.phase = phase;
        Ok(())
    }

    fn check_source(&self, router: &Router) -> Result<(), Error> {
        match router.membership.get(self.source) {
            Some(member) if member.is_up() && member.is_draining() => Ok(()),
            Some(member) => Err(member.inaccessible()),
            None => Err(Code::NoSuchInstance.error("the instance was forgotten meanwhile")),
        }
    }
}
