//! An IMEISV as a number: a digit a nibble, the first highest, `f` where masked or absent; 0 if unknown.

const LOWEST_BITS: u64 = 0x1111_1111_1111_1111;

/// A bit for each digit that is `f`.
fn masked(device: u64) -> u64 {
    device & device >> 1 & device >> 2 & device >> 3 & LOWEST_BITS
}

/// Whether both are known, and differ in a digit that both have.
#[inline(always)]
pub fn devices_differ(a: u64, b: u64) -> bool {
    a != b && a != 0 && b != 0 && (a ^ b) & !((masked(a) | masked(b)) * 15) != 0
}

/// TS 23.003 6.2.2: a Type Allocation Code has eight decimal digits, and none repeats just one.
#[inline]
pub fn is_placeholder(device: u64) -> bool {
    let tac = (device >> 32) as u32;
    let above_nine = tac & (tac << 1 | tac << 2) & 0x8888_8888;
    above_nine != 0 || tac == tac.rotate_left(4)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_digits_that_both_have_can_differ() {
        let seen = 0x3512_3456_78ff_ff01;
        assert!(!devices_differ(seen, 0x3512_3456_7812_34ff));
        assert!(!devices_differ(seen, 0));
        assert!(devices_differ(seen, 0x3512_3456_78ff_ff02));
        assert!(devices_differ(seen, 0x3512_3456_7912_34ff));
    }

    #[test]
    fn filler_is_no_device() {
        for filler in [0, u64::MAX, 0x0000_0000_00ff_ff00, 0x1111_1111_11ff_ff11, 0xdead_beef << 32]
        {
            assert!(is_placeholder(filler), "{filler:x}");
        }
        assert!(!is_placeholder(0x0144_0900_12ff_ff01));
    }
}
