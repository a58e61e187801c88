//! AVX2, where the processor has it.

use std::ops::Range;

/// The octets in one vector.
pub const VECTOR: usize = 32;

/// What to compare in a vector's worth of octets, and what to add up.
pub struct Stencil {
    model: [u8; VECTOR],
    same: [u8; VECTOR],
    weights: [i16; VECTOR / 2],
    /// The instruction adds signed values, so each is made 0x8000 less. This gives that back.
    bias: u32,
}

impl Stencil {
    /// The bits that are set in `same` must be the model's. `summed` starts and ends at even offsets.
    #[inline(always)]
    pub fn new(model: [u8; VECTOR], same: [u8; VECTOR], summed: Range<usize>) -> Self {
        let mut weights = [0; _];
        weights[summed.start / 2..summed.end / 2].fill(1);
        Self { model, same, weights, bias: summed.len() as u32 / 2 * 0x8000 }
    }
}

/// Shows that the processor has the instructions.
#[derive(Clone, Copy)]
pub struct Wide(());

/// Runs `work` as compiled for this processor. It must be `#[inline(always)]`, and so compiled twice.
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
    /// For each row, the sum of its stencil's little-endian 16-bit words. None if either differs.
    #[inline(always)]
    pub fn sums(self, stencils: &[Stencil; 2], rows: [&[u8; VECTOR]; 2]) -> Option<[u32; 2]> {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: only `x86::run` makes a `Wide`.
        return unsafe { x86::sums(stencils, rows) };
        #[cfg(not(target_arch = "x86_64"))]
        unreachable!("no `Wide` is made for {} stencils and {rows:?}", stencils.len())
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::{Stencil, VECTOR, Wide};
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
    pub unsafe fn sums(stencils: &[Stencil; 2], rows: [&[u8; VECTOR]; 2]) -> Option<[u32; 2]> {
        // SAFETY: each load is of an array of one vector's size.
        unsafe {
            let (mut differences, mut sums) = (_mm256_setzero_si256(), [_mm256_setzero_si256(); 2]);
            for ((stencil, row), sum) in stencils.iter().zip(rows).zip(&mut sums) {
                let row = _mm256_loadu_si256(row.as_ptr().cast());
                let model = _mm256_loadu_si256(stencil.model.as_ptr().cast());
                let same = _mm256_loadu_si256(stencil.same.as_ptr().cast());
                let weights = _mm256_loadu_si256(stencil.weights.as_ptr().cast());
                let differing = _mm256_and_si256(_mm256_xor_si256(row, model), same);
                differences = _mm256_or_si256(differences, differing);
                *sum =
                    _mm256_madd_epi16(_mm256_xor_si256(row, _mm256_set1_epi16(i16::MIN)), weights);
            }
            // The two rows' partial sums take turns, and are halved in number three times.
            let [a, b] = sums;
            let eight = _mm256_add_epi32(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
            let four =
                _mm_add_epi32(_mm256_castsi256_si128(eight), _mm256_extracti128_si256::<1>(eight));
            let two = _mm_cvtsi128_si64(_mm_add_epi32(four, _mm_unpackhi_epi64(four, four)));
            (_mm256_testz_si256(differences, differences) != 0).then_some([
                (two as u32).wrapping_add(stencils[0].bias),
                ((two >> 32) as u32).wrapping_add(stencils[1].bias),
            ])
        }
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;
    use std::array::from_fn;

    #[test]
    fn rows_that_fit_their_stencils_are_summed() {
        let mut random = fastrand::Rng::with_seed(1);
        let spans = [12..32, 2..30];
        for bit in 0..2 * 8 * VECTOR {
            let [models, same]: [[[u8; VECTOR]; 2]; 2] =
                from_fn(|_| from_fn(|_| from_fn(|_| random.u8(..))));
            let stencils = from_fn(|row| Stencil::new(models[row], same[row], spans[row].clone()));
            let mut rows = models;
            rows.as_flattened_mut()[bit / 8] ^= 1 << (bit % 8);
            let sum = |row: usize| {
                let words = rows[row][spans[row].clone()].as_chunks().0.iter();
                words.map(|&word| u32::from(u16::from_le_bytes(word))).sum()
            };
            let expected =
                (same.as_flattened()[bit / 8] >> (bit % 8) & 1 == 0).then(|| from_fn(sum));
            let found = widest(|wide| wide.map(|wide| wide.sums(&stencils, rows.each_ref())));
            assert_eq!(found, x86::is_present().then_some(expected), "bit {bit}");
        }
    }
}
