//! An array that costs nothing to make, since a place is written only when it is filled.

use std::mem::MaybeUninit;

const PLACES: usize = u64::BITS as usize;

/// Its places are numbered modulo 64.
pub struct Sparse<T: Copy> {
    /// A bit for each place that has been written.
    filled: u64,
    places: [MaybeUninit<T>; PLACES],
}

impl<T: Copy> Default for Sparse<T> {
    #[inline(always)]
    fn default() -> Self {
        Self { filled: 0, places: [const { MaybeUninit::uninit() }; PLACES] }
    }
}

impl<T: Copy> Sparse<T> {
    /// A bit for each place that has a value.
    #[inline(always)]
    pub fn filled(&self) -> u64 {
        self.filled
    }

    #[inline(always)]
    pub fn get(&self, place: usize) -> Option<T> {
        // SAFETY: a place's bit is set only after the place has been written.
        (self.filled & 1 << (place % PLACES) != 0)
            .then(|| unsafe { self.places[place % PLACES].assume_init() })
    }

    /// Holds what `fill` sets, or nothing if that gives none. Meanwhile the bits stay in a register.
    #[inline(always)]
    pub fn try_fill(&mut self, fill: impl FnOnce(&mut Filler<'_, T>) -> Option<()>) -> bool {
        let mut filler = Filler { filled: 0, places: &mut self.places };
        let is_done = fill(&mut filler).is_some();
        self.filled = if is_done { filler.filled } else { 0 };
        is_done
    }
}

pub struct Filler<'a, T> {
    filled: u64,
    places: &'a mut [MaybeUninit<T>; PLACES],
}

impl<T> Filler<'_, T> {
    /// False if the place had a value.
    #[inline(always)]
    pub fn set(&mut self, place: usize, value: T) -> bool {
        self.places[place % PLACES].write(value);
        let before = self.filled;
        self.filled |= 1 << (place % PLACES);
        self.filled != before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_last_filling_set_is_there() {
        let (mut sparse, mut news) = (Sparse::default(), [false; 3]);
        assert!(!sparse.try_fill(|places| places.set(1, 'x').then_some(()).and(None)));
        assert_eq!(sparse.get(1), None);
        sparse.try_fill(|places| {
            news = [(3, 'a'), (63, 'b'), (3, 'c')].map(|(at, letter)| places.set(at, letter));
            Some(())
        });
        assert_eq!(news, [true, true, false]);
        assert_eq!([1, 3, 63].map(|place| sparse.get(place)), [None, Some('c'), Some('b')]);
    }
}
