//! The lists in setup, configuration and reset messages.

use super::protocol::Protocol;
use super::sequence::{extensions, skip_sequence};
use super::values::{CoreNode, Tai};
use crate::wire::bit_reader::{BitError, BitReader};
use crate::wire::octets::number;
use smallvec::SmallVec;

/// Each tracking area that a radio node lists, and whether it is NB-IoT.
pub fn supported_areas(
    protocol: &Protocol,
    value: &[u8],
    mut visit: impl FnMut(Tai, bool),
) -> Result<(), BitError> {
    let (mut bits, ngap) = (BitReader::aligned(value), protocol.is_ngap());
    for _ in 0..bits.number(1, 256)? {
        let (extended, has_extensions) = (bits.bit()?, bits.bit()?);
        let tac = if ngap { number(bits.octets(3)?) } else { bits.bits(16)? } as u32;
        let mut plmns = SmallVec::<[u32; 12]>::new();
        for _ in 0..bits.number(1, if ngap { 12 } else { 6 })? {
            plmns.push(
                if ngap { broadcast_plmn(&mut bits)? } else { number(bits.octets(3)?) } as u32
            );
        }
        // RAT-Information "nb-IoT", and RAT-Type "nbiot".
        let marker: (usize, &[u8]) = if ngap { (179, &[0x40]) } else { (232, &[0x00]) };
        let mut nb_iot = false;
        extensions(&mut bits, has_extensions, extended, |id, value| {
            nb_iot |= (id, value) == marker
        })?;
        plmns.into_iter().for_each(|plmn| visit(Tai { plmn, tac }, nb_iot));
    }
    Ok(())
}

fn broadcast_plmn(bits: &mut BitReader<'_>) -> Result<u64, BitError> {
    let mut plmn = 0;
    skip_sequence(bits, |bits| {
        plmn = number(bits.octets(3)?);
        (0..bits.number(1, 1024)?).try_for_each(|_| skip_sequence(bits, skip_slice))
    })?;
    Ok(plmn)
}

/// An S-NSSAI.
pub(super) fn skip_slice(bits: &mut BitReader<'_>) -> Result<(), BitError> {
    let (extended, mut present) = (bits.bit()?, bits.presence(2)?);
    bits.skip(8)?;
    if present.take() {
        bits.octets(3)?;
    }
    extensions(bits, present.take(), extended, |_, _| {})
}

/// The first `most` GUMMEIs or GUAMIs that a core node serves.
pub fn served_core_nodes(
    protocol: &Protocol,
    value: &[u8],
    most: usize,
) -> Result<Vec<CoreNode>, BitError> {
    let mut bits = BitReader::aligned(value);
    if protocol.is_ngap() {
        served_guamis(&mut bits, most)
    } else {
        served_gummeis(&mut bits, most)
    }
}

fn served_guamis(bits: &mut BitReader<'_>, most: usize) -> Result<Vec<CoreNode>, BitError> {
    let mut served = Vec::new();
    for _ in 0..bits.number(1, 256)?.min(most) {
        let (extended, mut present) = (bits.bit()?, bits.presence(2)?);
        skip_sequence(bits, |guami| {
            let core_pool = number(guami.octets(3)?) << 16 | guami.bits(8)?;
            served.push(CoreNode { core_pool, code: guami.bits(16)? as u16 });
            Ok(())
        })?;
        if present.take() {
            let backup_name = if bits.bit()? { bits.length()?.0 } else { bits.number(1, 150)? };
            bits.octets(backup_name)?;
        }
        extensions(bits, present.take(), extended, |_, _| {})?;
    }
    Ok(served)
}

/// TS 36.413 9.1.8.5: the first item is LTE's, and later ones are mapped from other systems.
fn served_gummeis(bits: &mut BitReader<'_>, most: usize) -> Result<Vec<CoreNode>, BitError> {
    let _items_and_preamble = (bits.number(1, 8)?, bits.skip(2)?);
    let count = bits.number(1, 32)?;
    let plmns = bits.octets(3 * count)?;
    let count = bits.number(1, 65_535)?;
    let groups = bits.octets(2 * count)?;
    let count = bits.number(1, 256)?;
    let codes = bits.octets(count)?;
    let pools = plmns
        .chunks(3)
        .flat_map(|plmn| groups.chunks(2).map(move |group| number(plmn) << 16 | number(group)));
    let nodes = pools.flat_map(|core_pool| {
        codes.iter().map(move |&code| CoreNode { core_pool, code: code.into() })
    });
    Ok(nodes.take(most).collect())
}

/// The core and RAN ids of each connection that a reset lists. False if it resets them all.
pub fn reset_list(
    protocol: &Protocol,
    value: &[u8],
    mut visit: impl FnMut(Option<u64>, Option<u64>),
) -> Result<bool, BitError> {
    let mut bits = BitReader::aligned(value);
    if bits.bits(2)? != 1 {
        return Ok(false);
    }
    // X.691 11.9.4.1: a count that may reach 64K is written as an unconstrained length.
    let count = if protocol.is_ngap() { bits.length()?.0 } else { bits.number(1, 256)? };
    for _ in 0..count {
        if !protocol.is_ngap() {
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
        let (core, ran) = (id(if protocol.is_ngap() { 3 } else { 2 })?, id(2)?);
        extensions(&mut bits, present.take(), extended, |_, _| {})?;
        visit(core, ran);
    }
    Ok(true)
}
