//! The names of shared memory regions, which an instance and its readers must spell alike.

const LONGEST_NAME: usize = 200;

/// A name that no region can have.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} cannot name shared memory: use 1 to {LONGEST_NAME} bytes, without slashes or control characters"
)]
pub struct InvalidRegionName(String);

/// The system's name, with its leading slash, for the region that a user calls `name`.
pub fn region_name(name: &str) -> Result<String, InvalidRegionName> {
    let bare = name.strip_prefix('/').unwrap_or(name);
    if matches!(bare, "" | "." | "..")
        || bare.len() > LONGEST_NAME
        || bare.contains(|c: char| c == '/' || c.is_control())
    {
        return Err(InvalidRegionName(name.into()));
    }
    Ok(format!("/{bare}"))
}
