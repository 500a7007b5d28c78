//! Compiles the `.proto` files with `protox`, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const FILES: [&str; 9] = [
    "redistinto/v1/common.proto",
    "redistinto/v1/values.proto",
    "redistinto/v1/scripts.proto",
    "redistinto/v1/admin.proto",
    "redistinto/v1/explanations.proto",
    "redistinto/v1/maintenance.proto",
    "redistinto/v1/transfer.proto",
    "redistinto/link/v1/link.proto",
    "redistinto/link/v2/link.proto",
];

/// Messages whose JSON form is their fields. `Holder` and `Cycle` have their own.
const AS_JSON: &str = "Error CompactReport Compaction DumpReport Dumped ClusterMap InstanceMap \
    PlacedValue InstanceList Instance Usage Retired KeyStatus LockStatus ScriptList ScriptInfo \
    Paused DeadlockList MemberList Member Recovered Rebalanced Explanation Turn Contender \
    Estimation Wake Placement Candidate Write EntryRun Victim Slide Drawing";

/// The files whose messages can gain fields without breaking a program.
const GROWING: [&str; 3] = [
    "redistinto/v1/explanations.proto",
    "redistinto/v1/maintenance.proto",
    "redistinto/v1/transfer.proto",
];

/// Fields whose JSON form differs from their protobuf form.
const JSON_FIELDS: [(&str, &str); 4] = [
    (
        "InstanceMap.instance Member.instance Instance.usage",
        "flatten",
    ),
    (
        "PlacedValue.key PlacedValue.preview KeyStatus.key LockStatus.key Explanation.key Victim.key",
        r#"serialize_with = "crate::json::text""#,
    ),
    (
        "KeyStatus.value ScriptInfo.waiting_for Explanation.value",
        r#"serialize_with = "crate::json::optional_text""#,
    ),
    (
        "ScriptInfo.holds Victim.newer Victim.spared",
        r#"serialize_with = "crate::json::texts""#,
    ),
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(FILES, ["proto"])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;

    let mut builder = tonic_prost_build::configure()
        .bytes(".")
        .boxed(".redistinto.v1.ExplainResponse.explanation");
    for message in AS_JSON.split_whitespace() {
        let path = format!(".redistinto.v1.{message}");
        builder = builder.type_attribute(path, "#[derive(serde::Serialize)]");
    }
    let growing = descriptors
        .file
        .iter()
        .filter(|it| GROWING.contains(&it.name()));
    for message in growing.flat_map(|file| &file.message_type) {
        let path = format!(".redistinto.v1.{}", message.name());
        builder = builder.type_attribute(path, "#[non_exhaustive]");
    }
    for (fields, form) in JSON_FIELDS {
        for field in fields.split_whitespace() {
            let path = format!(".redistinto.v1.{field}");
            builder = builder.field_attribute(path, format!("#[serde({form})]"));
        }
    }
    Ok(builder.compile_fds(descriptors)?)
}
