//! Orders of events that the simulation meets too seldom to guard, with the instance played by hand.

use std::sync::Arc;

use redistinto_proto::{
    link::v2::{Answers, Hello, Loaded, from_instance::Kind},
    wire::{Action, Answer, Effect, Page, Record, SetOptions},
};

use super::events::{Departure, Engine};
use crate::model::{Attachment, Saved};

const KEY: &[u8] = b"k";

fn tell(engine: &mut Engine, link: Attachment, message: Kind) {
    engine.receive(link, message);
    while engine.next_change().is_some() {
        engine.note_saving(Ok(()));
    }
}

fn answer(engine: &mut Engine, link: Attachment, records: &[Record]) {
    let mut packed = Vec::new();
    records.iter().for_each(|record| record.pack(&mut packed));
    let answers = Answers {
        records: packed.into(),
        ..Answers::default()
    };
    tell(engine, link, Kind::Answers(answers));
}

/// The instance comes with a value for [`KEY`].
fn join(engine: &mut Engine) -> Attachment {
    let hello = Hello {
        name: "a".into(),
        ..Hello::default()
    };
    let link = engine.attach(&hello, None).unwrap().attachment;
    tell(engine, link, Kind::Loaded(Loaded::default()));
    let listing = Answer::Keys(Box::new(Page {
        keys: vec![KEY.into()],
        sizes: vec![1],
        cursor: 0,
    }));
    answer(engine, link, &[Record::Answer(listing, Effect::default())]);
    link
}

/// Whether the key is served once an instance is back that lost its value while it was stopping.
fn outlasts_a_stop(loss: Record, is_rewritten: bool) -> bool {
    let mut engine = Engine::new(Arc::default(), Saved::default());
    let (link, mut records) = (join(&mut engine), vec![loss]);
    assert!(engine.router.is_reachable(KEY));
    if is_rewritten {
        let (router, set) = (&mut engine.router, Action::Set(b"v", SetOptions::default()));
        let (session, set) = (
            router.open_session(),
            router.fingerprinter.command(KEY, set),
        );
        router.submit_each(session, &[set], [1]);
        let (changed, size) = (true, Some(1));
        records.push(Record::Answer(Answer::Number(1), Effect { changed, size }));
    }
    tell(&mut engine, link, Kind::Stopping(true));
    records.push(Record::Answer(Answer::Number(0), Effect::default()));
    answer(&mut engine, link, &records);
    engine.detach(link, Departure::Left);
    join(&mut engine);
    engine.router.is_reachable(KEY)
}

#[test]
fn a_value_that_is_lost_during_a_stop_stays_gone() {
    assert!(!outlasts_a_stop(Record::Expired(KEY), false));
    assert!(!outlasts_a_stop(Record::Replaced(KEY), false));
}

#[test]
fn a_write_that_crosses_the_loss_of_its_key_during_a_stop_is_kept() {
    assert!(outlasts_a_stop(Record::Expired(KEY), true));
    assert!(outlasts_a_stop(Record::Replaced(KEY), true));
}
