//! Who a client is and what it has chosen.

use redistinto_store::Database;

use crate::front::access::Role;

/// Commands change a copy, which counts once they run.
#[derive(Clone, Default)]
pub struct Profile {
    pub id: u64,
    /// `None` until it has given a valid token.
    pub role: Option<Role>,
    pub resp3: bool,
    pub tracking: bool,
    pub database: Database,
    pub name: String,
    /// Its library's name and version.
    pub library: [String; 2],
}
