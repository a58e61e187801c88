//! A PDU, with the IEs that are read. A value is decoded only when it is asked for.

use super::ies::{Encoding, Ies};
use super::protocol::{Field, Fields, Protocol};
use super::values;
use crate::memory::Sparse;
use crate::wire::Octets;
use crate::wire::aper::{self, Scratch};
use crate::wire::octets::likely;

pub struct Pdu<'a> {
    pub protocol: &'static Protocol,
    pub(super) octets: &'a [u8],
    pub(super) body: &'a [u8],
    /// Whether every IE could be read, and none twice. If not, the earlier ones still are.
    pub is_whole: bool,
    present: Fields,
    /// By field, those under 16 KiB.
    values: Sparse<&'a [u8]>,
}

impl<'a> Pdu<'a> {
    /// The choice, the procedure code and the criticality.
    pub(super) const HEAD: usize = 3;

    /// It has no IE until it is [read](Self::read), and is too large to move for each message.
    #[inline(always)]
    pub fn unread(protocol: &'static Protocol, octets: &'a [u8]) -> Self {
        Self {
            protocol,
            octets,
            body: &[],
            is_whole: false,
            present: Fields(0),
            values: Sparse::default(),
        }
    }

    /// None if not even the PDU's own length holds.
    pub fn parse(
        protocol: &'static Protocol,
        octets: &'a [u8],
        scratch: &mut Scratch<'a>,
    ) -> Option<Self> {
        let mut pdu = Self::unread(protocol, octets);
        pdu.read(scratch).then_some(pdu)
    }

    /// False if not even the PDU's own length holds.
    #[inline(always)]
    pub fn read(&mut self, scratch: &mut Scratch<'a>) -> bool {
        let rest = likely(self.octets.get(Self::HEAD..));
        let Some(body) = rest.and_then(|rest| aper::take(&mut Octets(rest), scratch)) else {
            return false;
        };
        self.read_ies(body);
        true
    }

    /// Reads as many IEs as the first octets of a PDU hold.
    pub fn read_start(&mut self) {
        self.read_ies(self.octets.get(Self::start_of_body(self.octets)..).unwrap_or_default());
    }

    #[inline(always)]
    fn start_of_body(octets: &[u8]) -> usize {
        Self::HEAD + if matches!(octets.get(Self::HEAD), Some(0x80..0xc0)) { 2 } else { 1 }
    }

    /// A guess at the RAN id that a PDU starts with, and at any core id before it. It checks only bounds.
    #[inline(always)]
    pub fn leading_ids(protocol: &Protocol, octets: &[u8]) -> Option<(u32, Option<u64>)> {
        // An id is the last octets of its IE, after one for its length. Gives the IE's id and its end too.
        let id_at = |start: usize| {
            let &[_, ie, _, len] = likely(octets.get(start..start + 4))? else { return None };
            let end = start + 4 + usize::from(len);
            let last = u64::from_be_bytes(*likely(octets.get(end - 8..end))?.first_chunk()?);
            Some((last & !u64::MAX.wrapping_shl(8 * u32::from(len.wrapping_sub(1))), ie, end))
        };
        let (first, ie, end) = id_at(Self::start_of_body(octets) + 3)?;
        if protocol.fields[usize::from(ie)] == Some(Field::CoreId) {
            Some((id_at(end)?.0 as u32, Some(first)))
        } else {
            Some((first as u32, None))
        }
    }

    #[inline(always)]
    fn read_ies(&mut self, body: &'a [u8]) {
        self.body = body;
        self.is_whole = read_usual_ies(body, self.protocol, &mut self.values);
        self.present = Fields(self.values.filled());
        if !self.is_whole {
            self.read_odd_ies();
        }
    }

    /// For a body in which an IE is cut off, repeated or fragmented.
    #[cold]
    fn read_odd_ies(&mut self) {
        let Self { protocol, body, is_whole, present, values, .. } = self;
        values.try_fill(|values| {
            let mut read = || {
                let mut ies = Ies::of(body)?;
                for _ in 0..ies.count {
                    let (id, encoding) = ies.take()?;
                    let Some(&Some(field)) = protocol.fields.get(id) else { continue };
                    if let Encoding::Whole(value) = encoding {
                        values.set(field as usize, value);
                    }
                    let bit = Fields::of([field]).0;
                    (present.0 & bit == 0 || field == Field::NbIot).then(|| present.0 |= bit)?;
                }
                Some(())
            };
            *is_whole = read().is_some();
            Some(())
        });
    }

    /// Whether nothing in it can be fragmented.
    #[inline(always)]
    pub fn is_short(&self) -> bool {
        self.body.len() < aper::BLOCK
    }

    #[inline(always)]
    pub fn has(&self, field: Field) -> bool {
        self.has_any([field])
    }

    #[inline(always)]
    pub fn has_any<const N: usize>(&self, fields: [Field; N]) -> bool {
        self.present.0 & Fields::of(fields).0 != 0
    }

    /// An IE's value, still in aligned PER; none if it has 16 KiB or more.
    #[inline(always)]
    pub fn get(&self, field: Field) -> Option<&'a [u8]> {
        self.values.get(field as usize)
    }

    /// As [`Self::get`], for a value of any length.
    #[inline(always)]
    pub fn get_long(&self, field: Field, scratch: &mut Scratch<'a>) -> Option<&'a [u8]> {
        match self.get(field) {
            None if self.has(field) => self.join(field, scratch),
            value => value,
        }
    }

    #[cold]
    fn join(&self, field: Field, scratch: &mut Scratch<'a>) -> Option<&'a [u8]> {
        let mut ies = Ies::of(self.body)?;
        loop {
            if let (id, Encoding::Fragmented(value)) = ies.take()?
                && self.protocol.fields.get(id) == Some(&Some(field))
            {
                return aper::take(&mut Octets(value), scratch);
            }
        }
    }

    /// The octets of an IE that is an OCTET STRING; none if it is absent or cut off.
    #[inline(always)]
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

/// False if an IE is cut off, repeated or fragmented. It calls nothing, and so has the registers to itself.
#[inline(never)]
fn read_usual_ies<'a>(body: &'a [u8], protocol: &Protocol, values: &mut Sparse<&'a [u8]>) -> bool {
    values.try_fill(
        #[inline(always)]
        |values| {
            let mut ies = Ies::of(body)?;
            for _ in 0..ies.count {
                let (field, value) = match ies.take_small() {
                    Some((id, value)) => (protocol.fields[usize::from(id)], value),
                    None => {
                        let (id, value) = ies.take_whole()?;
                        (protocol.fields.get(id).copied().flatten(), value)
                    }
                };
                if let Some(field) = field {
                    likely(values.set(field as usize, value).then_some(()))?;
                }
            }
            Some(())
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ap::{NGAP, S1AP};

    #[test]
    fn the_start_of_a_fragmented_pdu_has_its_ids() {
        let octets = hex::decode("000900c100000200000002000700080002002a").unwrap();
        let mut pdu = Pdu::unread(&S1AP, &octets);
        pdu.read_start();
        assert_eq!((pdu.ran_id(), pdu.core_id(Field::CoreId)), (Some(42), Some(7)));
    }

    #[test]
    fn the_leading_ids_are_those_that_a_parse_finds() {
        for (protocol, hex) in [
            (&S1AP, "2017000f00000200004002000700084002002a"),
            (&S1AP, "000c400b00000100080004800a0b0c"),
            (&NGAP, "20290016000002000a400680ff0102030400554005c0fffefdfc"),
        ] {
            let octets = hex::decode(hex).unwrap();
            let pdu = Pdu::parse(protocol, &octets, &mut Scratch(&mut [])).unwrap();
            let ids = (pdu.ran_id().unwrap(), pdu.core_id(Field::CoreId));
            assert_eq!(Pdu::leading_ids(protocol, &octets), Some(ids), "{hex}");
        }
    }
}
