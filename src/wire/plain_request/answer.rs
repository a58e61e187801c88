//! Turns a plain request into its answer, where it lies.

use super::request::{PDU_TYPE, REQUEST, UDP, UDP_CHECKSUM, UDP_LENGTH, at};
use crate::types::{CAPABILITY_ROOM, Imsi, Prepared};
use crate::wire::bssgp::{Cause, SHORT, iei, pdu};
use crate::wire::checksum::Sum;
use crate::wire::ip::v4;
use crate::wire::{ip_writer::HOPS, mobile_identity, udp};

const CAUSE: usize = REQUEST + 10;
const CAPABILITY: usize = CAUSE + 5;
/// A power of two above the longest link header, so that one check of the room covers every offset.
const LINK_ROOM: usize = 32;

const IMSI_IE: [u8; 2] = [iei::IMSI, SHORT | 8];
const CAUSE_IE: [u8; 4] = [iei::CAUSE, SHORT | 1, Cause::Ok as u8, iei::CAPABILITY];

#[inline(always)]
fn put<const N: usize>(octets: &mut [u8], offset: usize, value: [u8; N]) {
    octets[offset..offset + N].copy_from_slice(&value);
}

/// What an answer with this capability adds to its request's UDP sum, apart from the IMSI.
pub fn answer_sum(capability: &[u8]) -> u16 {
    let growth = (CAPABILITY - REQUEST + capability.len()) as u16;
    // The length stands in the header and in the pseudo-header.
    let fixed = Sum::default().with_field(growth).with_field(growth);
    let fixed = fixed.with(&[pdu::RA_CAPABILITY_UPDATE_ACK - pdu::RA_CAPABILITY_UPDATE]);
    let fixed = fixed.with(&IMSI_IE).with(&CAUSE_IE).with(&[SHORT | capability.len() as u8]);
    // The capability starts at an odd offset, which swaps the octets of its sum.
    fixed.with_field(Sum::default().with(capability).folded()).folded()
}

/// Turns the intact plain request at the start of `room` into its "OK" answer, and gives the frame's
/// length. None, with nothing changed, if the room is too small or the IMSI has fewer than 14 digits.
///
/// Swapping addresses and ports changes no sum, so the checksums are only updated (RFC 1624).
#[inline(always)]
pub fn answer_in_place(
    room: &mut [u8],
    ip: u8,
    imsi: Imsi,
    capability: Prepared<'_>,
) -> Option<usize> {
    let room = room.first_chunk_mut::<{ LINK_ROOM + CAPABILITY + CAPABILITY_ROOM }>()?;
    let imsi = mobile_identity::encode_long_imsi(imsi)?;
    let ip = usize::from(ip) % LINK_ROOM;
    // Everything is read before anything is written, so that no load waits for a narrower store.
    let (to, from): ([u8; 8], [u8; 8]) = (at(room, 0), at(room, 6));
    let packet = &mut room[ip..];
    let sum_in = |field| u64::from(!u16::from_le_bytes(at(packet, field)));
    let len = CAPABILITY as u8 + capability.len;
    let growth = u64::from(len - REQUEST as u8) << 8;
    let header = sum_in(v4::CHECKSUM.start) + growth + u64::from(HOPS) - u64::from(packet[v4::TTL]);
    let header = (header + (header >> 16)) as u16;
    let mut datagram = sum_in(UDP_CHECKSUM);
    if datagram == 0xffff {
        std::hint::cold_path();
        let pseudo_header = udp::pseudo_header(&packet[v4::ADDRESSES], REQUEST - UDP);
        datagram = pseudo_header.with(&packet[UDP..REQUEST]).0;
    }
    let datagram = Sum(datagram + u64::from(capability.sum)).with_word(imsi);
    let addresses = u64::from_ne_bytes(at(packet, v4::ADDRESSES.start)).rotate_left(32);
    let ports = u32::from_ne_bytes(at(packet, UDP)).rotate_left(16);

    packet[v4::LENGTH.end - 1] = len;
    packet[v4::TTL] = HOPS;
    put(packet, v4::CHECKSUM.start, (!header).to_le_bytes());
    put(packet, v4::ADDRESSES.start, addresses.to_ne_bytes());
    put(packet, UDP, ports.to_ne_bytes());
    packet[UDP_LENGTH + 1] = len - UDP as u8;
    put(packet, UDP_CHECKSUM, datagram.udp_field());
    packet[PDU_TYPE] = pdu::RA_CAPABILITY_UPDATE_ACK;
    put(packet, REQUEST, IMSI_IE);
    put(packet, REQUEST + 2, imsi.to_le_bytes());
    put(packet, CAUSE, CAUSE_IE);
    packet[CAPABILITY - 1] = SHORT | capability.len;
    put(packet, CAPABILITY, *capability.octets);
    put(room, 0, from);
    put(room, 6, at::<6>(&to, 0));
    Some(ip + usize::from(len))
}
