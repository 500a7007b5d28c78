//! `redistinto_proto::link`.

use std::{fmt::Debug, hash::Hash};

use bytes::Bytes;
use redistinto_proto::{
    link::Answers, link::Beat, link::FromInstance, link::Hello, link::ToInstance, link::Welcome,
    link::from_instance, link::to_instance, v1,
};

use crate::signatures::some;

fn from_instance() {
    implements!(FromInstance: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = FromInstance {
        kind: some::<Option<from_instance::Kind>>(),
    };
}

fn to_instance() {
    implements!(ToInstance: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = ToInstance {
        kind: some::<Option<to_instance::Kind>>(),
    };
}

fn hello() {
    implements!(Hello: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Hello {
        name: some::<String>(),
        incarnation: some::<u64>(),
        replacement: some::<String>(),
        epoch: some::<u64>(),
        cluster: some::<u64>(),
        mount: some::<u64>(),
    };
}

fn welcome() {
    implements!(Welcome: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Welcome {
        identity: some::<Option<v1::Identity>>(),
        entries: some::<u64>(),
        entry_size: some::<u64>(),
        attachment: some::<u64>(),
        cluster: some::<u64>(),
        beat_interval_ms: some::<u64>(),
    };
}

fn answers() {
    implements!(Answers: Clone + Eq + Hash + prost::Message + Default + Debug);
    let _ = Answers {
        records: some::<Bytes>(),
        usage: some::<Option<v1::Usage>>(),
    };
}

fn beat() {
    implements!(Beat: Copy + Eq + Hash + prost::Message + Default + Debug);
    let _ = Beat {
        attachment: some::<u64>(),
    };
}

mod from_instance_parts {
    use std::{fmt::Debug, hash::Hash};

    use bytes::{Buf, BufMut};
    use prost::{DecodeError, encoding::DecodeContext, encoding::WireType};
    use redistinto_proto::{link, link::from_instance::Kind, v1};

    use crate::signatures::{is, some};

    fn kind() {
        implements!(Kind: Send + Sync + Clone + Eq + Hash + Debug);
        match some::<Kind>() {
            Kind::Hello(a) => is::<link::Hello>(a),
            Kind::Answers(a) => is::<link::Answers>(a),
            Kind::NeedsCompaction(a) => is::<bool>(a),
            Kind::Compacted(a) => is::<v1::Compaction>(a),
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

mod to_instance_parts {
    use std::{fmt::Debug, hash::Hash};

    use bytes::{Buf, BufMut, Bytes};
    use prost::{DecodeError, encoding::DecodeContext, encoding::WireType};
    use redistinto_proto::{link, link::to_instance::Kind};

    use crate::signatures::{is, some};

    fn kind() {
        implements!(Kind: Send + Sync + Clone + Eq + Hash + Debug);
        match some::<Kind>() {
            Kind::Welcome(a) => is::<link::Welcome>(a),
            Kind::Operations(a) => is::<Bytes>(a),
            Kind::Compact(a) => is::<bool>(a),
            Kind::Retire(a) => is::<bool>(a),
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
