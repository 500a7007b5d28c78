//! One pass over a member's keys, in which they move to the others a slice at a time.

use bytes::Bytes;
use redistinto_proto::{
    Code, Error,
    wire::{Action, Answer, Op},
};

use super::slice::Slice;
use crate::{
    engine::{
        links::Step,
        membership::{Giving, State},
        router::Router,
    },
    model::{Attachment, MemberId},
};

const PAGE: u64 = 256;

enum Phase {
    Scanning,
    Moving(Slice),
    /// Clients have their turn, while the source removes the outdated files that a slice would
    /// otherwise wait for with its gates closed.
    Yielding,
}

pub struct Outflow {
    pub source: MemberId,
    pub moved: u64,
    phase: Phase,
    /// The keys of the last page that are still to move, and where the scan goes on.
    page: Vec<Bytes>,
    cursor: u64,
    /// The primary that the scan began at. Its cursor means nothing to another.
    scanned: Option<Attachment>,
}

impl Outflow {
    /// The source is up.
    pub fn begin(router: &mut Router, source: MemberId, giving: Giving) -> Result<Self, Error> {
        // A moved value gets a new version, and would beat a later copy that nobody knows of yet.
        if let Some((_, unseen)) = router
            .membership
            .iter()
            .find(|it| it.1.state() == State::Unseen)
        {
            return Err(unseen.inaccessible());
        }
        router.membership.set_giving(source, giving);
        let mut outflow = Self {
            source,
            moved: 0,
            phase: Phase::Scanning,
            page: Vec::new(),
            cursor: 0,
            scanned: None,
        };
        outflow.scan(router).map(|()| outflow)
    }

    pub fn end(&self, router: &mut Router) {
        if router.membership.get(self.source).is_some() {
            router.membership.set_giving(self.source, Giving::None);
        }
    }

    /// Tells whether it waits for [`Self::go_on`].
    pub fn answered(
        &mut self,
        router: &mut Router,
        step: Step,
        answer: Answer,
    ) -> Result<bool, Error> {
        match &mut self.phase {
            Phase::Scanning => {
                let Answer::Keys(page) = answer.into_result()? else {
                    return Err(Code::Internal.error("the instance did not list its keys"));
                };
                (self.page, self.cursor) = (page.keys, page.cursor);
            }
            Phase::Moving(slice) => match slice.answered(router, step, answer) {
                Some(moved) => self.moved += moved?,
                None => return Ok(false),
            },
            Phase::Yielding => {
                answer.into_result()?;
                return self.check_source(router).map(|()| true);
            }
        }
        self.ask(router, Action::Settle, Phase::Yielding)
            .map(|()| false)
    }

    /// Moves the next slice, of so many keys at `most`, or reads the next page. False at the end.
    pub fn go_on(&mut self, router: &mut Router, most: u64) -> Result<bool, Error> {
        match Slice::begin(router, self.source, &mut self.page, most as usize) {
            Some(slice) => self.phase = Phase::Moving(slice),
            None if self.cursor != 0 || self.scanned != router.links.attachment(self.source) => {
                self.scan(router)?
            }
            None => return Ok(false),
        }
        Ok(true)
    }

    /// Reads the next page, or after the last the first.
    pub fn scan(&mut self, router: &mut Router) -> Result<(), Error> {
        let primary = router.links.attachment(self.source);
        if std::mem::replace(&mut self.scanned, primary) != primary {
            self.cursor = 0;
        }
        let (cursor, count, pattern) = (self.cursor, PAGE, None);
        let scan = Action::Scan {
            cursor,
            count,
            pattern,
        };
        self.ask(router, scan, Phase::Scanning)
    }

    fn ask(&mut self, router: &mut Router, action: Action, phase: Phase) -> Result<(), Error> {
        self.check_source(router)?;
        router.send_step(self.source, Op::new(b"", action), Step::Drain);
        self.phase = phase;
        Ok(())
    }

    fn check_source(&self, router: &Router) -> Result<(), Error> {
        match router.membership.get(self.source) {
            Some(member) if member.is_up() && member.giving() != Giving::None => Ok(()),
            Some(member) => Err(member.inaccessible()),
            None => Err(Code::NoSuchInstance.error("the instance was forgotten meanwhile")),
        }
    }
}
