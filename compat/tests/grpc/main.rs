//! The gRPC services for clients and admin only grow.
//!
//! `0.1.0.descriptors` is `redistinto_proto::DESCRIPTORS` of that release. It is never replaced.

use std::collections::BTreeSet;

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

/// The link between the servers is left out, since it has a version of its own.
const PACKAGE: &str = "redistinto.v1";

/// One line for each thing that a client's generated code or its bytes depend on.
#[derive(Default)]
struct Facts(BTreeSet<String>);

impl Facts {
    fn of(descriptors: &FileDescriptorSet) -> Self {
        let mut facts = Self::default();
        for file in descriptors.file.iter().filter(|f| f.package() == PACKAGE) {
            for service in &file.service {
                for method in &service.method {
                    facts.0.insert(format!(
                        "rpc {}.{}({}, stream: {}) returns ({}, stream: {})",
                        service.name(),
                        method.name(),
                        method.input_type(),
                        method.client_streaming(),
                        method.output_type(),
                        method.server_streaming(),
                    ));
                }
            }
            facts.add_types(PACKAGE, &file.message_type, &file.enum_type);
        }
        facts
    }

    fn add_types(
        &mut self,
        scope: &str,
        messages: &[DescriptorProto],
        enums: &[EnumDescriptorProto],
    ) {
        for message in messages {
            let name = format!("{scope}.{}", message.name());
            for field in &message.field {
                let oneof = field.oneof_index.map(|i| &message.oneof_decl[i as usize]);
                self.0.insert(format!(
                    "field {name}.{} = {}: {:?} {:?} {}, in oneof {:?}",
                    field.name(),
                    field.number(),
                    field.label(),
                    field.r#type(),
                    field.type_name(),
                    oneof.map(|oneof| oneof.name()),
                ));
            }
            self.add_types(&name, &message.nested_type, &message.enum_type);
            self.0.insert(format!("message {name}"));
        }
        for choice in enums {
            self.0.extend(choice.value.iter().map(|value| {
                let (name, number) = (value.name(), value.number());
                format!("value {scope}.{}.{name} = {number}", choice.name())
            }));
        }
    }
}

fn released() -> FileDescriptorSet {
    FileDescriptorSet::decode(&include_bytes!("0.1.0.descriptors")[..]).unwrap()
}

fn lost_in(descriptors: &FileDescriptorSet) -> Vec<String> {
    Vec::from_iter(&Facts::of(&released()).0 - &Facts::of(descriptors).0)
}

#[test]
fn all_that_was_released_is_still_there() {
    let present = FileDescriptorSet::decode(redistinto_proto::DESCRIPTORS).unwrap();
    let lost = lost_in(&present);
    assert!(lost.is_empty(), "gone or changed:\n{}", lost.join("\n"));
}

#[test]
fn a_removed_method_and_a_changed_field_are_noticed() {
    let mut changed = released();
    let mut files = changed.file.iter_mut();
    let values = files.find(|f| f.name().ends_with("values.proto")).unwrap();
    values.service[0].method.pop();
    let mut messages = values.message_type.iter_mut();
    let value = messages.find(|m| m.name() == "Value").unwrap();
    value.field[0].number = Some(99);
    value.field[1].name = Some("renamed".into());
    value.field[2].set_type(prost_types::field_descriptor_proto::Type::Uint32);

    let lost = lost_in(&changed);
    let starts = [
        "field redistinto.v1.Value.data = 1",
        "field redistinto.v1.Value.deadline_ms = 2",
        "field redistinto.v1.Value.pinned = 3",
        "rpc Values.",
    ];
    assert_eq!(lost.len(), starts.len(), "{lost:#?}");
    for (fact, start) in lost.iter().zip(starts) {
        assert!(fact.starts_with(start), "{fact}");
    }
}
