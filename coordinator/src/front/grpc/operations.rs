//! Turns the requests of the `Values` service into commands, and answers into outcomes.

use bytes::Bytes;
use redistinto_proto::{
    Code, Error,
    v1::{self, operation, outcome, set},
    wire::{Action, Answer, Condition, ExpireIf, Expiry, SetOptions},
};

use super::framing::{count_fields, decode};
use crate::{
    model::{Command, FencingToken, Fingerprinter, SMALL},
    runtime::Charge,
};

const DEFAULT_SCAN_COUNT: u32 = 1000;
const MAX_OPERATIONS: usize = 1 << 20;

/// The field of a `Request` that has its operations.
const OPERATIONS: u32 = 1;

/// Decodes a request, and adds what that takes to `charge`. It refuses a large one that there is no
/// room for.
pub fn read_request(bytes: Bytes, charge: &mut Charge) -> Result<v1::Request, Error> {
    let count = count_fields(&bytes, OPERATIONS)?;
    if !(1..=MAX_OPERATIONS).contains(&count) {
        return Err(Code::Syntax.error(format!("a request has 1 to {MAX_OPERATIONS} operations")));
    }
    // A vector has room for four at the least.
    match count.max(4) * size_of::<v1::Operation>() {
        size @ ..SMALL => charge.set(charge.bytes() + size),
        size => charge.grow(size)?,
    }
    decode(bytes)
}

/// Appends a request's commands, and gives how many they are.
pub fn translate<'a>(
    request: &'a v1::Request,
    fingerprinter: &Fingerprinter,
    commands: &mut Vec<Command<'a>>,
) -> Result<usize, Error> {
    for operation in &request.operations {
        let action = to_action(operation)?;
        let key = if matches!(action, Action::Scan { .. }) {
            &[]
        } else {
            &*operation.key
        };
        let mut command = fingerprinter.command(key, action);
        command.relative = true;
        command.fence = Some(FencingToken(operation.fencing_token)).filter(|token| token.0 != 0);
        if let Some(operation::Action::Get(get)) = operation.action {
            (command.track, command.bypass_cache) = (get.track, get.bypass_cache);
        }
        commands.push(command);
    }
    Ok(request.operations.len())
}

/// Its deadline, if it has one, counts from when it runs.
fn to_action(operation: &v1::Operation) -> Result<Action<'_>, Error> {
    let unknown = || Code::Syntax.error("an operation has no action that this release knows");
    Ok(match operation.action.as_ref().ok_or_else(unknown)? {
        operation::Action::Get(_) => Action::Get,
        operation::Action::Set(set) => {
            let condition = match set::Condition::try_from(set.condition).map_err(|_| unknown())? {
                set::Condition::Always => Condition::Always,
                set::Condition::IfMissing => Condition::IfMissing,
                set::Condition::IfPresent => Condition::IfPresent,
            };
            let expiry = match set.ttl_ms {
                _ if set.keep_ttl => Expiry::Keep,
                0 => Expiry::Never,
                ttl => Expiry::At(ttl),
            };
            Action::Set(
                &set.value,
                SetOptions {
                    condition,
                    expiry,
                    pin: set.pin,
                    return_old: false,
                },
            )
        }
        operation::Action::Delete(_) => Action::Delete,
        operation::Action::Increment(by) => Action::Increment(*by),
        operation::Action::Expire(v1::Expire { ttl_ms: Some(ttl) }) => {
            Action::Expire(*ttl, ExpireIf::default())
        }
        operation::Action::Expire(_) => Action::Persist,
        operation::Action::Store(_) => Action::Store,
        operation::Action::Scan(scan) => Action::Scan {
            cursor: scan.cursor,
            count: if scan.count == 0 {
                DEFAULT_SCAN_COUNT
            } else {
                scan.count
            }
            .into(),
            pattern: Some(&*operation.key).filter(|pattern| !pattern.is_empty()),
        },
    })
}

pub fn to_outcome(answer: Answer) -> v1::Outcome {
    let kind = match answer {
        Answer::Missing => outcome::Kind::Missing(true),
        Answer::Number(number) => outcome::Kind::Number(number),
        Answer::Value(value) => outcome::Kind::Value(v1::Value {
            data: value.data,
            deadline_ms: value.deadline,
            pinned: value.pinned,
        }),
        Answer::Keys(page) => outcome::Kind::Keys(v1::Keys {
            keys: page.keys,
            cursor: page.cursor,
        }),
        Answer::Failed(error) => outcome::Kind::Error((*error).into()),
    };
    v1::Outcome { kind: Some(kind) }
}
