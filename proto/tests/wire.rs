//! What is packed for the link unpacks the same, and garbage is an error.

use bytes::Bytes;
use proptest::{prelude::*, test_runner::RngSeed};
use redistinto_proto::{Code, wire::*};

#[test]
fn every_action_round_trips() {
    use Action::*;
    let options = SetOptions {
        condition: Condition::IfPresent,
        expiry: Expiry::At(u64::MAX),
        pin: true,
        return_old: false,
    };
    let only = ExpireIf {
        set: true,
        sooner: true,
        ..ExpireIf::default()
    };
    let scan = |pattern| Scan {
        cursor: 1 << 43,
        count: 10,
        pattern,
    };
    #[rustfmt::skip]
    let ops = [
        Get, Peek, Exists, Touch, Length, Range(i64::MIN, -1), Deadline, Set(b"v", options),
        Set(b"", SetOptions { condition: Condition::IfRoom, ..SetOptions::default() }),
        Set(b"", SetOptions::default()), Delete, Take, GetAndExpire(Expiry::Keep), Append(b"\0"),
        SetRange(300, b"x"), Increment(i64::MAX), IncrementFloat(b"1.5"), Expire(9, only), Persist,
        Store, Stamp, scan(None), scan(Some(b"")), Count, Flush, Dump, Map(b"m"), Settle,
        SetAside(b"why"), Require,
    ].map(|action| Op::new(b"key", action));
    let mut batch = Vec::new();
    ops.iter().for_each(|op| op.pack(&mut batch));
    assert_eq!(
        Ops::new(&batch).collect::<Result<Vec<_>, _>>().unwrap(),
        ops
    );
}

#[test]
fn every_record_round_trips() {
    let value = Value {
        data: "v".into(),
        deadline: Some(5),
        pinned: true,
    };
    let page = Page {
        keys: vec!["a".into(), "".into()],
        sizes: vec![0, 300],
        cursor: 3,
    };
    let wrote = Effect {
        changed: true,
        size: Some(0),
    };
    let records = [
        Record::Answer(Answer::Missing, Effect::default()),
        Record::Answer(Answer::Number(-2), wrote),
        Record::Answer(Answer::Value(value), wrote),
        Record::Answer(Answer::Keys(page.into()), Effect::default()),
        Record::Deferred,
        Record::Late(7, Code::DiskError.error("full").into()),
        Record::Replaced(b"a"),
        Record::Expired(b""),
    ];
    let mut batch = Vec::new();
    records.iter().for_each(|record| record.pack(&mut batch));
    let batch = Bytes::from(batch);
    assert_eq!(
        Records::new(&batch).collect::<Result<Vec<_>, _>>().unwrap(),
        records
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn nothing_follows_a_malformed_item(garbage in prop::collection::vec(0..40u8, 0..64)) {
        let garbage = Bytes::from(garbage);
        prop_assert!(Ops::new(&garbage).skip_while(Result::is_ok).count() <= 1);
        prop_assert!(Records::new(&garbage).skip_while(Result::is_ok).count() <= 1);
    }
}

#[test]
fn instructions_read_back_in_order() {
    use redistinto_proto::wire::{Instruction, Instructions, Time};
    let instructions = [
        Instruction::Time(Time {
            millis: 1_800_000_000_000,
            version: u64::MAX,
        }),
        Instruction::Op(Op::new(b"k", Action::Increment(-3))),
        Instruction::Unlink(b"k"),
        Instruction::Publish,
    ];
    let mut batch = Vec::new();
    instructions.iter().for_each(|one| one.pack(&mut batch));
    let read: Result<Vec<_>, _> = Instructions::new(&batch).collect();
    assert_eq!(read.unwrap(), instructions);
    assert!(Instructions::new(&batch[..5]).next().unwrap().is_err());
}
