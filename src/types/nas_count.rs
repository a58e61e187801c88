//! The uplink NAS sequence number with its key set, which stay in clear (TS 24.301 4.4.3, TS 24.501 4.4.3).

/// The default is "unknown". State files store the bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NasCount(pub u16);

const KEY_SET_SHIFT: u16 = 8;
/// TS 24.301 9.9.3.21: "no key is available".
const NO_KEY_SET: u8 = 7;
const SHORT: u16 = 1 << 11;
const KNOWN: u16 = 1 << 12;
/// So many messages may pass unattributed, and the phone still be taken for the likely one.
const NEAR: u8 = 8;

impl NasCount {
    pub const UNKNOWN: Self = Self(0);

    /// The eight bits of a security header, which names no key set.
    #[inline(always)]
    pub fn new(sequence: u8) -> Self {
        Self(KNOWN | u16::from(sequence)).with_key_set(NO_KEY_SET)
    }

    /// TS 24.301 9.9.3.19: the key set and the five bits of a SERVICE REQUEST.
    #[inline(always)]
    pub fn short(octet: u8) -> Self {
        Self(KNOWN | SHORT | u16::from(octet & 31)).with_key_set(octet >> 5)
    }

    #[inline(always)]
    #[must_use]
    pub fn with_key_set(self, key_set: u8) -> Self {
        Self(self.0 & !(7 << KEY_SET_SHIFT) | u16::from(key_set & 7) << KEY_SET_SHIFT)
    }

    #[inline(always)]
    pub fn is_known(self) -> bool {
        self.0 & KNOWN != 0
    }

    #[inline(always)]
    fn key_set(self) -> u8 {
        (self.0 >> KEY_SET_SHIFT) as u8 & 7
    }

    /// How many messages after `last` this one is, as far as their bits tell.
    #[inline(always)]
    fn steps_after(self, last: Self) -> Option<u8> {
        let key_sets = [self.key_set(), last.key_set()];
        let same_keys = key_sets[0] == key_sets[1] || key_sets.contains(&NO_KEY_SET);
        let mask = if (self.0 | last.0) & SHORT == 0 { 255 } else { 31 };
        (self.0 & last.0 & KNOWN != 0 && same_keys)
            .then_some((self.0 as u8).wrapping_sub(last.0 as u8) & mask)
    }

    #[inline(always)]
    pub fn follows(self, last: Self) -> bool {
        self.steps_after(last) == Some(1)
    }

    /// Whether only a few messages lie between.
    #[inline(always)]
    pub fn is_soon_after(self, last: Self) -> bool {
        self.steps_after(last).is_some_and(|steps| (1..=NEAR).contains(&steps))
    }

    /// This count, with the key set and the upper bits that it takes over if it follows `last`.
    #[inline(always)]
    #[must_use]
    pub fn completed_by(self, last: Self) -> Self {
        if !self.follows(last) {
            return self;
        }
        let whole = match (self.0 & SHORT, last.0 & SHORT) {
            (SHORT, 0) => Self::new((last.0 as u8).wrapping_add(1)),
            _ => self,
        };
        whole.with_key_set(self.key_set().min(last.key_set()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_count_follows_a_whole_one_and_is_completed_by_it() {
        let (last, request) = (NasCount::new(63).with_key_set(2), NasCount::short(2 << 5));
        assert!(request.follows(last));
        assert_eq!(request.completed_by(last), NasCount::new(64).with_key_set(2));
        assert!(NasCount::new(0).follows(NasCount::new(255)));
    }

    #[test]
    fn a_gap_a_repeat_and_another_key_set_do_not_follow() {
        let last = NasCount::new(5).with_key_set(1);
        for next in [5, 7, 38].map(NasCount::new) {
            assert!(!next.follows(last), "{next:?}");
        }
        assert!(!NasCount::new(6).with_key_set(2).follows(last));
        assert!(!NasCount::new(1).follows(NasCount::UNKNOWN));
        assert!(NasCount::new(7).is_soon_after(last) && !NasCount::new(38).is_soon_after(last));
    }
}
