//! CRC32c (RFC 9260 appendix A), by the processor's instruction where it has one.

const POLYNOMIAL: u32 = 0x82f6_3b78;

const fn times_x(mut value: u32, mut times: usize) -> u32 {
    while times > 0 {
        value = (value >> 1) ^ (POLYNOMIAL * (value & 1));
        times -= 1;
    }
    value
}

/// Advances the register over `octets`. A checksum starts from all ones and is inverted at the end.
#[inline]
pub fn crc32c_update(register: u32, octets: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if x86::is_present() {
        // SAFETY: the processor has both features.
        return unsafe { x86::update(register, octets) };
    }
    portable(register, octets)
}

/// The checksum of an SCTP packet that has these ports and tag, and these chunks.
#[inline]
pub fn sctp_checksum(ports_and_tag: [u8; 8], chunks: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if x86::is_present() {
        // SAFETY: the processor has both features.
        return unsafe { x86::sctp(ports_and_tag, chunks) };
    }
    ![&ports_and_tag[..], &[0; 4], chunks].into_iter().fold(!0, portable)
}

/// Shows that the processor has the instruction, so that a short packet needs neither a test nor a call.
#[derive(Clone, Copy)]
pub struct CrcInstruction(());

impl CrcInstruction {
    /// On another processor than x86-64 it stands for the portable way.
    pub fn detect() -> Option<Self> {
        #[cfg(target_arch = "x86_64")]
        if !x86::is_present() {
            return None;
        }
        Some(Self(()))
    }

    /// As [`sctp_checksum`], for chunks whose length is a multiple of four.
    #[inline(always)]
    pub fn sctp(self, ports_and_tag: u64, chunks: &[u8]) -> u32 {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: `self` shows that the processor has both features.
        return unsafe { x86::sctp_inline(ports_and_tag, chunks) };
        #[cfg(not(target_arch = "x86_64"))]
        sctp_checksum(ports_and_tag.to_le_bytes(), chunks)
    }
}

/// What a run of octets does to the register, so that it need not be read again.
#[derive(Clone, Copy, Debug)]
pub struct CrcOfRun {
    from_zero: u32,
    /// x to the power of the run's bits, less the 33 that the multiplication adds.
    shift: u32,
}

impl CrcOfRun {
    /// The shortest run that this serves for.
    pub const SHORTEST: usize = 8;

    pub fn new(octets: &[u8]) -> Self {
        const ZEROS: [u8; 512] = [0; _];
        // The register 1 stands for x to the power 31, and each zero octet multiplies by x to the 8.
        let (mut shift, mut left) = (1, octets.len().saturating_sub(Self::SHORTEST));
        while left > 0 {
            let count = left.min(ZEROS.len());
            (shift, left) = (crc32c_update(shift, &ZEROS[..count]), left - count);
        }
        Self { from_zero: crc32c_update(0, octets), shift }
    }

    /// The register after the run.
    #[inline]
    pub fn after(self, register: u32) -> u32 {
        #[cfg(target_arch = "x86_64")]
        if x86::is_present() {
            // SAFETY: the processor has both features.
            return unsafe { x86::multiply(register, self.shift) } ^ self.from_zero;
        }
        portable_multiply(register, self.shift) ^ self.from_zero
    }
}

fn portable_multiply(a: u32, b: u32) -> u32 {
    let product =
        (0..32).fold(0, |product, bit| product ^ ((u64::from(a) << bit) * u64::from(b >> bit & 1)));
    portable(0, &product.to_le_bytes())
}

fn portable(register: u32, octets: &[u8]) -> u32 {
    static TABLE: [u32; 256] = {
        let (mut table, mut index) = ([0; 256], 0);
        while index < 256 {
            table[index] = times_x(index as u32, 8);
            index += 1;
        }
        table
    };
    octets.iter().fold(register, |register, &octet| {
        register >> 8 ^ TABLE[usize::from(register as u8 ^ octet)]
    })
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    #[inline(always)]
    pub fn is_present() -> bool {
        static PRESENT: AtomicBool = AtomicBool::new(false);
        #[cold]
        fn detect() -> bool {
            let is_present =
                is_x86_feature_detected!("sse4.2") && is_x86_feature_detected!("pclmulqdq");
            PRESENT.store(is_present, Relaxed);
            is_present
        }
        PRESENT.load(Relaxed) || detect()
    }

    /// The instruction takes three cycles and can start in each, so three lanes run side by side.
    const LANE: usize = 128;

    /// x to the power 8n - 33: a carry-less product with it moves a register over `n` octets.
    const fn shift_over(octets: usize) -> i64 {
        super::times_x(1, 8 * (octets - 8)) as i64
    }

    #[target_feature(enable = "sse4.2,pclmulqdq")]
    pub fn sctp(ports_and_tag: [u8; 8], chunks: &[u8]) -> u32 {
        let register = _mm_crc32_u64(u32::MAX.into(), u64::from_le_bytes(ports_and_tag));
        !update(_mm_crc32_u32(register as u32, 0), chunks)
    }

    /// Advances a register over whole blocks in a loop, and over the rest by jumping into a row of
    /// instructions. It is not a call, so that a caller's loop keeps its registers.
    ///
    /// # Safety
    /// The processor has SSE 4.2 and PCLMULQDQ. The length of `octets` is a multiple of four.
    #[inline(always)]
    unsafe fn advance(mut register: u64, octets: &[u8]) -> u64 {
        // SAFETY: each instruction of the row has ten octets, and the last n read the last n words.
        unsafe {
            std::arch::asm!(
                "cmp {len}, {block}",
                "jb 3f",
                "2:",
                "xor {second:e}, {second:e}",
                "xor {third:e}, {third:e}",
                ".set .Lcrc_offset, 0",
                ".rept {lane} / 8",
                "crc32 rax, qword ptr [rsi + .Lcrc_offset]",
                "crc32 {second}, qword ptr [rsi + .Lcrc_offset + {lane}]",
                "crc32 {third}, qword ptr [rsi + .Lcrc_offset + 2 * {lane}]",
                ".set .Lcrc_offset, .Lcrc_offset + 8",
                ".endr",
                "movq {a}, rax",
                "movq {b}, {second}",
                "pclmulqdq {a}, {shifts}, 0x00",
                "pclmulqdq {b}, {shifts}, 0x10",
                "pxor {a}, {b}",
                "movq {second}, {a}",
                "xor eax, eax",
                "crc32 rax, {second}",
                "xor rax, {third}",
                "add rsi, {block}",
                "sub {len}, {block}",
                "cmp {len}, {block}",
                "jae 2b",
                "3:",
                "test {len:l}, 4",
                "jz 4f",
                "crc32 eax, dword ptr [rsi]",
                "4:",
                "add rsi, {len}",
                "shr {len}, 3",
                "imul {len}, {len}, -10",
                "lea {second}, [rip + 5f]",
                "add {second}, {len}",
                "notrack jmp {second}",
                ".set .Lcrc_offset, -{block}",
                ".rept {block} / 8",
                // crc32 rax, qword ptr [rsi + offset], with an offset of four octets.
                ".byte 0xf2, 0x48, 0x0f, 0x38, 0xf1, 0x86",
                ".long .Lcrc_offset",
                ".set .Lcrc_offset, .Lcrc_offset + 8",
                ".endr",
                "5:",
                len = inout(reg) octets.len() => _,
                second = out(reg) _,
                third = out(reg) _,
                a = out(xmm_reg) _,
                b = out(xmm_reg) _,
                lane = const LANE,
                block = const 3 * LANE,
                shifts = in(xmm_reg) _mm_set_epi64x(const { shift_over(LANE) }, const { shift_over(2 * LANE) }),
                inout("rax") register,
                inout("rsi") octets.as_ptr() => _,
                options(pure, readonly, nostack),
            );
        }
        register
    }

    /// An intrinsic would not be inlined into a caller that is built for any x86-64.
    ///
    /// # Safety
    /// The processor has SSE 4.2 and PCLMULQDQ.
    #[inline(always)]
    pub unsafe fn sctp_inline(ports_and_tag: u64, chunks: &[u8]) -> u32 {
        let mut register = u64::from(u32::MAX);
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            std::arch::asm!(
                "crc32 {register}, {header}",
                "crc32 {register:e}, {zero:e}",
                register = inout(reg) register,
                header = in(reg) ports_and_tag,
                zero = in(reg) 0,
                options(pure, nomem, nostack, preserves_flags),
            );
            !(advance(register, &chunks[..chunks.len() & !3]) as u32)
        }
    }

    #[target_feature(enable = "sse4.2,pclmulqdq")]
    pub fn multiply(a: u32, b: u32) -> u32 {
        let product =
            _mm_clmulepi64_si128::<0>(_mm_cvtsi32_si128(a as i32), _mm_cvtsi32_si128(b as i32));
        _mm_crc32_u64(0, _mm_cvtsi128_si64(product) as u64) as u32
    }

    #[target_feature(enable = "sse4.2,pclmulqdq")]
    pub fn update(register: u32, octets: &[u8]) -> u32 {
        let (words, tail) = octets.as_chunks::<4>();
        // SAFETY: the processor has both features.
        let register = unsafe { advance(register.into(), words.as_flattened()) } as u32;
        tail.iter().fold(register, |register, &octet| _mm_crc32_u8(register, octet))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_stands_for_its_octets() {
        let mut random = fastrand::Rng::with_seed(2);
        for len in [CrcOfRun::SHORTEST, 9, 519, 520, 521, 12_345] {
            let (octets, register): (Vec<u8>, _) =
                ((0..len).map(|_| random.u8(..)).collect(), random.u32(..));
            let (run, expected) = (CrcOfRun::new(&octets), portable(register, &octets));
            assert_eq!(run.after(register), expected, "{len}");
            assert_eq!(portable_multiply(register, run.shift) ^ run.from_zero, expected, "{len}");
        }
    }

    #[test]
    fn the_inlined_checksum_is_the_portable_one() {
        let octets: Vec<u8> = (0..1508).map(|at| (at * 31 % 251) as u8).collect();
        let (&header, chunks) = octets.split_first_chunk().unwrap();
        for (crc, len) in CrcInstruction::detect().into_iter().cycle().zip((0..=1500).step_by(4)) {
            let expected = ![&header[..], &[0; 4], &chunks[..len]].into_iter().fold(!0, portable);
            assert_eq!(crc.sctp(u64::from_le_bytes(header), &chunks[..len]), expected, "{len}");
        }
    }

    #[test]
    fn both_ways_agree_with_the_published_check_value_and_each_other() {
        assert_eq!(!portable(!0, b"123456789"), 0xe306_9283);
        let mut random = fastrand::Rng::with_seed(1);
        let octets: Vec<u8> = (0..7000).map(|_| random.u8(..)).collect();
        for len in (0..400).chain([3071, 3072, 3073, 6999]) {
            assert_eq!(
                crc32c_update(!0, &octets[1..=len]),
                portable(!0, &octets[1..=len]),
                "{len}"
            );
        }
    }
}
