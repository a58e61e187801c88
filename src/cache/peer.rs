//! Whose share of the cache an entry counts toward.

/// One of a fixed number of buckets that radio nodes hash to, for sharing out the cache fairly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Peer(u16);

impl Peer {
    pub const COUNT: usize = 1024;
    /// The API, the disk and the group.
    pub const CONTROL: Self = Self(0);

    pub fn of(hash: u64) -> Self {
        Self(1 + (hash % (Self::COUNT as u64 - 1)) as u16)
    }

    #[inline]
    pub(super) fn from_index(index: u32) -> Self {
        Self(index as u16)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}
