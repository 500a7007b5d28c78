//! The tasks that wait for the engine, by what each waits for.

use std::task::Waker;

use tokio_util::sync::CancellationToken;

use crate::{
    engine::Wake,
    model::{Attachment, Map, ScriptId, SessionId},
};

/// The waker that was last left here.
#[derive(Default)]
pub struct Slot(Option<Waker>);

impl Slot {
    #[inline]
    pub fn set(&mut self, waker: &Waker) {
        match &mut self.0 {
            Some(known) => known.clone_from(waker),
            none => *none = Some(waker.clone()),
        }
    }

    #[inline]
    fn wake(&self) {
        self.0.iter().for_each(Waker::wake_by_ref);
    }
}

#[derive(Default)]
pub struct Wakers {
    sessions: Vec<Slot>,
    pub scripts: Map<ScriptId, Slot>,
    /// Each with a token that is cancelled when the attachment ends.
    pub links: Map<Attachment, (Slot, CancellationToken)>,
    pub dispatcher: Slot,
    pub needs_dispatch: bool,
    pub saver: Slot,
}

impl Wakers {
    #[inline]
    pub fn session(&mut self, id: SessionId) -> &mut Slot {
        let index = id.index as usize;
        if index >= self.sessions.len() {
            self.sessions.resize_with(index + 1, Slot::default);
        }
        &mut self.sessions[index]
    }

    #[inline]
    pub fn wake(&mut self, wake: Wake) {
        match wake {
            Wake::Session(id) => self.session(id).wake(),
            Wake::Script(id) => self.scripts.get(&id).into_iter().for_each(Slot::wake),
            Wake::Link(id) => (self.links.get(&id).into_iter()).for_each(|(slot, _)| slot.wake()),
            Wake::Detached(id) => {
                if let Some((slot, ended)) = self.links.remove(&id) {
                    ended.cancel();
                    slot.wake();
                }
            }
            Wake::Dispatch => {
                self.needs_dispatch = true;
                self.dispatcher.wake();
            }
            Wake::Save => self.saver.wake(),
        }
    }
}
