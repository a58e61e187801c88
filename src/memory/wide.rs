//! AVX2, where the processor has it.
//!
//! The work itself is ordinary code, which the compiler vectorises. It is compiled twice, and so is
//! all that it inlines.

/// The 32-bit values in one vector.
pub const LANES: usize = 8;

/// A value for each of [`LANES`] frames.
pub type Lanes = [u32; LANES];

/// Shows that the processor has the instructions.
#[derive(Clone, Copy)]
pub struct Wide(());

/// Runs `work`, which must be `#[inline(always)]`, as compiled for this processor.
#[inline(always)]
pub fn widest<R>(work: impl FnOnce(Option<Wide>) -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if x86::is_present() {
        // SAFETY: the processor has every feature that the function names.
        return unsafe { x86::run(work) };
    }
    plainly(work)
}

#[inline(never)]
fn plainly<R>(work: impl FnOnce(Option<Wide>) -> R) -> R {
    work(None)
}

impl Wide {
    /// Gives each of the four little-endian words of the rows side by side.
    #[inline(always)]
    pub fn columns(self, rows: [[u8; 16]; LANES]) -> [Lanes; 4] {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: only `x86::run` makes a `Wide`.
        return unsafe { x86::columns(rows) };
        #[cfg(not(target_arch = "x86_64"))]
        unreachable!("no `Wide` is made for {rows:?}")
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::{LANES, Lanes, Wide};
    use std::arch::x86_64::*;

    #[inline(always)]
    pub fn is_present() -> bool {
        is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("movbe")
    }

    #[target_feature(enable = "avx2,bmi1,bmi2,movbe")]
    pub fn run<R>(work: impl FnOnce(Option<Wide>) -> R) -> R {
        work(Some(Wide(())))
    }

    /// # Safety
    /// The processor has AVX2.
    #[inline(always)]
    pub unsafe fn columns(rows: [[u8; 16]; LANES]) -> [Lanes; 4] {
        // SAFETY: each load is of one row, and a vector is any 32 octets.
        unsafe {
            let mut pairs = [_mm256_setzero_si256(); 4];
            for (row, pair) in pairs.iter_mut().enumerate() {
                *pair =
                    _mm256_loadu2_m128i(rows[row + 4].as_ptr().cast(), rows[row].as_ptr().cast());
            }
            let [a, b, c, d] = pairs;
            let early = [_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d)];
            let late = [_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d)];
            std::mem::transmute::<[__m256i; 4], [Lanes; 4]>([
                _mm256_unpacklo_epi64(early[0], early[1]),
                _mm256_unpackhi_epi64(early[0], early[1]),
                _mm256_unpacklo_epi64(late[0], late[1]),
                _mm256_unpackhi_epi64(late[0], late[1]),
            ])
        }
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;
    use std::array::from_fn;

    #[test]
    fn a_column_holds_one_word_of_each_row() {
        let word = |row: usize, column: usize| (1000 * row + column) as u32;
        let rows = from_fn(|row| from_fn(|octet| word(row, octet / 4).to_le_bytes()[octet % 4]));
        let expected = from_fn(|column| from_fn(|row| word(row, column)));
        let found = widest(|wide| wide.map(|wide| wide.columns(rows)));
        assert_eq!(found, x86::is_present().then_some(expected));
    }
}
