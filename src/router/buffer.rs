//! What the router needs of a frame, be it an mbuf or a vector.

pub trait Buffer: Sized {
    type Pool;

    /// A copy of `octets`; none if the pool is empty.
    fn copy_of(pool: &Self::Pool, octets: &[u8]) -> Option<Self>;

    /// The first segment.
    fn octets(&mut self) -> &mut [u8];

    /// Removes octets from the start, if the first segment has them and `accept` agrees on seeing it.
    fn shrink_front_if(&mut self, count: usize, accept: impl FnOnce(&mut [u8]) -> bool) -> bool;

    /// Adds octets at the start, if there is room and `accept` agrees on seeing the longer segment.
    fn grow_front_if(&mut self, count: usize, accept: impl FnOnce(&mut [u8]) -> bool) -> bool;

    #[inline(always)]
    fn shrink_front(&mut self, count: usize) {
        self.shrink_front_if(count, |_| true);
    }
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

    fn shrink_front_if(&mut self, count: usize, accept: impl FnOnce(&mut [u8]) -> bool) -> bool {
        let is_accepted = accept(self) && count <= self.len();
        if is_accepted {
            self.drain(..count);
        }
        is_accepted
    }

    fn grow_front_if(&mut self, count: usize, accept: impl FnOnce(&mut [u8]) -> bool) -> bool {
        self.splice(..0, std::iter::repeat_n(0, count));
        let is_accepted = accept(self);
        if !is_accepted {
            self.drain(..count);
        }
        is_accepted
    }
}
