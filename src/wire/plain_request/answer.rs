//! Turns a plain request into its answer, where it lies.

use super::request::{PDU_TYPE, REQUEST, UDP, UDP_CHECKSUM, UDP_LENGTH, at};
use crate::memory::VECTOR;
use crate::types::{CAPABILITY_ROOM, Imsi, Prepared};
use crate::wire::bssgp::{Cause, SHORT, iei, pdu};
use crate::wire::checksum::Sum;
use crate::wire::ip::v4;
use crate::wire::{ip_writer::HOPS, mobile_identity, udp};

const CAUSE: usize = REQUEST + 10;
const CAPABILITY: usize = CAUSE + 5;
/// A power of two above the longest link header, so that one check of the room covers every offset.
const LINK_ROOM: usize = 32;
const ROOM: usize = LINK_ROOM + CAPABILITY + CAPABILITY_ROOM;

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
    let room = room.first_chunk_mut::<ROOM>()?;
    let imsi = mobile_identity::encode_long_imsi(imsi)?;
    Some(write_answer(room, usize::from(ip) % LINK_ROOM, imsi, capability))
}

/// `value % 0xffff`, which is what a ones' complement sum comes to, in fewer instructions.
#[inline(always)]
fn residue(value: u64) -> u16 {
    value.wrapping_add(value / 0xffff) as u16
}

/// No field is read after a part of it has been written, so no load waits for a narrower store.
#[inline(always)]
fn write_answer(room: &mut [u8; ROOM], ip: usize, imsi: u64, capability: Prepared<'_>) -> usize {
    let (to, from): ([u8; 8], [u8; 8]) = (at(room, 0), at(room, 6));
    put(room, 0, from);
    put(room, 6, at::<6>(&to, 0));

    let (packet, len) = (&mut room[ip..], usize::from(*capability.len) + CAPABILITY);
    let field = |packet: &[u8], offset| u16::from_le_bytes(at(packet, offset));
    // In a little-endian word the length's low octet is the high one, and outweighs any TTL.
    let added = ((len - REQUEST) << 8) as u16 + u16::from(HOPS) - u16::from(packet[v4::TTL]);
    let (header, borrow) = field(packet, v4::CHECKSUM.start).overflowing_sub(added);
    put(packet, v4::CHECKSUM.start, (header - u16::from(borrow)).to_le_bytes());
    packet[v4::LENGTH.end - 1] = len as u8;
    packet[v4::TTL] = HOPS;

    if field(packet, UDP_CHECKSUM) == 0 {
        std::hint::cold_path();
        let sum = udp::pseudo_header(&packet[v4::ADDRESSES], REQUEST - UDP);
        put(packet, UDP_CHECKSUM, sum.with(&packet[UDP..REQUEST]).field());
        // Otherwise the compiler keeps what this has loaded, at a cost to the usual way.
        std::hint::black_box(&mut *packet);
    }
    let request = u64::from(!field(packet, UDP_CHECKSUM));
    // An IMSI's last octet is below 0xff, so this cannot overflow. RFC 768: zero is sent as all ones.
    put(
        packet,
        UDP_CHECKSUM,
        (!residue(request + u64::from(*capability.sum) + imsi)).to_le_bytes(),
    );
    put(packet, REQUEST + 2, imsi.to_le_bytes());
    packet[UDP_LENGTH + 1] = (len - UDP) as u8;

    let addresses = u64::from_ne_bytes(at(packet, v4::ADDRESSES.start));
    put(packet, v4::ADDRESSES.start, addresses.rotate_left(32).to_ne_bytes());
    let ports = u32::from_ne_bytes(at(packet, UDP));
    put(packet, UDP, ports.rotate_left(16).to_ne_bytes());
    packet[PDU_TYPE] = pdu::RA_CAPABILITY_UPDATE_ACK;
    put(packet, REQUEST, IMSI_IE);
    put(packet, CAUSE, CAUSE_IE);
    packet[CAPABILITY - 1] = SHORT | *capability.len;
    for start in [0, CAPABILITY_ROOM - VECTOR] {
        put(packet, CAPABILITY + start, at::<VECTOR>(capability.octets, start));
    }
    ip + len
}
