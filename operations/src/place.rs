//! Where an operation finds its key's value.

use redistinto_proto::Error;
use redistinto_store::{Timestamp, Value};

/// The place of one key, at one time.
pub trait Place {
    /// Stands for the value that the key has.
    type Slot: Copy;
    /// Why a value was not put.
    type Stop: From<Error>;

    /// A value that has expired is not found.
    fn find(&mut self) -> Option<Self::Slot>;

    fn value(&self, slot: Self::Slot) -> Value<'_>;

    /// Counts a reference.
    fn touch(&mut self, slot: Self::Slot);

    fn set_deadline(&mut self, slot: Self::Slot, deadline: Option<Timestamp>);

    fn delete(&mut self, slot: Self::Slot);

    /// Writes bytes into the value where it lies. False, with nothing changed, if they do not fit.
    fn patch(&mut self, slot: Self::Slot, offset: usize, bytes: &[u8]) -> bool;

    /// Whether a value of this size would replace no other.
    fn has_room_for(&self, size: usize) -> bool;

    fn put(&mut self, value: Value<'_>) -> Result<Self::Slot, Self::Stop>;
}
