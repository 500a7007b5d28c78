//! Where the JSON form of an admin message differs from its protobuf form.

use bytes::Bytes;
use serde::{Serialize, Serializer};

use crate::{key, v1};

pub fn text<S: Serializer>(bytes: &Bytes, out: S) -> Result<S::Ok, S::Error> {
    key::text(bytes).serialize(out)
}

pub fn optional_text<S: Serializer>(bytes: &Option<Bytes>, out: S) -> Result<S::Ok, S::Error> {
    bytes.as_deref().map(key::text).serialize(out)
}

pub fn texts<S: Serializer>(list: &[Bytes], out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(list.iter().map(|bytes| key::text(bytes)))
}

impl Serialize for v1::Holder {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.script_id {
            Some(id) => out.serialize_u64(id),
            None => out.serialize_str("operator"),
        }
    }
}

impl Serialize for v1::Cycle {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.scripts.serialize(out)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{json, to_value};

    use super::*;

    #[test]
    fn a_holder_is_an_id_or_the_operator() {
        let status = |script_id| v1::LockStatus {
            key: "k".into(),
            holder: Some(v1::Holder {
                script_id,
                name: "x".into(),
            }),
            waiters: vec![],
        };
        let by_script = json!({"key": "k", "holder": 7, "waiters": []});
        assert_eq!(to_value(status(Some(7))).unwrap(), by_script);
        assert_eq!(to_value(status(None)).unwrap()["holder"], "operator");
    }
}
