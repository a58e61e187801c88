//! The values of the small IEs that the engine reads.

use super::Protocol;
use crate::types::Imsi;
use crate::wire::aper::{self, Scratch};
use crate::wire::bit_reader::{BitError, BitReader};
use crate::wire::{Octets, mobile_identity::nibbles, octets::number};

pub(super) const PAGING_NB_IOT: u16 = 214;

/// A UE id: its length in the first octet, then the number. Some encoders leave an octet after it.
///
/// The length takes three bits for an AMF UE NGAP ID, which is `wide`, and two for the others.
#[inline]
pub fn ue_id(value: &[u8], wide: bool) -> Option<u64> {
    let (length, rest) = value.split_first()?;
    let last = usize::from(length >> if wide { 5 } else { 6 });
    match *rest.get(..=last)? {
        [a] => Some(a.into()),
        [a, b] => Some(u16::from_be_bytes([a, b]).into()),
        [a, b, c] => Some(u32::from_be_bytes([0, a, b, c]).into()),
        [a, b, c, d] => Some(u32::from_be_bytes([a, b, c, d]).into()),
        [a, b, c, d, e] => Some(u64::from_be_bytes([0, 0, 0, a, b, c, d, e])),
        _ => None,
    }
}

#[inline]
pub fn masked_imeisv(value: &[u8]) -> Option<u64> {
    value.first_chunk().copied().map(u64::from_be_bytes)
}

/// Whether a voice support result says "supported"; none for an extension value.
pub fn voice_supported(value: &[u8]) -> Option<bool> {
    value.first().filter(|&&octet| octet < 0x80).map(|octet| octet & 0x40 == 0)
}

/// NGAP's UE Radio Capability for Paging: NR, E-UTRA and NB-IoT.
pub fn paging_parts<'a>(
    value: &'a [u8],
    scratch: &mut Scratch<'a>,
) -> Option<[Option<&'a [u8]>; 3]> {
    let mut rest = Octets(value);
    let present = rest.u8()?;
    let mut parts = [None; 3];
    for (part, _) in parts.iter_mut().zip([0x40, 0x20]).filter(|(_, bit)| present & bit != 0) {
        *part = Some(aper::take(&mut rest, scratch)?);
    }
    if present & 0x10 != 0 {
        for _ in 0..=rest.u16()? {
            let (id, _criticality, value) =
                (rest.u16()?, rest.u8()?, aper::take(&mut rest, scratch)?);
            if id == PAGING_NB_IOT {
                parts[2] = Some(aper::take(&mut Octets(value), scratch)?);
            }
        }
    }
    Some(parts)
}

pub enum PagingIdentity {
    Temporary(u64),
    Imsi(Imsi),
}

/// The core node that a GUMMEI or GUAMI names.
#[derive(Clone, Copy, Debug)]
pub struct CoreNode {
    /// The PLMN, above the MME group or the AMF region.
    pub realm: u64,
    /// The MME code, or the AMF set and pointer.
    pub code: u64,
}

impl Protocol {
    #[inline]
    pub fn s_tmsi(&self, value: &[u8]) -> Option<u64> {
        self.s_tmsi_after(2, value)
    }

    /// The code sits `bits` into the value, and the TMSI at the next whole octet.
    #[inline]
    fn s_tmsi_after(&self, bits: usize, value: &[u8]) -> Option<u64> {
        let code_octets = if self.is_ngap() { 2 } else { 1 };
        let mut rest = Octets(value);
        let code = rest.number(code_octets + 1)? >> (8 - bits) & !(u64::MAX << (8 * code_octets));
        Some(code << 32 | u64::from(rest.u32()?))
    }

    pub fn paging_identity(&self, value: &[u8]) -> Option<PagingIdentity> {
        match (self.is_ngap(), value.first()? >> 6) {
            (true, 0 | 1) => self.s_tmsi_after(3, value).map(PagingIdentity::Temporary),
            (false, 0) => self.s_tmsi_after(4, value).map(PagingIdentity::Temporary),
            (false, 1) => Imsi::from_digits(nibbles(&value[1..]).take_while(|&digit| digit != 15))
                .map(PagingIdentity::Imsi),
            _ => None,
        }
    }

    #[inline]
    pub fn core_node(&self, value: &[u8]) -> Option<CoreNode> {
        let mut rest = Octets(value.get(1..)?);
        let (group, code) = if self.is_ngap() { (1, 2) } else { (2, 1) };
        Some(CoreNode {
            realm: rest.number(3)? << 16 | rest.number(group)?,
            code: rest.number(code)?,
        })
    }

    /// The algorithm masks, 16 bits each behind an extension bit.
    #[inline]
    pub fn security(&self, value: &[u8]) -> u64 {
        let bits = value
            .iter()
            .chain(&[0; 9])
            .take(9)
            .fold(0, |bits, &octet| bits << 8 | u128::from(octet));
        let mask = |index: u32| (bits >> (72 - 19 - 17 * index)) as u64 & 0xffff;
        (0..if self.is_ngap() { 4 } else { 2 }).fold(0, |all, index| all << 16 | mask(index))
    }

    /// The tracking area of a TAI, or of a location on E-UTRA, the only access with NB-IoT.
    pub fn eutra_tac(&self, value: &[u8]) -> Option<u32> {
        match value {
            [0x00..=0x3f, ..] if self.is_ngap() && value[0] & 0x06 == 0 => value.get(11..14),
            _ if self.is_ngap() => None,
            _ => value.get(4..6),
        }
        .map(|tac| number(tac) as u32)
    }

    /// The tracking areas that a radio node lists as NB-IoT.
    pub fn nb_iot_tacs(&self, value: &[u8], mut visit: impl FnMut(u32)) -> Result<(), BitError> {
        let mut bits = BitReader::aligned(value);
        for _ in 0..bits.number(1, 256)? {
            let (extended, has_extensions) = (bits.bit()?, bits.bit()?);
            let tac = if self.is_ngap() { number(bits.octets(3)?) } else { bits.bits(16)? };
            if self.is_ngap() {
                (0..bits.number(1, 12)?).try_for_each(|_| skip_broadcast_plmn(&mut bits))?;
            } else {
                (0..bits.number(1, 6)?).try_for_each(|_| bits.octets(3).map(drop))?;
            }
            // RAT-Information "nb-IoT", and RAT-Type "nbiot".
            let nb_iot: (usize, &[u8]) =
                if self.is_ngap() { (179, &[0x40]) } else { (232, &[0x00]) };
            extensions(&mut bits, has_extensions, extended, |id, value| {
                if (id, value) == nb_iot {
                    visit(tac as u32);
                }
            })?;
        }
        Ok(())
    }

    /// The core and RAN ids of each connection that a reset lists. False if it resets them all.
    pub fn reset_list(
        &self,
        value: &[u8],
        mut visit: impl FnMut(Option<u64>, Option<u64>),
    ) -> Result<bool, BitError> {
        let mut bits = BitReader::aligned(value);
        if bits.bits(2)? != 1 {
            return Ok(false);
        }
        // X.691 11.9.4.1: a count that may reach 64K is written as an unconstrained length.
        let count = if self.is_ngap() { bits.length()?.0 } else { bits.number(1, 256)? };
        for _ in 0..count {
            if !self.is_ngap() {
                bits.octets(3)?;
                bits.length()?;
            }
            let (extended, mut present) = (bits.bit()?, bits.presence(3)?);
            let mut id = |length_bits| {
                let read = |bits: &mut BitReader<'_>| {
                    bits.bits(length_bits).and_then(|len| bits.octets(len as usize + 1)).map(number)
                };
                present.take().then(|| read(&mut bits)).transpose()
            };
            let (core, ran) = (id(if self.is_ngap() { 3 } else { 2 })?, id(2)?);
            extensions(&mut bits, present.take(), extended, |_, _| {})?;
            visit(core, ran);
        }
        Ok(true)
    }
}

/// The end of a SEQUENCE: its `iE-Extensions`, and any additions after its marker.
fn extensions<'a>(
    bits: &mut BitReader<'a>,
    present: bool,
    extended: bool,
    mut visit: impl FnMut(usize, &'a [u8]),
) -> Result<(), BitError> {
    for _ in 0..if present { bits.number(1, 65_535)? } else { 0 } {
        let id = bits.number(0, 65_535)?;
        bits.skip(2)?;
        let len = bits.length()?.0;
        visit(id, bits.octets(len)?);
    }
    bits.skip_additions(extended)
}

/// A SEQUENCE whose only optional field is its `iE-Extensions`.
fn skip_sequence(
    bits: &mut BitReader<'_>,
    fields: impl FnOnce(&mut BitReader<'_>) -> Result<(), BitError>,
) -> Result<(), BitError> {
    let (extended, has_extensions) = (bits.bit()?, bits.bit()?);
    fields(bits)?;
    extensions(bits, has_extensions, extended, |_, _| {})
}

fn skip_broadcast_plmn(bits: &mut BitReader<'_>) -> Result<(), BitError> {
    let skip_slice = |bits: &mut BitReader<'_>| {
        let (extended, mut present) = (bits.bit()?, bits.presence(2)?);
        bits.skip(8)?;
        if present.take() {
            bits.octets(3)?;
        }
        extensions(bits, present.take(), extended, |_, _| {})
    };
    skip_sequence(bits, |bits| {
        bits.octets(3)?;
        (0..bits.number(1, 1024)?).try_for_each(|_| skip_sequence(bits, skip_slice))
    })
}

/// Hands over each NAS PDU in an E-RAB To Be Setup List. None if the list cannot be read.
#[inline]
pub fn bearer_nas<'a>(value: &'a [u8], mut visit: impl FnMut(&'a [u8])) -> Option<()> {
    const HAS_NAS: u8 = 0x40;
    let mut list = Octets(value);
    for _ in 0..=list.u8()? {
        list.take(3)?;
        let item = aper::take_short(&mut list)?;
        if item.first()? & HAS_NAS != 0 {
            visit(item_nas(item).ok()?);
        }
    }
    Some(())
}

fn item_nas(item: &[u8]) -> Result<&[u8], BitError> {
    let mut bits = BitReader::aligned(item);
    // The item's own preamble and the E-RAB id take one octet.
    bits.skip(8)?;
    let (extended, mut present) = (bits.bit()?, bits.presence(2)?);
    let _qci = bits.octets(1)?;
    skip_sequence(&mut bits, |priority| priority.skip(6))?;
    if present.take() {
        let skip_rate = |bits: &mut BitReader<'_>| {
            bits.bits(3).and_then(|len| bits.octets(len as usize + 1).map(drop))
        };
        skip_sequence(&mut bits, |rates| (0..4).try_for_each(|_| skip_rate(rates)))?;
    }
    extensions(&mut bits, present.take(), extended, |_, _| {})?;
    let address_bits = if bits.bit()? { bits.length()?.0 } else { bits.number(1, 160)? };
    let _address_and_teid = bits.octets(address_bits.div_ceil(8) + 4)?;
    let len = bits.length()?.0;
    bits.octets(len)
}
