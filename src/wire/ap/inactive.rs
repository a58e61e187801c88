//! Core Network Assistance Information for RRC INACTIVE (TS 38.413 9.3.1.15), with which a gNB pages
//! by itself. The paging capability is one of its extensions.

use super::rewrite::{IGNORE, Value};
use super::sequence::{extensions, skip_sequence};
use crate::wire::Octets;
use crate::wire::aper;
use crate::wire::bit_reader::{BitError, BitReader};

const PAGING_CAPABILITY: u16 = 118;
/// The extensions that come before it: the E-UTRA eDRX information, and the extended index.
const EARLIER: [u16; 2] = [223, 280];
const HAS_EXTENSIONS: u8 = 0x08;

/// Writes the IE's value again with the paging capability. None if it has one, or cannot be read.
pub fn add_paging_capability(value: &[u8], paging: &Value<'_>, out: &mut Vec<u8>) -> Option<()> {
    // Additions after the extension marker would have to move by single bits.
    let preamble = *value.first().filter(|&&preamble| preamble < 0x80)?;
    let (root, rest) = value.split_at_checked(root_bits(value).ok()?.div_ceil(8))?;
    let mut rest = Octets(rest);
    let count = if preamble & HAS_EXTENSIONS == 0 { 0 } else { rest.u16()?.checked_add(1)? };
    let (all, mut later) = (rest.0, rest.0);
    for _ in 0..count {
        let (id, _criticality, _value) = (rest.u16()?, rest.u8()?, aper::take_short(&mut rest)?);
        (id != PAGING_CAPABILITY).then_some(())?;
        if EARLIER.contains(&id) {
            later = rest.0;
        }
    }
    rest.0.is_empty().then_some(())?;

    out.clear();
    out.extend_from_slice(root);
    out[0] |= HAS_EXTENSIONS;
    out.extend_from_slice(&count.to_be_bytes());
    out.extend_from_slice(&all[..all.len() - later.len()]);
    out.extend_from_slice(&[0, PAGING_CAPABILITY as u8, IGNORE]);
    aper::wrap(out, paging.len(), |out| paging.write(out));
    out.extend_from_slice(later);
    Some(())
}

/// The bits before the extensions.
fn root_bits(value: &[u8]) -> Result<usize, BitError> {
    let mut bits = BitReader::aligned(value);
    let (_extended, mut present) = (bits.bit()?, bits.presence(4)?);
    if bits.bit()? {
        // An identity index of a later release.
        return Err(BitError::OutOfRange);
    }
    bits.skip(10)?;
    if present.take() {
        let _drx = bits.extensible_index(4)?;
    }
    let _periodic_timer = bits.bits(8)?;
    if present.take() {
        let _mico = bits.extensible_index(1)?;
    }
    for _ in 0..bits.number(1, 16)? {
        skip_sequence(&mut bits, |item| skip_sequence(item, |tai| tai.octets(6).map(drop)))?;
    }
    if present.take() {
        skip_expected_behaviour(&mut bits)?;
    }
    Ok(bits.position())
}

/// TS 38.413 9.3.1.93.
fn skip_expected_behaviour(bits: &mut BitReader<'_>) -> Result<(), BitError> {
    let (extended, mut present) = (bits.bit()?, bits.presence(5)?);
    if present.take() {
        let (extended, mut present) = (bits.bit()?, bits.presence(4)?);
        for _period in 0..2 {
            if present.take() {
                _ = if bits.bit()? { bits.long_number()? } else { bits.number(1, 181)? };
            }
        }
        if present.take() {
            let _source = bits.extensible_index(2)?;
        }
        extensions(bits, present.take(), extended, |_, _| {})?;
    }
    for values in [7, 2] {
        if present.take() {
            let _handover_interval_or_mobility = bits.extensible_index(values)?;
        }
    }
    if present.take() {
        for _ in 0..bits.number(1, 16)? {
            let (extended, mut present) = (bits.bit()?, bits.presence(2)?);
            let cell_bits =
                [36, 28].get(bits.number(0, 2)?).copied().ok_or(BitError::OutOfRange)?;
            skip_sequence(bits, |cell| cell.octets(3).and_then(|_plmn| cell.skip(cell_bits)))?;
            if present.take() {
                let _time_stayed = bits.number(0, 4095)?;
            }
            extensions(bits, present.take(), extended, |_, _| {})?;
        }
    }
    extensions(bits, present.take(), extended, |_, _| {})
}
