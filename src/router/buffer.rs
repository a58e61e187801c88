//! What the router needs of a frame, be it an mbuf or a vector.

pub trait Buffer: Sized {
    type Pool;

    /// A copy of `octets`; none if the pool is empty.
    fn copy_of(pool: &Self::Pool, octets: &[u8]) -> Option<Self>;

    /// The first segment.
    fn octets(&mut self) -> &mut [u8];

    /// Removes octets from the start, if the first segment has them.
    fn shrink_front(&mut self, count: usize);

    /// Adds octets at the start. False, with no change, if there is no room.
    fn grow_front(&mut self, count: usize) -> bool;
}

impl Buffer for Vec<u8> {
    type Pool = ();

    fn copy_of((): &(), octets: &[u8]) -> Option<Self> {
        Some(octets.to_vec())
    }

    #[inline(always)]
    fn octets(&mut self) -> &mut [u8] {
        self
    }

    fn shrink_front(&mut self, count: usize) {
        self.drain(..count.min(self.len()));
    }

    fn grow_front(&mut self, count: usize) -> bool {
        self.splice(..0, std::iter::repeat_n(0, count));
        true
    }
}
