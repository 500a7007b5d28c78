//! The value operations, as tables of request and answer. Redis 7 gives the same answers.

use prost::Message;
use redistinto_proto::{
    v1::{InstanceMap, MapRequest},
    wire::{Action, Action::*, Answer, Condition, Effect, ExpireIf, Expiry, SetOptions},
};

use crate::coordinator::{Event, Rig, set};

const FAR: u64 = 4_000_000_000_000;

/// An answer as text, then `!` if the key changed and `=size` if a write left it a value.
fn describe(answer: Answer, effect: Effect) -> String {
    let answer = match answer {
        Answer::Missing => "nil".into(),
        Answer::Number(number) => number.to_string(),
        Answer::Value(value) => format!("'{}'", value.data.escape_ascii()),
        Answer::Keys(page) => format!("{:?} {:?} then {}", page.keys, page.sizes, page.cursor),
        Answer::Failed(error) => error.code.to_string(),
    };
    let size = effect
        .size
        .map(|size| format!("={size}"))
        .unwrap_or_default();
    format!("{answer}{}{size}", if effect.changed { "!" } else { "" })
}

async fn check(table: &[(Action<'_>, &str)]) {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(16).await;
    link.submit(
        &table
            .iter()
            .map(|&(action, _)| ("k", action))
            .collect::<Vec<_>>(),
    )
    .await;
    for (action, expected) in table {
        let Event::Answer(answer, effect) = link.event().await else {
            panic!("no answer to {action:?}")
        };
        assert_eq!(describe(answer, effect), *expected, "{action:?}");
    }
}

fn set_with(value: &str, condition: Condition, expiry: Expiry, return_old: bool) -> Action<'_> {
    Set(
        value.as_bytes(),
        SetOptions {
            condition,
            expiry,
            return_old,
            pin: false,
        },
    )
}

#[tokio::test]
async fn conditions_and_old_values() {
    check(&[
        (
            set_with("a", Condition::IfPresent, Expiry::Never, false),
            "0",
        ),
        (
            set_with("a", Condition::IfMissing, Expiry::At(FAR), true),
            "nil!=1",
        ),
        (
            set_with("bb", Condition::IfMissing, Expiry::Never, true),
            "'a'=1",
        ),
        (
            set_with("bb", Condition::IfPresent, Expiry::Keep, true),
            "'a'!=2",
        ),
        (Deadline, "4000000000000"),
        (set(&"x".repeat(65)), "no_space=2"),
        (set_with("c", Condition::Always, Expiry::At(1), false), "1!"),
        (Deadline, "-2"),
        (set(""), "1!=0"),
        (Take, "''!"),
        (Delete, "0"),
    ])
    .await;
}

#[tokio::test]
async fn parts_of_values() {
    check(&[
        (Range(0, -1), "''"),
        (SetRange(5, b""), "0"),
        (SetRange(2, b"ab"), "4!=4"),
        (Append(b"c"), "5!=5"),
        (SetRange(6, b"d"), "7!=7"),
        (Get, r"'\x00\x00abc\x00d'"),
        (Range(2, 4), "'abc'"),
        (Range(-1, i64::MAX), "'d'"),
        (Range(-100, -200), "''"),
        (Range(i64::MIN, -100), r"'\x00'"),
        (Range(9, 12), "''"),
        (SetRange(u64::MAX, b"x"), "value_too_large=7"),
        (Length, "7"),
    ])
    .await;
}

#[tokio::test]
async fn deadlines() {
    let only = |unset, set, later, sooner| ExpireIf {
        unset,
        set,
        later,
        sooner,
    };
    check(&[
        (Expire(FAR, ExpireIf::default()), "0"),
        (set("v"), "1!=1"),
        (Expire(FAR, only(false, false, true, false)), "0=1"),
        (Expire(FAR, only(false, true, false, true)), "0=1"),
        (Expire(FAR, only(false, false, false, true)), "1!=1"),
        (Expire(FAR + 1, only(true, false, false, false)), "0=1"),
        (Expire(FAR, only(false, false, true, false)), "0=1"),
        (Append(b"alue!"), "6!=6"),
        (Deadline, "4000000000000"),
        (GetAndExpire(Expiry::Never), "'value!'!=6"),
        (Persist, "0=6"),
        (GetAndExpire(Expiry::At(1)), "'value!'!"),
        (Exists, "0"),
    ])
    .await;
}

#[tokio::test]
async fn integers() {
    let mut table = vec![
        (Increment(i64::MAX), "9223372036854775807!=19"),
        (Increment(1), "invalid_value=19"),
    ];
    for bad in ["+1", "01", "-0", " 1", "1 ", "1."] {
        table.extend([(set(bad), "1!=2"), (Increment(1), "invalid_value=2")]);
    }
    table.extend([(set("-1"), "1!=2"), (Increment(1), "0!=1")]);
    check(&table).await;
}

#[tokio::test]
async fn floats() {
    let mut table = vec![
        (IncrementFloat(b"10.5"), "'10.5'!=4"),
        (IncrementFloat(b".1"), "'10.6'!=4"),
        (IncrementFloat(b"5.0E3"), "'5010.60000000000000009'!=22"),
        (set("0x1p-18"), "1!=7"),
        (IncrementFloat(b"0"), "'0.00000381469726562'!=19"),
        (set("-1e-30"), "1!=6"),
        (IncrementFloat(b"-0e99999999999"), "'0'!=1"),
    ];
    for bad in [
        "", " 1", "1 ", "nan", "inf", "1e", ".", "0x", "1e5000", "1e-5000", "--1",
    ] {
        table.push((IncrementFloat(bad.as_bytes()), "invalid_value=1"));
    }
    table.push((
        IncrementFloat(b"+1e30"),
        "'1000000000000000000024696061952'!=31",
    ));
    check(&table).await;
}

#[tokio::test]
async fn scans_counts_and_maps() {
    let mut rig = Rig::start(|_| {}).await;
    let mut link = rig.attach(10).await;
    for (key, value) in [
        ("a1", "three cells"),
        ("b", "x"),
        ("a2", "x"),
        ("c", "two cell"),
    ] {
        link.set(key, value).await;
    }
    link.ask("b", Delete).await;
    let scan = |cursor| Scan {
        cursor,
        count: 2,
        pattern: Some(b"a*"),
    };
    for (action, expected) in [
        (scan(0), r#"[b"a1", b"a2"] [11, 1] then 4"#),
        (scan(4), "[] [] then 0"),
        (Count, "3"),
    ] {
        assert_eq!(
            describe(link.ask("", action).await, Effect::default()),
            expected
        );
    }

    let request = MapRequest {
        limit: Some(2),
        from_entry: 1,
        slices: 3,
        preview: 5,
        ..MapRequest::default()
    };
    let Answer::Value(map) = link.ask("", Map(&request.encode_to_vec())).await else {
        panic!("no map")
    };
    let map = InstanceMap::decode(map.data).unwrap();
    let values: Vec<_> = map
        .values
        .iter()
        .map(|value| (value.first_entry, value.entries, &value.preview[..]))
        .collect();
    assert_eq!(values, [(0, 3, &b"three"[..]), (4, 1, b"x")]);
    assert_eq!(
        (map.slice_entries, map.slices, map.truncated),
        (3, vec![2, 3, 0], true)
    );

    link.ask("", Flush).await;
    assert_eq!((link.usage.keys, link.usage.free_entries), (0, 10));
}
