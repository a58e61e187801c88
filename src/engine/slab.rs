//! Numbered places for working state, up to a limit.

use crate::memory::{LINE, hint};

/// The places that a search for one to give up looks at.
const SAMPLE: usize = 16;

/// As an `Option`, with its tag in the value's first cache line.
#[repr(u8)]
enum Place<T> {
    Free,
    Used(T),
}

impl<T> Place<T> {
    #[inline(always)]
    fn as_ref(&self) -> Option<&T> {
        if let Self::Used(value) = self { Some(value) } else { None }
    }

    #[inline(always)]
    fn as_mut(&mut self) -> Option<&mut T> {
        if let Self::Used(value) = self { Some(value) } else { None }
    }
}

pub struct Slab<T> {
    places: Vec<Place<T>>,
    free: Vec<u32>,
    limit: usize,
    hand: usize,
    sweep: usize,
}

impl<T> Slab<T> {
    /// Only the places that come into use are resident.
    pub fn new(limit: usize) -> Self {
        Self {
            places: Vec::with_capacity(limit),
            free: Vec::with_capacity(limit),
            limit,
            hand: 0,
            sweep: 0,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.places.len() - self.free.len()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= self.limit
    }

    /// The caller makes room first.
    #[inline]
    pub fn insert(&mut self, value: T) -> u32 {
        self.insert_with(|_| value).0
    }

    /// As [`Self::insert`], for a value that is better made in its place, whose number `make` is told.
    #[inline(always)]
    pub fn insert_with(&mut self, make: impl FnOnce(u32) -> T) -> (u32, &mut T) {
        let number = self.free.pop().unwrap_or_else(|| self.add_place());
        let place = &mut self.places[number as usize];
        // A free place has nothing to drop.
        std::mem::forget(std::mem::replace(place, Place::Used(make(number))));
        (number, place.as_mut().expect("it has just been filled"))
    }

    #[cold]
    fn add_place(&mut self) -> u32 {
        self.places.push(Place::Free);
        self.places.len() as u32 - 1
    }

    #[inline]
    pub fn remove(&mut self, number: u32) -> Option<T> {
        let Place::Used(value) =
            std::mem::replace(self.places.get_mut(number as usize)?, Place::Free)
        else {
            return None;
        };
        self.free.push(number);
        Some(value)
    }

    /// As [`Self::remove`], without moving the value.
    #[inline(always)]
    pub fn discard(&mut self, number: u32) {
        if let Some(place @ Place::Used(_)) = self.places.get_mut(number as usize) {
            *place = Place::Free;
            self.free.push(number);
        }
    }

    #[inline(always)]
    pub fn get(&self, number: u32) -> Option<&T> {
        self.places.get(number as usize)?.as_ref()
    }

    #[inline(always)]
    pub fn get_mut(&mut self, number: u32) -> Option<&mut T> {
        self.places.get_mut(number as usize)?.as_mut()
    }

    /// Asks for the cache lines of a place, up to an offset in its value.
    #[inline(always)]
    pub fn hint(&self, number: u32, offset: usize) {
        let place = self.places.as_ptr().wrapping_add(number as usize).cast::<u8>();
        (0..(align_of::<T>() + offset).div_ceil(LINE) + 1)
            .for_each(|line| hint(place.wrapping_add(line * LINE)));
    }

    /// Asks for the places that the next `count` values will take.
    #[inline(always)]
    pub fn hint_free(&self, count: usize) {
        self.free
            .iter()
            .rev()
            .take(count)
            .for_each(|&number| self.hint(number, size_of::<T>() - LINE));
    }

    /// The least by `worth` of the next few values in turn.
    pub fn least<K: Ord>(&mut self, worth: impl Fn(&T) -> K) -> Option<u32> {
        let turn = (self.hand..self.places.len()).chain(0..self.hand);
        let values =
            turn.filter_map(|number| Some((number, self.places[number].as_ref()?))).take(SAMPLE);
        let mut last = self.hand;
        let least =
            values.inspect(|&(number, _)| last = number).min_by_key(|(_, value)| worth(value));
        self.hand = last + 1;
        least.map(|(number, _)| number as u32)
    }

    /// The next `count` places of an endless round, or all of them if there are fewer.
    pub fn round(&mut self, count: usize) -> impl Iterator<Item = u32> + use<T> {
        let start = if self.sweep >= self.places.len() { 0 } else { self.sweep };
        self.sweep = (start + count).min(self.places.len());
        start as u32..self.sweep as u32
    }
}
