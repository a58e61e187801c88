//! Which TSNs of one direction have been seen, and what the peer has acknowledged.

const WINDOW: u32 = 4096;
/// A TSN this far behind is of another life of the association, with the same tag.
const ANOTHER_LIFE: u32 = 1 << 24;

/// Serial number arithmetic (RFC 9260 1.6).
#[inline]
pub fn precedes(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Novelty {
    New,
    Repeated,
    /// Too far behind to tell.
    Unknown,
}

/// Stands for the highest TSN before the first chunk.
const NONE: u64 = u64::MAX;

#[repr(C)]
pub struct Window {
    highest: u64,
    /// How many TSNs up to `highest` came in order and are not in `bits`, which thus stays out of the cache.
    unwritten: u64,
    /// Up to here the peer's acknowledgements have been checked.
    checked: u32,
    /// The receiver window that the peer last advertised, if `is_advertised`.
    advertised: u32,
    is_advertised: bool,
    bits: Box<[u64; WINDOW as usize / 64]>,
}

impl Default for Window {
    fn default() -> Self {
        let bits = Box::new([0; _]);
        Self { highest: NONE, unwritten: 0, checked: 0, advertised: 0, is_advertised: false, bits }
    }
}

impl Window {
    #[inline]
    fn highest(&self) -> Option<u32> {
        self.highest.try_into().ok()
    }

    #[inline]
    fn unwritten(&self) -> u32 {
        self.unwritten.min(WINDOW.into()) as u32
    }

    /// What the peer has room for.
    #[inline]
    pub fn advertised(&self) -> Option<u32> {
        self.is_advertised.then_some(self.advertised)
    }

    #[inline(always)]
    pub fn advertise(&mut self, window: u32) {
        (self.advertised, self.is_advertised) = (window, true);
    }

    #[inline]
    fn bit(&mut self, tsn: u32) -> (&mut u64, u64) {
        (&mut self.bits[(tsn % WINDOW / 64) as usize], 1 << (tsn % 64))
    }

    pub fn is_near(&self, tsn: u32) -> bool {
        self.highest()
            .is_none_or(|highest| (tsn.wrapping_sub(highest) as i32).unsigned_abs() < ANOTHER_LIFE)
    }

    /// False if the chunk has certainly been seen.
    #[inline]
    pub fn may_be_new(&self, tsn: u32) -> bool {
        self.highest().is_none_or(|highest| precedes(highest, tsn)) || !self.has_lately_seen(tsn)
    }

    pub fn has_lately_seen(&self, tsn: u32) -> bool {
        let Some(back) = self.highest().map(|highest| highest.wrapping_sub(tsn)) else {
            return false;
        };
        back < self.unwritten()
            || back < WINDOW && self.bits[(tsn % WINDOW / 64) as usize] >> (tsn % 64) & 1 != 0
    }

    #[inline(always)]
    pub fn see(&mut self, tsn: u32) -> Novelty {
        if !self.is_next(tsn) {
            return self.see_out_of_turn(tsn);
        }
        self.see_next(tsn);
        Novelty::New
    }

    #[inline(always)]
    pub fn is_next(&self, tsn: u32) -> bool {
        self.highest == u64::from(tsn.wrapping_sub(1))
    }

    /// As [`Self::see`], for a TSN that [`Self::is_next`].
    #[inline(always)]
    pub fn see_next(&mut self, tsn: u32) {
        (self.highest, self.unwritten) = (tsn.into(), self.unwritten + 1);
    }

    fn write_out(&mut self) {
        let highest = self.highest().unwrap_or(0);
        for back in 0..self.unwritten() {
            let (word, bit) = self.bit(highest.wrapping_sub(back));
            *word |= bit;
        }
        self.unwritten = 0;
    }

    #[inline(never)]
    fn see_out_of_turn(&mut self, tsn: u32) -> Novelty {
        self.write_out();
        match self.highest() {
            Some(highest) if precedes(highest, tsn) => {
                for skipped in (1..=tsn.wrapping_sub(highest).min(WINDOW))
                    .map(|step| highest.wrapping_add(step))
                {
                    let (word, bit) = self.bit(skipped);
                    *word &= !bit;
                }
                self.highest = tsn.into();
            }
            Some(highest) if highest.wrapping_sub(tsn) < WINDOW => {}
            Some(highest) if highest.wrapping_sub(tsn) < ANOTHER_LIFE => return Novelty::Unknown,
            _ => (self.highest, self.checked, *self.bits) = (tsn.into(), tsn, [0; _]),
        }
        let (word, bit) = self.bit(tsn);
        let novelty = if *word & bit == 0 { Novelty::New } else { Novelty::Repeated };
        *word |= bit;
        novelty
    }

    /// Takes in an acknowledgement of chunks that have all passed in order. False, with nothing done, for any other.
    #[inline(always)]
    pub fn note_usual_acknowledgement(&mut self, cumulative: u32) -> bool {
        let unchecked = (self.highest as u32).wrapping_sub(self.checked);
        if u64::from(unchecked) > self.unwritten {
            std::hint::cold_path();
            return false;
        }
        if cumulative.wrapping_sub(self.checked) > unchecked {
            std::hint::cold_path();
            return false;
        }
        self.checked = cumulative;
        true
    }

    /// Takes in the peer's SACK. True if the peer has received a chunk that did not pass here.
    #[inline(always)]
    pub fn note_sack(&mut self, cumulative: u32, window: u32) -> bool {
        if !self.note_usual_acknowledgement(cumulative) {
            return self.note_unusual_sack(cumulative, window);
        }
        self.advertise(window);
        false
    }

    #[cold]
    fn note_unusual_sack(&mut self, cumulative: u32, window: u32) -> bool {
        // RFC 9260 6.2.1: a SACK that was overtaken says nothing of the window.
        let is_old = self.checked.wrapping_sub(cumulative).wrapping_sub(1) < WINDOW;
        if !is_old || self.advertised().is_none_or(|last| window < last) {
            self.advertise(window);
        }
        !is_old && self.acknowledges_gap(cumulative)
    }

    fn acknowledges_gap(&mut self, cumulative: u32) -> bool {
        let Some(highest) = self.highest().filter(|_| precedes(self.checked, cumulative)) else {
            return false;
        };
        if precedes(highest.wrapping_add(WINDOW), cumulative) {
            return false;
        }
        let count = cumulative.wrapping_sub(std::mem::replace(&mut self.checked, cumulative));
        let tsns = (0..count.min(WINDOW)).map(|back| cumulative.wrapping_sub(back));
        precedes(highest, cumulative)
            || tsns
                .filter(|&tsn| (self.unwritten()..WINDOW).contains(&highest.wrapping_sub(tsn)))
                .any(|tsn| self.bits[(tsn % WINDOW / 64) as usize] >> (tsn % 64) & 1 == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::{Novelty::*, *};

    #[test]
    fn each_tsn_is_new_once_across_the_wrap() {
        let mut window = Window::default();
        let seen = [u32::MAX, 1, u32::MAX - 1, 1, 0, 0, 4097, 1, 2].map(|tsn| window.see(tsn));
        assert_eq!(seen, [New, New, New, Repeated, New, Repeated, New, Unknown, New]);
    }

    #[test]
    fn an_acknowledged_gap_is_noticed_once() {
        let mut window = Window::default();
        [10, 11, 13].into_iter().for_each(|tsn| assert_eq!(window.see(tsn), New));
        assert_eq!(
            [11, 13, 13, 14].map(|tsn| window.note_sack(tsn, 0)),
            [false, true, false, true]
        );
    }
}
