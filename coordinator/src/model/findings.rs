//! What the engine and an instance tell of one statement.

use redistinto_proto::v1;

/// Where a statement's key is, and for a write, why it went there and what that took.
#[derive(Debug, Default)]
pub struct Findings {
    pub instance: Option<String>,
    pub placement: Option<v1::Placement>,
    pub write: Option<Box<v1::Write>>,
}
