//! AVX2, where the processor has it.

use std::ops::Range;

/// The octets in one vector.
pub const VECTOR: usize = 32;

/// What to compare in a vector's worth of octets, and what to add up.
#[repr(C, align(32))]
pub struct Stencil {
    /// XORed with a row, it clears the bits that are the model's, and makes each word fit an `i16`.
    pattern: [u16; VECTOR / 2],
    same: [u16; VECTOR / 2],
    weights: [i16; VECTOR / 2],
    /// What `pattern` takes from the sum, and the constant that is added to it.
    bias: u32,
}

impl Stencil {
    /// For the vector at `start` of a longer row. The bits that are set in `same` must be the model's.
    /// `summed` is of the row too, and starts and ends at even offsets of the vector.
    pub const fn new(
        model: &[u8],
        same: &[u8],
        start: usize,
        summed: Range<usize>,
        addend: u16,
    ) -> Self {
        let mut stencil =
            Self { pattern: [0; _], same: [0; _], weights: [0; _], bias: addend as u32 };
        let mut word = 0;
        while word < VECTOR / 2 {
            let offset = start + 2 * word;
            let mask = u16::from_le_bytes([same[offset], same[offset + 1]]);
            let pattern =
                u16::from_le_bytes([model[offset], model[offset + 1]]) & mask | 0x8000 & !mask;
            (stencil.pattern[word], stencil.same[word]) = (pattern, mask);
            if offset >= summed.start && offset < summed.end {
                stencil.weights[word] = 1;
                stencil.bias += pattern as u32;
            }
            word += 1;
        }
        stencil
    }
}

/// Tells whether two sums are multiples of 65,535, as those under an Internet checksum are (RFC 1071).
#[derive(Clone, Copy)]
pub struct Sums {
    pub first_is_valid: bool,
    pub both_are_valid: bool,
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

/// Within [`widest`], runs `work` as a function of its own, which has all the registers for its loop.
#[inline(never)]
pub fn apart<R>(wide: Option<Wide>, work: impl FnOnce(Option<Wide>) -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if wide.is_some() {
        // SAFETY: only `x86::run` makes a `Wide`.
        return unsafe { x86::run(work) };
    }
    plainly(work)
}

#[inline(never)]
fn plainly<R>(work: impl FnOnce(Option<Wide>) -> R) -> R {
    work(None)
}

/// The same reference, of which the compiler has forgotten what it knew. Unlike
/// [`std::hint::black_box`], it stays in its register.
#[inline(always)]
pub fn opaque<T>(value: &T) -> &T {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the assembly is empty, so the address is still that of `value`.
    unsafe {
        let mut address = std::ptr::from_ref(value).expose_provenance();
        std::arch::asm!("/* {} */", inout(reg) address, options(pure, nomem, nostack, preserves_flags));
        &*std::ptr::with_exposed_provenance(address)
    }
    #[cfg(not(target_arch = "x86_64"))]
    value
}

impl Wide {
    /// Adds up each row's little-endian 16-bit words, as its stencil says. None if either differs from its model.
    #[inline(always)]
    pub fn check(self, stencils: &[Stencil; 2], rows: [&[u8; VECTOR]; 2]) -> Option<Sums> {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: only `x86::run` makes a `Wide`.
        return unsafe { x86::check(stencils, rows) };
        #[cfg(not(target_arch = "x86_64"))]
        unreachable!("no `Wide` is made for {} stencils and {rows:?}", stencils.len())
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::{Stencil, Sums, VECTOR, Wide};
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
    pub unsafe fn check(stencils: &[Stencil; 2], rows: [&[u8; VECTOR]; 2]) -> Option<Sums> {
        /// Multiplying by it maps the multiples of 0xffff to 0, 1, 2 and so on, and the rest above 0xffff.
        const INVERSE: u32 = 0xfffe_ffff;
        // SAFETY: each load is of an array of one vector's size.
        unsafe {
            let mut sums = [_mm256_setzero_si256(); 2];
            for ((stencil, row), sum) in stencils.iter().zip(rows).zip(&mut sums) {
                let load = |words: *const u16| _mm256_loadu_si256(words.cast());
                let row =
                    _mm256_xor_si256(load(row.as_ptr().cast()), load(stencil.pattern.as_ptr()));
                if _mm256_testz_si256(row, load(stencil.same.as_ptr())) == 0 {
                    return None;
                }
                *sum = _mm256_madd_epi16(row, load(stencil.weights.as_ptr().cast()));
            }

            let eight = _mm256_hadd_epi32(sums[0], sums[1]);
            let four =
                _mm_add_epi32(_mm256_castsi256_si128(eight), _mm256_extracti128_si256::<1>(eight));
            let biases = _mm_setr_epi32(stencils[0].bias as i32, stencils[1].bias as i32, 0, 0);
            let two = _mm_add_epi32(_mm_hadd_epi32(four, four), biases);
            let quotients = _mm_mullo_epi32(two, _mm_set1_epi32(INVERSE as i32));
            let are_small = |high: i64| _mm_testz_si128(quotients, _mm_set_epi64x(0, high)) != 0;
            Some(Sums {
                first_is_valid: are_small(0xffff_0000),
                both_are_valid: are_small(0xffff_0000_ffff_0000_u64 as i64),
            })
        }
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;
    use std::array::from_fn;

    #[test]
    fn rows_that_fit_their_stencils_have_their_sums_checked() {
        let mut random = fastrand::Rng::with_seed(1);
        let spans = [12..32, 2..30];
        for bit in 0..2 * 8 * VECTOR {
            let [models, same]: [[[u8; VECTOR]; 2]; 2] =
                from_fn(|_| from_fn(|_| from_fn(|_| random.u8(..))));
            let sum = |rows: &[[u8; VECTOR]; 2], row: usize| -> u32 {
                let words = rows[row][spans[row].clone()].as_chunks().0.iter();
                words.map(|&word| u32::from(u16::from_le_bytes(word))).sum()
            };
            let addends: [u32; 2] = from_fn(|row| 0xffff - sum(&models, row) % 0xffff);
            let stencils = from_fn(|row| {
                Stencil::new(&models[row], &same[row], 0, spans[row].clone(), addends[row] as u16)
            });
            let mut rows = models;
            rows.as_flattened_mut()[bit / 8] ^= 1 << (bit % 8);
            let fits = same.as_flattened()[bit / 8] >> (bit % 8) & 1 == 0;
            let is_valid = |row| (sum(&rows, row) + addends[row]).is_multiple_of(0xffff);
            let expected = fits.then(|| [is_valid(0), is_valid(0) && is_valid(1)]);
            let found = widest(|wide| wide.map(|wide| wide.check(&stencils, rows.each_ref())));
            let found =
                found.map(|sums| sums.map(|sums| [sums.first_is_valid, sums.both_are_valid]));
            assert_eq!(found, x86::is_present().then_some(expected), "bit {bit}");
        }
    }
}
