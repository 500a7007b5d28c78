//! The packed operations and records on the link between the coordinator and an instance.
//!
//! They are packed by hand because a protobuf message for each would cost more than the operation.
//!
//! An instance runs [`Op`]s in the order that they come, and gives each exactly one
//! [`Record::Answer`] or [`Record::Deferred`], in the same order. A value that is replaced or
//! expires is reported by a record of its own, before the answer of the operation that caused or
//! noticed it; expiry is also reported unasked, as soon as it is due. Records that cannot be sent
//! because the link is lost are dropped: the next attachment starts with a scan.

mod change;
mod instruction;
mod op;
mod packing;
mod record;
mod selection;
mod traits;

pub use op::{Action, Condition, ExpireIf, Expiry, Op, Ops, SetOptions, UNDUMPED};
pub use record::{Answer, Effect, Page, Record, Records, Value, put_value};
#[doc(hidden)]
pub use {
    change::{Change, Changes, Position, Put},
    instruction::{Detail, Instruction, Instructions, Time},
    selection::{Pick, Selection},
    traits::{IfMissing, Scope, Size, Traits},
};
