//! A value with its attributes, and the time that deadlines are given in.

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

/// A value, as it is written and read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    /// The value itself.
    pub bytes: &'a [u8],
    /// From this moment on the value is never returned.
    pub deadline: Option<Timestamp>,
    /// A pinned value is never replaced.
    pub pinned: bool,
}

impl<'a> Value<'a> {
    /// A value with no deadline and no pin.
    pub fn plain(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            deadline: None,
            pinned: false,
        }
    }

    /// Whether the deadline has come.
    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= now)
    }
}
