//! Finds a UNITDATA behind the headers that a plain request has.

use super::request::{NS, PDU_TYPE, PlainRequest, REQUEST, UDP, UDP_LENGTH, at};
use crate::wire::bssgp::{NS_UNITDATA, pdu};
use crate::wire::checksum::Sum;
use crate::wire::ip::{self, Address, v4};
use crate::wire::udp;

#[derive(Clone, Copy, Debug)]
pub struct PlainUnitdata<'a> {
    /// Only its fields up to the BVCI mean anything.
    headers: PlainRequest<'a>,
    datagram: &'a [u8],
}

impl<'a> PlainUnitdata<'a> {
    #[inline(always)]
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let headers = PlainRequest::locate(frame, Some)?;
        let head = headers.packet;
        let word = |offset| u16::from_be_bytes(at(head, offset));
        let len = usize::from(word(v4::LENGTH.start));
        let is_plain = head[v4::PROTOCOL] == ip::UDP
            && head[NS] == NS_UNITDATA
            && matches!(head[PDU_TYPE], pdu::DL_UNITDATA | pdu::UL_UNITDATA)
            && head[0] == 0x45
            && word(v4::FRAGMENT.start) & (v4::MORE | v4::OFFSET) == 0
            && len >= REQUEST
            && len == UDP + usize::from(word(UDP_LENGTH));
        is_plain.then_some(())?;
        Some(Self { headers, datagram: frame[headers.ip.into()..].get(UDP..len)? })
    }

    /// The NS PDU.
    #[inline(always)]
    pub fn payload(&self) -> &'a [u8] {
        &self.datagram[udp::HEADER..]
    }

    #[inline(always)]
    pub fn is_intact(&self) -> bool {
        let head = self.headers.packet;
        let pseudo_header = udp::pseudo_header(&head[v4::ADDRESSES], self.datagram.len());
        Sum::default().with(&head[..UDP]).is_valid()
            && (self.headers.lacks_udp_checksum() || pseudo_header.with(self.datagram).is_valid())
    }

    /// As [`PlainRequest::path`].
    #[inline(always)]
    pub fn path(&self) -> [u64; 3] {
        self.headers.path()
    }

    /// The source and the destination.
    #[inline(always)]
    pub fn addresses(&self) -> [Address; 2] {
        self.headers.addresses()
    }

    #[inline(always)]
    pub fn ports(&self) -> [u16; 2] {
        self.headers.ports()
    }

    /// As in [`ip::Packet`].
    #[inline(always)]
    pub fn vlans(&self) -> u64 {
        self.headers.vlans
    }
}
