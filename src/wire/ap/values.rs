//! The values of the small IEs that the engine reads.

use super::protocol::Protocol;
use crate::types::{Imsi, is_placeholder};
use crate::wire::aper::{self, Scratch};
use crate::wire::{Octets, mobile_identity::nibbles};

pub(super) const PAGING_NB_IOT: u16 = 214;

/// A UE id: its length in the first octet, then the number. Some encoders leave an octet after it.
///
/// The length takes three bits for an AMF UE NGAP ID, which is `wide`, and two for the others.
#[inline(always)]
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

/// None for a placeholder, as some cores send for every phone.
#[inline(always)]
pub fn masked_imeisv(value: &[u8]) -> Option<u64> {
    value.first_chunk().copied().map(u64::from_be_bytes).filter(|&device| !is_placeholder(device))
}

/// Whether a voice support result says "supported"; none for an extension value.
pub fn voice_supported(value: &[u8]) -> Option<bool> {
    value.first().filter(|&&octet| octet < 0x80).map(|octet| octet & 0x40 == 0)
}

/// NGAP's UE Radio Capability for Paging, if it has only the one for NR.
#[inline(always)]
pub fn paging_nr_alone(value: &[u8]) -> Option<&[u8]> {
    let mut rest = Octets(value);
    if rest.u8()? & 0x70 == 0x40 { aper::take_short(&mut rest) } else { None }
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

/// The code sits `bits` into the value, and the TMSI at the next whole octet.
#[inline(always)]
fn s_tmsi_after(protocol: &Protocol, bits: u32, value: &[u8]) -> Option<u64> {
    let (code, tmsi) = if protocol.is_ngap() {
        let &[a, b, c, ref tmsi @ ..] = value.first_chunk::<7>()?;
        ((u32::from_be_bytes([a, b, c, 0]) << bits >> 16).into(), *tmsi)
    } else {
        let &[a, b, ref tmsi @ ..] = value.first_chunk::<6>()?;
        (u64::from(u16::from_be_bytes([a, b]) << bits >> 8), *tmsi)
    };
    Some(code << 32 | u64::from(u32::from_be_bytes(tmsi)))
}

#[inline(always)]
pub fn s_tmsi(protocol: &Protocol, value: &[u8]) -> Option<u64> {
    s_tmsi_after(protocol, 2, value)
}

pub enum PagingIdentity {
    Temporary(u64),
    Imsi(Imsi),
}

#[inline(always)]
pub fn paging_identity(protocol: &Protocol, value: &[u8]) -> Option<PagingIdentity> {
    match (protocol.is_ngap(), value.first()? >> 6) {
        (true, 0 | 1) => s_tmsi_after(protocol, 3, value).map(PagingIdentity::Temporary),
        (false, 0) => s_tmsi_after(protocol, 4, value).map(PagingIdentity::Temporary),
        (false, 1) => Imsi::from_digits(nibbles(&value[1..]).take_while(|&digit| digit != 15))
            .map(PagingIdentity::Imsi),
        _ => None,
    }
}

/// TS 36.413 9.2.3.10: the UE Identity Index value.
#[inline(always)]
pub fn paging_index(value: &[u8]) -> Option<u16> {
    Octets(value).u16().map(|bits| bits >> 6)
}

/// The core node that a GUMMEI or GUAMI names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CoreNode {
    /// The PLMN, above the MME group or the AMF region.
    pub core_pool: u64,
    /// The MME code, or the AMF set and pointer.
    pub code: u16,
}

#[inline(always)]
pub fn core_node(protocol: &Protocol, value: &[u8]) -> Option<CoreNode> {
    let &[_, p, l, m, a, b, c] = value.first_chunk()?;
    let (group, code) = if protocol.is_ngap() { ([0, a], [b, c]) } else { ([a, b], [0, c]) };
    let core_pool = u64::from_be_bytes([0, 0, 0, p, l, m, group[0], group[1]]);
    Some(CoreNode { core_pool, code: u16::from_be_bytes(code) })
}

/// The algorithm masks of the UE Security Capabilities IE, 16 bits each behind an extension bit.
#[inline(always)]
pub fn security(protocol: &Protocol, value: &[u8]) -> Option<u64> {
    let mask = |bits: u64, index: u32| bits >> (45 - 17 * index) & 0xffff;
    if protocol.is_ngap() {
        let &[ref head @ .., last] = value.first_chunk::<9>()?;
        let bits = u64::from_be_bytes(*head);
        let fourth = (bits << 6 | u64::from(last >> 2)) & 0xffff;
        Some(mask(bits, 0) << 48 | mask(bits, 1) << 32 | mask(bits, 2) << 16 | fourth)
    } else {
        let &[a, b, c, d, e] = value.first_chunk()?;
        let bits = u64::from_be_bytes([a, b, c, d, e, 0, 0, 0]);
        Some(mask(bits, 0) << 16 | mask(bits, 1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tai {
    pub plmn: u32,
    pub tac: u32,
}

/// A TAI from its PLMN on.
#[inline(always)]
fn tai(protocol: &Protocol, octets: &[u8]) -> Option<Tai> {
    let mut rest = Octets(octets);
    let [p, l, m] = rest.array()?;
    let tac = if protocol.is_ngap() { rest.number(3)? as u32 } else { rest.u16()?.into() };
    Some(Tai { plmn: u32::from_be_bytes([0, p, l, m]), tac })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    /// The only access that may be NB-IoT. None if its TAI cannot be reached.
    Eutra(Option<Tai>),
    Nr,
    Non3gpp,
}

/// S1AP's TAI, or NGAP's User Location Information.
#[inline(always)]
pub fn location(protocol: &Protocol, value: &[u8]) -> Location {
    let at = |offset| value.get(offset..).and_then(|octets| tai(protocol, octets));
    match value.first() {
        _ if !protocol.is_ngap() => Location::Eutra(at(1)),
        // The TAI follows a cell identity, unless that has extensions.
        Some(first @ 0x00..0x40) => Location::Eutra(at(8).filter(|_| first & 0x06 == 0)),
        Some(0x40..0x80) => Location::Nr,
        Some(_) => Location::Non3gpp,
        None => Location::Eutra(None),
    }
}

/// The first tracking area of a page. TS 23.401 4.3.5.3: a phone's areas all have the same access.
#[inline(always)]
pub fn first_paging_area(protocol: &Protocol, value: &[u8]) -> Option<Tai> {
    tai(protocol, value.get(if protocol.is_ngap() { 1 } else { 6 }..)?)
}

/// The groups of the Cause IE, as far as they tell a refusal from bad luck on the air.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Protocol,
    Unspecified,
    Other,
}

pub fn cause(protocol: &Protocol, value: &[u8]) -> Cause {
    let [first, second] = [0, 1].map(|at| value.get(at).copied().unwrap_or(0));
    // S1AP's choice has an extension bit, and NGAP's has none.
    let bits = u16::from_be_bytes([first, second]) << u32::from(!protocol.is_ngap());
    match (bits >> 13, bits >> 6 & 0x7f) {
        (3, _) => Cause::Protocol,
        (0, 0) | (4, _) => Cause::Unspecified,
        _ => Cause::Other,
    }
}
