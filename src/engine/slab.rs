//! Numbered places for working state, up to a limit.

/// The places that a search for one to give up looks at.
const SAMPLE: usize = 16;

pub struct Slab<T> {
    places: Vec<Option<T>>,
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
        self.insert_with(|| value)
    }

    /// As [`Self::insert`], for a value that is better made in its place.
    #[inline(always)]
    pub fn insert_with(&mut self, make: impl FnOnce() -> T) -> u32 {
        let number = self.free.pop().unwrap_or_else(|| {
            self.places.push(None);
            self.places.len() as u32 - 1
        });
        self.places[number as usize].get_or_insert_with(make);
        number
    }

    #[inline]
    pub fn remove(&mut self, number: u32) -> Option<T> {
        let value = self.places.get_mut(number as usize)?.take()?;
        self.free.push(number);
        Some(value)
    }

    /// As [`Self::remove`], without moving the value.
    #[inline]
    pub fn discard(&mut self, number: u32) {
        if let Some(place @ Some(_)) = self.places.get_mut(number as usize) {
            *place = None;
            self.free.push(number);
        }
    }

    #[inline]
    pub fn get(&self, number: u32) -> Option<&T> {
        self.places.get(number as usize)?.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, number: u32) -> Option<&mut T> {
        self.places.get_mut(number as usize)?.as_mut()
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
