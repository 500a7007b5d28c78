//! `redistinto_proto::wire`.

use std::fmt::Debug;

use bytes::Bytes;
use redistinto_proto::{
    Error, wire::Action, wire::Answer, wire::Condition, wire::Effect, wire::ExpireIf, wire::Expiry,
    wire::Op, wire::Ops, wire::Page, wire::Record, wire::Records, wire::SetOptions, wire::UNDUMPED,
    wire::Value, wire::put_value,
};

use crate::signatures::{is, some};

fn action() {
    implements!(Action<'static>: Send + Sync + Copy + Debug + Eq);
    match some::<Action<'static>>() {
        Action::Get => {}
        Action::Peek => {}
        Action::Exists => {}
        Action::Touch => {}
        Action::Length => {}
        Action::Range(a, b) => is::<(i64, i64)>((a, b)),
        Action::Deadline => {}
        Action::Set(a, b) => is::<(&'static [u8], SetOptions)>((a, b)),
        Action::Delete => {}
        Action::Take => {}
        Action::GetAndExpire(a) => is::<Expiry>(a),
        Action::Append(a) => is::<&'static [u8]>(a),
        Action::SetRange(a, b) => is::<(u64, &'static [u8])>((a, b)),
        Action::Increment(a) => is::<i64>(a),
        Action::IncrementFloat(a) => is::<&'static [u8]>(a),
        Action::Expire(a, b) => is::<(u64, ExpireIf)>((a, b)),
        Action::Persist => {}
        Action::Store => {}
        Action::Stamp => {}
        Action::Scan {
            cursor,
            count,
            pattern,
        } => is::<(u64, u64, Option<&'static [u8]>)>((cursor, count, pattern)),
        Action::Count => {}
        Action::Flush => {}
        Action::Dump => {}
        Action::Map(a) => is::<&'static [u8]>(a),
        Action::Settle => {}
        Action::SetAside(a) => is::<&'static [u8]>(a),
        Action::Require => {}
    }
    let _: fn(&Action<'static>) -> bool = Action::writes;
}

fn condition() {
    implements!(Condition: Send + Sync + Copy + Debug + Default + Eq);
    match some::<Condition>() {
        Condition::Always => {}
        Condition::IfMissing => {}
        Condition::IfPresent => {}
        Condition::IfRoom => {}
    }
}

fn expire_if() {
    implements!(ExpireIf: Send + Sync + Copy + Debug + Default + Eq);
    let _ = ExpireIf {
        unset: some::<bool>(),
        set: some::<bool>(),
        later: some::<bool>(),
        sooner: some::<bool>(),
    };
}

fn expiry() {
    implements!(Expiry: Send + Sync + Copy + Debug + Default + Eq);
    match some::<Expiry>() {
        Expiry::Never => {}
        Expiry::Keep => {}
        Expiry::At(a) => is::<u64>(a),
    }
}

fn op() {
    implements!(Op<'static>: Send + Sync + Copy + Debug + Eq);
    let _ = Op {
        key: some::<&'static [u8]>(),
        action: some::<Action<'static>>(),
    };
}

fn op_new<'a>(key: &'a [u8], action: Action<'a>) -> Op<'a> {
    Op::new(key, action)
}

fn op_pack<'a>(this: &Op<'a>, out: &mut Vec<u8>) {
    Op::pack(this, out)
}

fn ops() {
    implements!(Ops<'static>: Send + Sync + Clone + Debug + Iterator<Item = Result<Op<'static>, Error>>);
}

fn ops_new<'a>(batch: &'a [u8]) -> Ops<'a> {
    Ops::new(batch)
}

fn ops_rest<'a>(this: &Ops<'a>) -> &'a [u8] {
    Ops::rest(this)
}

fn set_options() {
    implements!(SetOptions: Send + Sync + Copy + Debug + Default + Eq);
    let _ = SetOptions {
        condition: some::<Condition>(),
        expiry: some::<Expiry>(),
        pin: some::<bool>(),
        return_old: some::<bool>(),
    };
}

const _: i64 = UNDUMPED;

fn answer() {
    implements!(Answer: Send + Sync + Clone + Debug + Eq + From<Error>);
    match some::<Answer>() {
        Answer::Missing => {}
        Answer::Number(a) => is::<i64>(a),
        Answer::Value(a) => is::<Value>(a),
        Answer::Keys(a) => is::<Box<Page>>(a),
        Answer::Failed(a) => is::<Box<Error>>(a),
    }
    let _: fn(&Answer, &mut Vec<u8>, Effect) = Answer::pack;
    let _: fn(Answer) -> Result<Answer, Error> = Answer::into_result;
}

fn effect() {
    implements!(Effect: Send + Sync + Copy + Debug + Default + Eq);
    let _ = Effect {
        changed: some::<bool>(),
        size: some::<Option<u64>>(),
    };
}

fn page() {
    implements!(Page: Send + Sync + Clone + Debug + Default + Eq);
    let _ = Page {
        keys: some::<Vec<Bytes>>(),
        sizes: some::<Vec<u64>>(),
        cursor: some::<u64>(),
    };
}

fn record() {
    implements!(Record<'static>: Send + Sync + Clone + Debug + Eq);
    match some::<Record<'static>>() {
        Record::Answer(a, b) => is::<(Answer, Effect)>((a, b)),
        Record::Deferred => {}
        Record::Late(a, b) => is::<(u64, Answer)>((a, b)),
        Record::Replaced(a) => is::<&'static [u8]>(a),
        Record::Expired(a) => is::<&'static [u8]>(a),
    }
}

fn record_pack<'a>(this: &Record<'a>, out: &mut Vec<u8>) {
    Record::pack(this, out)
}

fn records() {
    implements!(Records<'static>: Send + Sync + Clone + Debug + Iterator<Item = Result<Record<'static>, Error>>);
}

fn records_new<'a>(batch: &'a Bytes) -> Records<'a> {
    Records::new(batch)
}

fn value() {
    implements!(Value: Send + Sync + Clone + Debug + Default + Eq);
    let _ = Value {
        data: some::<Bytes>(),
        deadline: some::<Option<u64>>(),
        pinned: some::<bool>(),
    };
}

const _: fn(&mut Vec<u8>, &[u8], Option<u64>, bool, Effect) = put_value;
