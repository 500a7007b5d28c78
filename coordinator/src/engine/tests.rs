//! Orders of events that the simulation meets too seldom to guard, with the instance played by hand.

use std::sync::Arc;

use redistinto_proto::{
    link::v2::{Answers, Hello, Loaded, from_instance::Kind},
    wire::{Action, Answer, Effect, Page, Record, SetOptions},
};

use super::{Committed, Departure, Engine, Writes};
use crate::model::{Attachment, MemberId, Saved};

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

fn load(engine: &mut Engine, name: char) -> Attachment {
    let hello = Hello {
        name: name.into(),
        mount: name.into(),
        ..Hello::default()
    };
    let link = engine.attach(&hello, None).unwrap().attachment;
    tell(engine, link, Kind::Loaded(Loaded::default()));
    link
}

fn say(engine: &mut Engine, link: Attachment, what: Answer) {
    answer(engine, link, &[Record::Answer(what, Effect::default())]);
}

fn listing(key: &'static [u8]) -> Answer {
    Answer::Keys(Box::new(Page {
        keys: vec![key.into()],
        sizes: vec![1],
        cursor: 0,
    }))
}

/// The instance comes with a value for `key`.
fn join(engine: &mut Engine, name: char, key: &'static [u8]) -> Attachment {
    let link = load(engine, name);
    say(engine, link, listing(key));
    link
}

/// Whether the key is served once an instance is back that lost its value while it was stopping.
fn outlasts_a_stop(loss: Record, is_rewritten: bool) -> bool {
    let mut engine = Engine::new(Arc::default(), Saved::default());
    let (link, mut records) = (join(&mut engine, 'a', KEY), vec![loss]);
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
    join(&mut engine, 'a', KEY);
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

/// Instance `a` is lost while it renames a value in place to [`KEY`], of which `b` has an old value.
/// Gives which has the key once `a` is back, with any copy that is so much `older` than the rename.
fn holder_after_a_lost_rename(older: Option<i64>) -> String {
    let mut engine = Engine::new(Arc::default(), Saved::default());
    let (a, b) = (join(&mut engine, 'a', b"from"), join(&mut engine, 'b', KEY));
    let (router, set) = (&mut engine.router, Action::Set(b"v", SetOptions::default()));
    let mut put = router.fingerprinter.command(KEY, set);
    put.renames = true;
    let writes = Writes {
        commands: &[put, router.fingerprinter.command(b"from", Action::Delete)],
        is_copied: true,
        is_last: true,
    };
    let session = router.open_session();
    assert!(router.commit(session, &writes) == Committed::Submitted);
    let version = router.links.time_at(MemberId(0)).version as i64;
    engine.detach(a, Departure::Lost("cut".into()));
    assert!(!engine.router.is_reachable(KEY));

    let a = load(&mut engine, 'a');
    let (stamp, listed) = match older {
        Some(by) => (Answer::Number(version - by), KEY),
        None => (Answer::Missing, &b"from"[..]),
    };
    say(&mut engine, b, Answer::Number(version + 9));
    say(&mut engine, a, stamp);
    say(&mut engine, a, listing(listed));
    assert!(engine.router.is_reachable(KEY));
    engine.router.whereabouts(KEY).instance.unwrap()
}

#[test]
fn a_rename_whose_answer_is_lost_keeps_its_value_if_it_ran() {
    assert_eq!(holder_after_a_lost_rename(Some(0)), "a");
    assert_eq!(holder_after_a_lost_rename(None), "b");
}

#[test]
fn a_deleted_value_that_a_crash_brings_back_does_not_pass_for_a_renamed_one() {
    assert_eq!(holder_after_a_lost_rename(Some(1)), "b");
}
