//! What the released API does, where a program can see that at little cost.

use std::time::Duration;

use redistinto_client::{Client, SetOptions, Target};
use redistinto_coordinator::{Distribution, OnDeadlock, Server};
use redistinto_instance::DumpMode;
use redistinto_proto::{
    Code, Error, key, v1,
    wire::{Action, Answer, Effect, Op, Ops, Record, Records},
};
use redistinto_store::{Geometry, Policy, Replace, Replacement, Store, Timestamp, Value, glob};
use tokio_util::sync::CancellationToken;

#[test]
fn defaults_and_the_names_of_choices_stay() {
    let config = redistinto_coordinator::Config::default();
    assert_eq!(config.check(), Ok(()));
    assert_eq!(config.listen.to_string(), "127.0.0.1:7380");
    assert_eq!((config.entries, config.entry_size), (1 << 20, 128));
    assert_eq!(config.max_key_length, 40);
    assert_eq!(config.distribution, Distribution::El);
    assert_eq!(config.on_deadlock, OnDeadlock::Abort);
    assert_eq!(config.scheduler.to_string(), "concurrent");

    let policy = Policy::default();
    assert_eq!(policy.replacement, Replacement::Circular);
    assert_eq!(policy.replace, Replace::Atomic);
    assert_eq!("lru".parse().ok(), Some(Replacement::Lru));
    assert_eq!("pause".parse().ok(), Some(DumpMode::Pause));
    assert_eq!("lsu".parse().ok(), Some(Distribution::Lsu));
}

#[test]
fn errors_keep_their_codes_through_grpc() {
    let error = key::check(&[b'k'; 41], key::DEFAULT_MAX_LENGTH).unwrap_err();
    assert_eq!(error.code, Code::KeyTooLong);
    assert_eq!(Error::from(tonic::Status::from(error.clone())), error);
    assert_eq!(v1::Error::from(error).code, "key_too_long");
    assert_eq!(Code::from_name("outcome_unknown"), Code::OutcomeUnknown);
    assert_eq!(Code::Busy.error("full").to_string(), "busy: full");
}

#[test]
fn operations_and_records_unpack_as_they_were_packed() {
    let (op, mut packed) = (Op::new(b"key", Action::Increment(-3)), Vec::new());
    op.pack(&mut packed);
    assert_eq!(Vec::from_iter(Ops::new(&packed)), [Ok(op)]);

    let record = Record::Answer(Answer::Number(7), Effect::default());
    packed.clear();
    record.pack(&mut packed);
    assert_eq!(Vec::from_iter(Records::new(&packed.into())), [Ok(record)]);
}

#[test]
fn a_store_holds_a_value_until_its_deadline() {
    let geometry = Geometry {
        entries: 8,
        entry_size: 10,
        max_key_length: 40,
    };
    let mut store = Store::new(geometry, Policy::default(), 7).unwrap();
    let key = store.key(b"greeting");
    let value = Value {
        bytes: b"good morning",
        deadline: Some(Timestamp(10)),
        pinned: true,
    };
    store.write(key, value, Timestamp(0)).unwrap();

    let slot = store.find(key, Timestamp(9)).unwrap();
    assert_eq!(store.value(slot), value);
    assert_eq!(store.span(slot).entries, 2);
    assert_eq!(store.find(key, Timestamp(10)), None);
    assert!(glob::matches(b"gr*t?ng", b"greeting"));
}

#[tokio::test]
async fn a_program_runs_a_whole_cluster_and_uses_it() {
    let (folder, shutdown) = (tempfile::tempdir().unwrap(), CancellationToken::new());
    let coordinator = redistinto_coordinator::Config {
        listen: ([127, 0, 0, 1], 0).into(),
        data_dir: folder.path().join("data"),
        entries: 64,
        ..Default::default()
    };
    let server = Server::bind(coordinator).await.unwrap();
    let address = server.addresses().grpc.to_string();
    let instance = redistinto_instance::Config {
        name: "a".into(),
        mount: folder.path().join("a"),
        coordinator: Target::new(&address),
        replacement: Replacement::Lru,
        replace: Replace::Atomic,
        headroom: None,
        dump_interval: None,
        dump_mode: None,
        shared_memory: None,
        shared_memory_group: None,
    };
    let server = tokio::spawn(server.serve(shutdown.clone()));
    let instance = tokio::spawn(redistinto_instance::run(instance, shutdown.clone()));

    let first_write = async {
        loop {
            if let Ok(client) = Client::connect(&address).await
                && client.set("count", "41").await.is_ok()
            {
                return client;
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let client = tokio::time::timeout(Duration::from_secs(90), first_write);
    let client = client.await.expect("the cluster serves");
    assert_eq!(client.increment("count", 1).await, Ok(42));
    let if_missing = SetOptions::new().if_missing();
    assert_eq!(client.set_with("count", "0", if_missing).await, Ok(false));
    assert_eq!(client.get("count").await, Ok(Some("42".into())));

    shutdown.cancel();
    assert_eq!(instance.await.unwrap(), Ok(()));
    assert_eq!(server.await.unwrap(), Ok(()));
    assert_eq!(std::fs::read(folder.path().join("a/count")).unwrap(), b"42");
}
