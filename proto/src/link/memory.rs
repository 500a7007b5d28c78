//! How an instance shares out its `--max-memory`. It is not part of the public API.

/// About what the program takes with no value: its code, its threads and its connections.
const PROGRAM_BYTES: u64 = 12 << 20;
const SMALLEST_BUFFER: u64 = 256 << 10;

/// An instance's `--max-memory`, or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemoryBound(pub Option<u64>);

impl MemoryBound {
    /// A bound that leaves the store at least so many bytes.
    pub fn leaving(store: u64) -> u64 {
        store + PROGRAM_BYTES.min(store)
    }

    /// The part that the process keeps for itself.
    pub fn reserve(self) -> u64 {
        self.0.map_or(0, |bound| PROGRAM_BYTES.min(bound / 2))
    }

    /// The part that is the store's.
    pub fn store(self) -> Option<u64> {
        self.0.map(|bound| bound - self.reserve())
    }

    /// The size of a buffer that has `usual` bytes unless that is over a `share`th of the bound.
    #[inline]
    pub fn buffer(self, usual: usize, share: u64) -> usize {
        let scaled = |bound: u64| (bound / share).max(SMALLEST_BUFFER).min(usual as u64) as usize;
        self.0.map_or(usual, scaled)
    }
}
