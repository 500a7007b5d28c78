//! `redistinto_proto::v1`.

use std::{fmt::Debug, hash::Hash};

use bytes::Bytes;
use prost::UnknownEnumValue;
use redistinto_proto::{
    v1::ClusterMap, v1::CompactReport, v1::Compaction, v1::Cycle, v1::DeadlockList, v1::Delete,
    v1::Delivery, v1::DumpReport, v1::Dumped, v1::Empty, v1::Ended, v1::Error, v1::Executed,
    v1::Expire, v1::Get, v1::Grant, v1::Holder, v1::IdentifyRequest, v1::Identity, v1::Instance,
    v1::InstanceList, v1::InstanceMap, v1::InstanceName, v1::Key, v1::KeyStatus, v1::Keys,
    v1::LockRequest, v1::LockStatus, v1::MapRequest, v1::Open, v1::Operation, v1::Outcome,
    v1::Paused, v1::PlacedValue, v1::Request, v1::RequestBatch, v1::Response, v1::ResponseBatch,
    v1::Retired, v1::RunRequest, v1::RunResponse, v1::Scan, v1::ScriptEvent, v1::ScriptId,
    v1::ScriptInfo, v1::ScriptList, v1::Set, v1::Statement, v1::Store, v1::Usage, v1::Value,
    v1::Verb, v1::Waiting, v1::delivery, v1::operation, v1::outcome, v1::script_event, v1::set,
};
use serde::Serialize;

use crate::signatures::some;

fn identify_request() {
    implements!(IdentifyRequest: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = IdentifyRequest {};
}

fn identity() {
    implements!(Identity: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Identity {
        version: some::<String>(),
        epoch: some::<u64>(),
        failure_timeout_ms: some::<u64>(),
        max_key_length: some::<u32>(),
        max_value_size: some::<u64>(),
        max_request_size: some::<u64>(),
    };
}

fn error() {
    implements!(Error: From<redistinto_proto::Error> + Clone + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = Error {
        code: some::<String>(),
        message: some::<String>(),
    };
    implements!(redistinto_proto::Error: From<Error>);
}

fn holder() {
    implements!(Holder: Serialize + Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Holder {
        script_id: some::<Option<u64>>(),
        name: some::<String>(),
    };
    let _: fn(&Holder) -> u64 = Holder::script_id;
}

fn request() {
    implements!(Request: Clone + PartialEq + prost::Message + Default + Debug);
    let _ = Request {
        operations: some::<Vec<Operation>>(),
    };
}

fn response() {
    implements!(Response: Clone + PartialEq + prost::Message + Default + Debug);
    let _ = Response {
        outcomes: some::<Vec<Outcome>>(),
    };
}

fn request_batch() {
    implements!(RequestBatch: Clone + PartialEq + prost::Message + Default + Debug);
    let _ = RequestBatch {
        requests: some::<Vec<Request>>(),
    };
}

fn response_batch() {
    implements!(ResponseBatch: Clone + PartialEq + prost::Message + Default + Debug);
    let _ = ResponseBatch {
        deliveries: some::<Vec<Delivery>>(),
    };
}

fn delivery() {
    implements!(Delivery: Clone + PartialEq + prost::Message + Default + Debug);
    let _ = Delivery {
        kind: some::<Option<delivery::Kind>>(),
    };
}

fn operation() {
    implements!(Operation: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Operation {
        key: some::<Bytes>(),
        fencing_token: some::<u64>(),
        action: some::<Option<operation::Action>>(),
    };
}

fn get() {
    implements!(Get: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = Get {
        bypass_cache: some::<bool>(),
        track: some::<bool>(),
    };
}

fn set() {
    implements!(Set: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Set {
        value: some::<Bytes>(),
        condition: some::<i32>(),
        ttl_ms: some::<u64>(),
        keep_ttl: some::<bool>(),
        pin: some::<bool>(),
    };
    let _: fn(&Set) -> set::Condition = Set::condition;
    let _: fn(&mut Set, set::Condition) = Set::set_condition;
}

fn delete() {
    implements!(Delete: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = Delete {};
}

fn expire() {
    implements!(Expire: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = Expire {
        ttl_ms: some::<Option<u64>>(),
    };
    let _: fn(&Expire) -> u64 = Expire::ttl_ms;
}

fn store() {
    implements!(Store: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = Store {};
}

fn scan() {
    implements!(Scan: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = Scan {
        cursor: some::<u64>(),
        count: some::<u32>(),
    };
}

fn outcome() {
    implements!(Outcome: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Outcome {
        kind: some::<Option<outcome::Kind>>(),
    };
}

fn value() {
    implements!(Value: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Value {
        data: some::<Bytes>(),
        deadline_ms: some::<Option<u64>>(),
        pinned: some::<bool>(),
    };
    let _: fn(&Value) -> u64 = Value::deadline_ms;
}

fn keys() {
    implements!(Keys: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Keys {
        keys: some::<Vec<Bytes>>(),
        cursor: some::<u64>(),
    };
}

fn run_request() {
    implements!(RunRequest: Clone + PartialEq + prost::Message + Default + Debug);
    let _ = RunRequest {
        open: some::<Option<Open>>(),
        statements: some::<Vec<Statement>>(),
    };
}

fn open() {
    implements!(Open: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Open {
        name: some::<String>(),
        statements: some::<Option<u64>>(),
    };
    let _: fn(&Open) -> u64 = Open::statements;
}

fn statement() {
    implements!(Statement: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Statement {
        line: some::<u64>(),
        verb: some::<i32>(),
        key: some::<Bytes>(),
        value: some::<Bytes>(),
    };
    let _: fn(&Statement) -> Verb = Statement::verb;
    let _: fn(&mut Statement, Verb) = Statement::set_verb;
}

fn run_response() {
    implements!(RunResponse: Clone + PartialEq + prost::Message + Default + Debug);
    let _ = RunResponse {
        events: some::<Vec<ScriptEvent>>(),
    };
}

fn script_event() {
    implements!(ScriptEvent: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = ScriptEvent {
        kind: some::<Option<script_event::Kind>>(),
    };
}

fn waiting() {
    implements!(Waiting: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Waiting {
        line: some::<u64>(),
        key: some::<Bytes>(),
        holder: some::<Option<Holder>>(),
    };
}

fn executed() {
    implements!(Executed: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Executed {
        line: some::<u64>(),
        value: some::<Option<Bytes>>(),
        fencing_token: some::<u64>(),
        warning: some::<Option<Error>>(),
        error: some::<Option<Error>>(),
    };
    let _: fn(&Executed) -> &[u8] = Executed::value;
}

fn ended() {
    implements!(Ended: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Ended {
        error: some::<Option<Error>>(),
        line: some::<Option<u64>>(),
    };
    let _: fn(&Ended) -> u64 = Ended::line;
}

fn lock_request() {
    implements!(LockRequest: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = LockRequest {
        key: some::<Bytes>(),
        timeout_ms: some::<Option<u64>>(),
        name: some::<String>(),
    };
    let _: fn(&LockRequest) -> u64 = LockRequest::timeout_ms;
}

fn grant() {
    implements!(Grant: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = Grant {
        fencing_token: some::<u64>(),
        script_id: some::<u64>(),
    };
}

fn verb() {
    implements!(Verb: Send + Sync + Copy + Debug + Eq + Hash + PartialOrd + Ord + Default + TryFrom<i32, Error = UnknownEnumValue>);
    match some::<Verb>() {
        Verb::Get => {}
        Verb::Set => {}
        Verb::Store => {}
    }
    let _: fn(i32) -> Option<Verb> = Verb::from_i32;
    let _: fn(&Verb) -> &'static str = Verb::as_str_name;
    let _: fn(&str) -> Option<Verb> = Verb::from_str_name;
    implements!(i32: From<Verb>);
}

const fn verb_is_valid(value: i32) -> bool {
    Verb::is_valid(value)
}

fn empty() {
    implements!(Empty: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = Empty {};
}

fn key() {
    implements!(Key: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Key {
        key: some::<Bytes>(),
    };
}

fn instance_name() {
    implements!(InstanceName: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = InstanceName {
        name: some::<String>(),
    };
}

fn script_id() {
    implements!(ScriptId: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = ScriptId { id: some::<u64>() };
}

fn compact_report() {
    implements!(CompactReport: Clone + PartialEq + prost::Message + Default + Debug + Serialize);
    let _ = CompactReport {
        instances: some::<Vec<Compaction>>(),
    };
}

fn compaction() {
    implements!(Compaction: Clone + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = Compaction {
        name: some::<String>(),
        moved_values: some::<u64>(),
        moved_entries: some::<u64>(),
        free_entries: some::<u64>(),
        micros: some::<u64>(),
    };
}

fn dump_report() {
    implements!(DumpReport: Clone + PartialEq + prost::Message + Default + Debug + Serialize);
    let _ = DumpReport {
        instances: some::<Vec<Dumped>>(),
        down: some::<Vec<String>>(),
    };
}

fn dumped() {
    implements!(Dumped: Clone + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = Dumped {
        name: some::<String>(),
        written: some::<u64>(),
        removed: some::<u64>(),
    };
}

fn map_request() {
    implements!(MapRequest: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = MapRequest {
        limit: some::<Option<u32>>(),
        instance: some::<String>(),
        from_entry: some::<u64>(),
        to_entry: some::<Option<u64>>(),
        slices: some::<u32>(),
        preview: some::<u32>(),
    };
    let _: fn(&MapRequest) -> u32 = MapRequest::limit;
    let _: fn(&MapRequest) -> u64 = MapRequest::to_entry;
}

fn cluster_map() {
    implements!(ClusterMap: Clone + PartialEq + prost::Message + Default + Debug + Serialize);
    let _ = ClusterMap {
        instances: some::<Vec<InstanceMap>>(),
    };
}

fn instance_map() {
    implements!(InstanceMap: Clone + PartialEq + prost::Message + Default + Debug + Serialize);
    let _ = InstanceMap {
        instance: some::<Option<Instance>>(),
        values: some::<Vec<PlacedValue>>(),
        slice_entries: some::<u64>(),
        slices: some::<Vec<u64>>(),
        truncated: some::<bool>(),
    };
}

fn placed_value() {
    implements!(PlacedValue: Clone + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = PlacedValue {
        key: some::<Bytes>(),
        first_entry: some::<u64>(),
        entries: some::<u64>(),
        size: some::<u64>(),
        pinned: some::<bool>(),
        deadline_ms: some::<Option<u64>>(),
        preview: some::<Bytes>(),
    };
    let _: fn(&PlacedValue) -> u64 = PlacedValue::deadline_ms;
}

fn instance_list() {
    implements!(InstanceList: Clone + PartialEq + prost::Message + Default + Debug + Serialize);
    let _ = InstanceList {
        instances: some::<Vec<Instance>>(),
    };
}

fn instance() {
    implements!(Instance: Clone + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = Instance {
        name: some::<String>(),
        state: some::<String>(),
        address: some::<Option<String>>(),
        entries: some::<u64>(),
        entry_size: some::<u64>(),
        replacement: some::<Option<String>>(),
        draining: some::<bool>(),
        usage: some::<Option<Usage>>(),
    };
    let _: fn(&Instance) -> &str = Instance::address;
    let _: fn(&Instance) -> &str = Instance::replacement;
    let _: fn(&Instance) -> bool = Instance::is_up;
}

fn usage() {
    implements!(Usage: Copy + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = Usage {
        free_entries: some::<u64>(),
        keys: some::<u64>(),
        bytes: some::<u64>(),
        pinned: some::<u64>(),
        pointer: some::<u64>(),
        free_runs: some::<u64>(),
        largest_free_run: some::<u64>(),
        replacements: some::<u64>(),
        expirations: some::<u64>(),
        compactions: some::<u64>(),
        undumped: some::<u64>(),
    };
}

fn retired() {
    implements!(Retired: Clone + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = Retired {
        name: some::<String>(),
        keys: some::<u64>(),
    };
}

fn key_status() {
    implements!(KeyStatus: Clone + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = KeyStatus {
        key: some::<Bytes>(),
        value: some::<Option<Bytes>>(),
        instance: some::<Option<String>>(),
        would_place_on: some::<Option<String>>(),
        holder: some::<Option<Holder>>(),
        waiters: some::<Vec<u64>>(),
        instance_state: some::<Option<String>>(),
        deadline_ms: some::<Option<u64>>(),
        pinned: some::<bool>(),
    };
    let _: fn(&KeyStatus) -> &[u8] = KeyStatus::value;
    let _: fn(&KeyStatus) -> &str = KeyStatus::instance;
    let _: fn(&KeyStatus) -> &str = KeyStatus::would_place_on;
    let _: fn(&KeyStatus) -> &str = KeyStatus::instance_state;
    let _: fn(&KeyStatus) -> u64 = KeyStatus::deadline_ms;
}

fn lock_status() {
    implements!(LockStatus: Clone + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = LockStatus {
        key: some::<Bytes>(),
        holder: some::<Option<Holder>>(),
        waiters: some::<Vec<u64>>(),
    };
}

fn script_list() {
    implements!(ScriptList: Clone + PartialEq + prost::Message + Default + Debug + Serialize);
    let _ = ScriptList {
        scripts: some::<Vec<ScriptInfo>>(),
        paused: some::<bool>(),
        scheduler: some::<String>(),
    };
}

fn script_info() {
    implements!(ScriptInfo: Clone + PartialEq + prost::Message + Default + Debug + Serialize);
    let _ = ScriptInfo {
        id: some::<u64>(),
        name: some::<String>(),
        state: some::<String>(),
        waiting_for: some::<Option<Bytes>>(),
        holds: some::<Vec<Bytes>>(),
        estimate: some::<f64>(),
        waiting_on: some::<Option<Holder>>(),
        executed: some::<u64>(),
        error: some::<Option<Error>>(),
    };
    let _: fn(&ScriptInfo) -> &[u8] = ScriptInfo::waiting_for;
}

fn paused() {
    implements!(Paused: Copy + Eq + Hash + prost::Message + Default + Debug + Serialize);
    let _ = Paused {
        paused: some::<bool>(),
    };
}

fn deadlock_list() {
    implements!(DeadlockList: Clone + PartialEq + prost::Message + Default + Debug + Serialize);
    let _ = DeadlockList {
        deadlocks: some::<Vec<Cycle>>(),
    };
}

fn cycle() {
    implements!(Cycle: Serialize + Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Cycle {
        scripts: some::<Vec<u64>>(),
    };
}

mod delivery_parts {
    use std::fmt::Debug;

    use bytes::{Buf, BufMut, Bytes};
    use prost::{DecodeError, encoding::DecodeContext, encoding::WireType};
    use redistinto_proto::{v1, v1::delivery::Kind};

    use crate::signatures::{is, some};

    fn kind() {
        implements!(Kind: Send + Sync + Clone + PartialEq + Debug);
        match some::<Kind>() {
            Kind::Response(a) => is::<v1::Response>(a),
            Kind::Invalidate(a) => is::<Bytes>(a),
            Kind::InvalidateAll(a) => is::<bool>(a),
        }
        let _: fn(&Kind) -> usize = Kind::encoded_len;
    }

    fn kind_encode(this: &Kind, buf: &mut impl BufMut) {
        Kind::encode(this, buf)
    }

    fn kind_merge(
        field: &mut Option<Kind>,
        tag: u32,
        wire_type: WireType,
        buf: &mut impl Buf,
        ctx: DecodeContext,
    ) -> Result<(), DecodeError> {
        Kind::merge(field, tag, wire_type, buf, ctx)
    }
}

mod operation_parts {
    use std::{fmt::Debug, hash::Hash};

    use bytes::{Buf, BufMut};
    use prost::{DecodeError, encoding::DecodeContext, encoding::WireType};
    use redistinto_proto::{v1, v1::operation::Action};

    use crate::signatures::{is, some};

    fn action() {
        implements!(Action: Send + Sync + Clone + Eq + Hash + Debug);
        match some::<Action>() {
            Action::Get(a) => is::<v1::Get>(a),
            Action::Set(a) => is::<v1::Set>(a),
            Action::Delete(a) => is::<v1::Delete>(a),
            Action::Increment(a) => is::<i64>(a),
            Action::Expire(a) => is::<v1::Expire>(a),
            Action::Store(a) => is::<v1::Store>(a),
            Action::Scan(a) => is::<v1::Scan>(a),
        }
        let _: fn(&Action) -> usize = Action::encoded_len;
    }

    fn action_encode(this: &Action, buf: &mut impl BufMut) {
        Action::encode(this, buf)
    }

    fn action_merge(
        field: &mut Option<Action>,
        tag: u32,
        wire_type: WireType,
        buf: &mut impl Buf,
        ctx: DecodeContext,
    ) -> Result<(), DecodeError> {
        Action::merge(field, tag, wire_type, buf, ctx)
    }
}

mod set_parts {
    use std::{fmt::Debug, hash::Hash};

    use prost::UnknownEnumValue;
    use redistinto_proto::v1::set::Condition;

    use crate::signatures::some;

    fn condition() {
        implements!(Condition: Send + Sync + Copy + Debug + Eq + Hash + PartialOrd + Ord + Default + TryFrom<i32, Error = UnknownEnumValue>);
        match some::<Condition>() {
            Condition::Always => {}
            Condition::IfMissing => {}
            Condition::IfPresent => {}
        }
        let _: fn(i32) -> Option<Condition> = Condition::from_i32;
        let _: fn(&Condition) -> &'static str = Condition::as_str_name;
        let _: fn(&str) -> Option<Condition> = Condition::from_str_name;
        implements!(i32: From<Condition>);
    }

    const fn condition_is_valid(value: i32) -> bool {
        Condition::is_valid(value)
    }
}

mod outcome_parts {
    use std::{fmt::Debug, hash::Hash};

    use bytes::{Buf, BufMut};
    use prost::{DecodeError, encoding::DecodeContext, encoding::WireType};
    use redistinto_proto::{v1, v1::outcome::Kind};

    use crate::signatures::{is, some};

    fn kind() {
        implements!(Kind: Send + Sync + Clone + Eq + Hash + Debug);
        match some::<Kind>() {
            Kind::Missing(a) => is::<bool>(a),
            Kind::Value(a) => is::<v1::Value>(a),
            Kind::Number(a) => is::<i64>(a),
            Kind::Keys(a) => is::<v1::Keys>(a),
            Kind::Error(a) => is::<v1::Error>(a),
        }
        let _: fn(&Kind) -> usize = Kind::encoded_len;
    }

    fn kind_encode(this: &Kind, buf: &mut impl BufMut) {
        Kind::encode(this, buf)
    }

    fn kind_merge(
        field: &mut Option<Kind>,
        tag: u32,
        wire_type: WireType,
        buf: &mut impl Buf,
        ctx: DecodeContext,
    ) -> Result<(), DecodeError> {
        Kind::merge(field, tag, wire_type, buf, ctx)
    }
}

mod script_event_parts {
    use std::{fmt::Debug, hash::Hash};

    use bytes::{Buf, BufMut};
    use prost::{DecodeError, encoding::DecodeContext, encoding::WireType};
    use redistinto_proto::{v1, v1::script_event::Kind};

    use crate::signatures::{is, some};

    fn kind() {
        implements!(Kind: Send + Sync + Clone + Eq + Hash + Debug);
        match some::<Kind>() {
            Kind::Arrived(a) => is::<u64>(a),
            Kind::Waiting(a) => is::<v1::Waiting>(a),
            Kind::Executed(a) => is::<v1::Executed>(a),
            Kind::Ended(a) => is::<v1::Ended>(a),
        }
        let _: fn(&Kind) -> usize = Kind::encoded_len;
    }

    fn kind_encode(this: &Kind, buf: &mut impl BufMut) {
        Kind::encode(this, buf)
    }

    fn kind_merge(
        field: &mut Option<Kind>,
        tag: u32,
        wire_type: WireType,
        buf: &mut impl Buf,
        ctx: DecodeContext,
    ) -> Result<(), DecodeError> {
        Kind::merge(field, tag, wire_type, buf, ctx)
    }
}
