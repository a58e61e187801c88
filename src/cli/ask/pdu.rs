//! The NS and BSSGP PDUs that a BSS sends and receives (TS 48.016 9.2, TS 48.018 10).

use super::cell::Cell;
use crate::types::Imsi;
use crate::wire::bssgp::pdu::{RA_CAPABILITY_UPDATE, RA_CAPABILITY_UPDATE_ACK};
use crate::wire::bssgp::{NS_UNITDATA, iei, take_value};
use crate::wire::{Octets, mobile_identity};

const NS_RESET: u8 = 0x02;
const NS_RESET_ACK: u8 = 0x03;
pub const NS_UNBLOCK: u8 = 0x06;
pub const NS_UNBLOCK_ACK: u8 = 0x07;
const NS_STATUS: u8 = 0x08;
const NS_ALIVE: u8 = 0x0a;
pub const NS_ALIVE_ACK: u8 = 0x0b;
const NS_CAUSE: u8 = 0x00;
const NS_VCI: u8 = 0x01;
const NSEI: u8 = 0x04;

const BVC_RESET: u8 = 0x22;
const BVC_RESET_ACK: u8 = 0x23;
const STATUS: u8 = 0x41;
const BVCI: u8 = 0x04;
const CAUSE: u8 = 0x07;
const PDU_IN_ERROR: u8 = 0x15;

pub const SIGNALLING_BVCI: u16 = 0;

/// A PDU from the SGSN's side.
#[derive(Clone, Copy, PartialEq)]
pub enum Received<'a> {
    NsResetAck,
    NsUnblock,
    NsUnblockAck,
    NsAlive,
    NsStatus {
        cause: u8,
    },
    BvcResetAck {
        bvci: u16,
    },
    /// `request` is the TLLI and Tag of the PDU in error, if that is a RA-CAPABILITY-UPDATE.
    Status {
        cause: u8,
        request: Option<(u32, u8)>,
    },
    Ack {
        bvci: u16,
        request: (u32, u8),
        cause: u8,
        imsi: Option<Imsi>,
        capability: Option<&'a [u8]>,
    },
}

pub fn parse(ns: &[u8]) -> Option<Received<'_>> {
    Some(match *ns {
        [NS_RESET_ACK, ..] => Received::NsResetAck,
        [NS_UNBLOCK, ..] => Received::NsUnblock,
        [NS_UNBLOCK_ACK, ..] => Received::NsUnblockAck,
        [NS_ALIVE, ..] => Received::NsAlive,
        [NS_STATUS, ref ies @ ..] => Received::NsStatus { cause: *find(ies, NS_CAUSE)?.first()? },
        [NS_UNITDATA, _, _, _, BVC_RESET_ACK, ref ies @ ..] => {
            Received::BvcResetAck { bvci: u16::from_be_bytes(find(ies, BVCI)?.try_into().ok()?) }
        }
        [NS_UNITDATA, _, _, _, STATUS, ref ies @ ..] => Received::Status {
            cause: *find(ies, CAUSE)?.first()?,
            request: match find(ies, PDU_IN_ERROR) {
                Some([RA_CAPABILITY_UPDATE, ies @ ..]) => tlli_and_tag(ies),
                _ => None,
            },
        },
        [NS_UNITDATA, _, high, low, RA_CAPABILITY_UPDATE_ACK, ref ies @ ..] => Received::Ack {
            bvci: u16::from_be_bytes([high, low]),
            request: tlli_and_tag(ies)?,
            cause: *find(ies, iei::CAUSE)?.first()?,
            imsi: find(ies, iei::IMSI).and_then(mobile_identity::imsi),
            capability: find(ies, iei::CAPABILITY).filter(|value| !value.is_empty()),
        },
        _ => return None,
    })
}

fn tlli_and_tag(ies: &[u8]) -> Option<(u32, u8)> {
    let tlli = u32::from_be_bytes(find(ies, iei::TLLI)?.try_into().ok()?);
    Some((tlli, *find(ies, iei::TAG)?.first()?))
}

fn find(ies: &[u8], wanted: u8) -> Option<&[u8]> {
    let mut rest = Octets(ies);
    let mut ies = std::iter::from_fn(|| Some((rest.u8()?, take_value(&mut rest)?)));
    ies.find(|&(id, _)| id == wanted).map(|(_, value)| value)
}

/// A PDU whose IEs are each under 128 octets.
fn build(start: &[u8], ies: &[(u8, &[u8])]) -> Vec<u8> {
    let mut pdu = start.to_vec();
    for &(iei, value) in ies {
        pdu.extend([iei, 0x80 | value.len() as u8]);
        pdu.extend(value);
    }
    pdu
}

fn bssgp(bvci: u16, kind: u8, ies: &[(u8, &[u8])]) -> Vec<u8> {
    let [high, low] = bvci.to_be_bytes();
    build(&[NS_UNITDATA, 0, high, low, kind], ies)
}

pub fn ns_reset(nsei: u16, nsvci: u16) -> Vec<u8> {
    const O_AND_M_INTERVENTION: u8 = 0x01;
    build(
        &[NS_RESET],
        &[
            (NS_CAUSE, &[O_AND_M_INTERVENTION]),
            (NS_VCI, &nsvci.to_be_bytes()),
            (NSEI, &nsei.to_be_bytes()),
        ],
    )
}

/// TS 48.018 10.4.12: the reset of a PTP BVC names its cell.
pub fn bvc_reset(bvci: u16, cell: Cell) -> Vec<u8> {
    const O_AND_M_INTERVENTION: u8 = 0x08;
    let ies: [(u8, &[u8]); 3] =
        [(BVCI, &bvci.to_be_bytes()), (CAUSE, &[O_AND_M_INTERVENTION]), (iei::CELL, &cell.0)];
    let count = if bvci == SIGNALLING_BVCI { 2 } else { 3 };
    bssgp(SIGNALLING_BVCI, BVC_RESET, &ies[..count])
}

pub fn ra_capability_update(bvci: u16, tlli: u32, tag: u8) -> Vec<u8> {
    bssgp(bvci, RA_CAPABILITY_UPDATE, &[(iei::TLLI, &tlli.to_be_bytes()), (iei::TAG, &[tag])])
}
