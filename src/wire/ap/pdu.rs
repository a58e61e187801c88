//! A PDU, with the places of the IEs that are read. A value is decoded only when it is asked for.

use super::protocol::{FIELDS, Field, Protocol};
use super::values;
use crate::wire::Octets;
use crate::wire::aper::{self, Scratch};

pub struct Pdu<'a> {
    pub protocol: &'static Protocol,
    /// The choice, the procedure code and the criticality.
    pub(super) head: [u8; 3],
    pub(super) body: &'a [u8],
    /// Stray octets after the PDU.
    pub(super) trailer: &'a [u8],
    /// For each field, how many octets of the body are left at its IE, above the first octet of its
    /// length; 0 if it is absent.
    places: [u32; FIELDS],
    /// Whether every IE could be read, and none twice. If not, the earlier ones still are.
    pub is_whole: bool,
}

impl<'a> Pdu<'a> {
    #[inline(always)]
    pub fn empty(protocol: &'static Protocol) -> Self {
        Self { protocol, head: [0; 3], body: &[], trailer: &[], places: [0; _], is_whole: false }
    }

    /// None if not even the PDU's own length holds.
    pub fn parse(
        protocol: &'static Protocol,
        octets: &'a [u8],
        scratch: &mut Scratch<'a>,
    ) -> Option<Self> {
        let mut pdu = Self::empty(protocol);
        pdu.read(octets, scratch).then_some(pdu)
    }

    /// As [`Self::parse`], into an empty PDU, which is too large to move for each message.
    #[inline(always)]
    pub fn read(&mut self, octets: &'a [u8], scratch: &mut Scratch<'a>) -> bool {
        let mut rest = Octets(octets);
        let Some(head) = rest.array() else { return false };
        let Some(body) = aper::take(&mut rest, scratch) else { return false };
        (self.head, self.body, self.trailer) = (head, body, rest.0);
        self.is_whole = self.read_ies().is_some();
        true
    }

    /// Reads as many IEs as the first octets of a PDU hold.
    pub fn read_start(&mut self, octets: &'a [u8]) {
        let start = if matches!(octets.get(3), Some(0x80..0xc0)) { 5 } else { 4 };
        self.body = octets.get(start..).unwrap_or_default();
        self.read_ies();
    }

    #[inline(always)]
    fn read_ies(&mut self) -> Option<()> {
        let (&[_, high, low], mut rest) = self.body.split_first_chunk()?;
        for _ in 0..u16::from_be_bytes([high, low]) {
            let &[high, low, _criticality, length] = rest.first_chunk()?;
            let place = (rest.len() as u32) << 8 | u32::from(length);
            rest = if length < 0x80 {
                rest.get(4 + usize::from(length)..)?
            } else {
                let mut long = Octets(&rest[3..]);
                aper::skip(&mut long).map(|()| long.0)?
            };
            if let Some(&Some(field)) =
                self.protocol.fields.get(usize::from(u16::from_be_bytes([high, low])))
                && std::mem::replace(&mut self.places[field as usize], place) != 0
                && field != Field::NbIot
            {
                return None;
            }
        }
        Some(())
    }

    #[inline(always)]
    pub fn has(&self, field: Field) -> bool {
        self.places[field as usize] != 0
    }

    #[inline(always)]
    fn at(&self, field: Field) -> Option<Octets<'a>> {
        self.body.get(self.start(field) - 1..).map(Octets)
    }

    /// Where the value of a short IE begins. It is beyond the body if the IE is absent.
    #[inline(always)]
    fn start(&self, field: Field) -> usize {
        (self.body.len() + 4).wrapping_sub(self.places[field as usize] as usize >> 8)
    }

    /// An IE's value, still in aligned PER; none if it has 16 KiB or more.
    #[inline(always)]
    pub fn get(&self, field: Field) -> Option<&'a [u8]> {
        match self.places[field as usize] {
            0 => None,
            place if place & 0x80 == 0 => {
                self.body.get(self.start(field)..)?.get(..place as usize & 0x7f)
            }
            _ => aper::take_short(&mut self.at(field)?),
        }
    }

    /// As [`Self::get`], for a value of any length.
    #[inline]
    pub fn get_long(&self, field: Field, scratch: &mut Scratch<'a>) -> Option<&'a [u8]> {
        aper::take(&mut self.at(field)?, scratch)
    }

    /// The octets of an IE that is an OCTET STRING; none if it is absent or cut off.
    #[inline]
    pub fn string(&self, field: Field, scratch: &mut Scratch<'a>) -> Option<&'a [u8]> {
        aper::take(&mut Octets(self.get_long(field, scratch)?), scratch)
    }

    #[inline(always)]
    pub fn ran_id(&self) -> Option<u32> {
        values::ue_id(self.get(Field::RanId)?, false).map(|id| id as u32)
    }

    /// One of the IEs that hold an MME UE S1AP ID or an AMF UE NGAP ID.
    #[inline(always)]
    pub fn core_id(&self, field: Field) -> Option<u64> {
        values::ue_id(self.get(field)?, self.protocol.is_ngap())
    }
}
