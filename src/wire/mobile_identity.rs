//! Mobile Identity (TS 24.008 10.5.1.4), which BSSGP, GMM and EPS NAS share.

use crate::types::Imsi;

const IMSI: u8 = 1;
const IMEI: u8 = 2;
const IMEISV: u8 = 3;
const TMSI: u8 = 4;
const ODD: u8 = 8;

/// The nibbles of BCD octets, the low one of each first.
pub(super) fn nibbles(octets: &[u8]) -> impl Iterator<Item = u8> + '_ {
    octets.iter().flat_map(|octet| [octet & 15, octet >> 4])
}

#[inline]
pub fn imsi(value: &[u8]) -> Option<Imsi> {
    // Some SGSNs leave the type at 0 in BSSGP's IMSI IE.
    if value.len() > 8 || value.first()? & 7 > IMSI {
        return None;
    }
    let filled = || value.iter().rev().fold(u64::MAX, |all, &octet| all << 8 | u64::from(octet));
    let octets = value.first_chunk().map_or_else(filled, |&all| u64::from_le_bytes(all));
    Imsi::from_nibbles(octets >> 4)
}

/// The IMSI's value, filled to 8 octets.
#[inline(always)]
pub fn encode_imsi(imsi: Imsi) -> [u8; 8] {
    let odd = ODD * (imsi.digit_count() % 2) as u8;
    (imsi.nibbles() << 4 | u64::from(odd | IMSI)).to_le_bytes()
}

/// As [`encode_imsi`], for the usual IMSI that fills all 8 octets: one of 14 or 15 digits.
#[inline(always)]
pub fn encode_long_imsi(imsi: Imsi) -> Option<u64> {
    const FILL: u64 = 0xf << 60;
    let value = imsi.nibbles() << 4 | u64::from(IMSI);
    if value < FILL {
        return Some(value | u64::from(ODD));
    }
    std::hint::cold_path();
    // This keeps the branch, which costs less than working both ways out.
    let value = std::hint::black_box(value);
    (value < FILL | FILL >> 4).then_some(value)
}

pub fn tmsi(value: &[u8]) -> Option<u32> {
    let (kind, tmsi) = value.split_first()?;
    tmsi.try_into().ok().filter(|_| kind & 7 == TMSI).map(u32::from_be_bytes)
}

/// An IMEISV, or an IMEI with `ff` for its version: a digit a nibble, the first highest.
pub fn device(value: &[u8]) -> Option<u64> {
    let digits = match (value.first()? & 7, value.len()) {
        (IMEI, 8) => 14,
        (IMEISV, 9) => 16,
        _ => return None,
    };
    let filled = nibbles(value).skip(1).take(digits).chain([15, 15]).take(16);
    Some(filled.fold(0, |all, digit| all << 4 | u64::from(digit)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_imsi_of_14_or_15_digits_is_long() {
        let long = |text: &str| encode_long_imsi(text.parse().unwrap()).map(u64::to_le_bytes);
        assert_eq!(long("262019876543219"), Some([0x29, 0x26, 0x10, 0x89, 0x67, 0x45, 0x23, 0x91]));
        assert_eq!(long("26201987654329"), Some([0x21, 0x26, 0x10, 0x89, 0x67, 0x45, 0x23, 0xf9]));
        assert_eq!([long("2620198765432"), long("262019")], [None; 2]);
    }
}
