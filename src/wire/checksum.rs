//! The Internet checksum (RFC 1071).

/// A running sum of little-endian words, which the checksum's byte order allows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(pub u64);

impl Sum {
    /// Adds octets that start at an even offset.
    #[inline(always)]
    #[must_use]
    pub fn with(self, octets: &[u8]) -> Self {
        let (words, tail) = octets.as_chunks::<4>();
        let sum = words.iter().fold(self.0, |sum, word| sum + u64::from(u32::from_le_bytes(*word)));
        Self(sum + tail.iter().rev().fold(0, |word, &octet| word << 8 | u64::from(octet)))
    }

    /// Adds a 16-bit field.
    #[inline(always)]
    #[must_use]
    pub fn with_field(self, value: u16) -> Self {
        Self(self.0 + u64::from(value.swap_bytes()))
    }

    /// Adds eight octets at once, with the carry brought round. The sum may then be too large for
    /// the other two ways of adding, so these come last.
    #[inline(always)]
    #[must_use]
    pub fn with_word(self, word: u64) -> Self {
        let (sum, carry) = self.0.overflowing_add(word);
        Self(sum + u64::from(carry))
    }

    #[inline(always)]
    pub fn folded(self) -> u16 {
        let (half, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let half = half + u32::from(carry);
        (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
    }

    /// Whether the summed octets, checksum included, are intact.
    #[inline(always)]
    pub fn is_valid(self) -> bool {
        // Multiplying by the inverse maps the multiples of 0xffff to 0, 1, 2 and so on.
        const INVERSE: u64 = 0xfffe_fffe_fffe_ffff;
        self.0.wrapping_mul(INVERSE).wrapping_sub(1) < u64::MAX / 0xffff
    }

    /// The checksum field for the summed octets.
    #[inline(always)]
    pub fn field(self) -> [u8; 2] {
        (!self.folded()).to_le_bytes()
    }

    /// RFC 768: UDP sends a checksum of zero as all ones.
    #[inline(always)]
    pub fn udp_field(self) -> [u8; 2] {
        // One more makes a sum of all ones fold to 1, and any other to its successor.
        self.with_word(1).folded().wrapping_neg().to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_1071() {
        let octets = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(Sum::default().with(&octets).field(), [0x22, 0x0d]);
        assert_eq!(Sum::default().with(&octets[..3]).field(), [0x0d, 0xfe]);
        assert!(Sum::default().with(&octets).with_field(0x220d).is_valid());
    }

    #[test]
    fn a_sum_is_valid_exactly_if_it_folds_to_all_ones() {
        let mut random = fastrand::Rng::with_seed(1);
        let multiples = (0..1000).map(|_| random.u64(1..u64::MAX / 0xffff) * 0xffff);
        let near = multiples.flat_map(|sum| [sum - 1, sum, sum + 1]);
        for sum in near.chain([0, 1, 0xffff, u64::MAX - 1, u64::MAX]).map(Sum) {
            assert_eq!(sum.is_valid(), sum.folded() == 0xffff, "{sum:x?}");
        }
        assert_eq!(Sum(u64::MAX).with_word(2).0, 2);
    }

    #[test]
    fn udp_sends_all_ones_for_zero() {
        for sum in (1..0x2_0000).chain([u64::MAX - 1, u64::MAX]).map(Sum) {
            let expected = if sum.field() == [0, 0] { [0xff; 2] } else { sum.field() };
            assert_eq!(sum.udp_field(), expected, "{sum:x?}");
        }
    }
}
