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
        self.read_ies(Self::start_of_body(self.octets));
    }

    #[inline(always)]
    fn start_of_body(octets: &[u8]) -> &[u8] {
        let start = if matches!(octets.get(Self::HEAD), Some(0x80..0xc0)) { 5 } else { 4 };
        octets.get(start..).unwrap_or_default()
    }

    /// The RAN id that a PDU starts with, and any core id before it. Nothing else is checked.
    #[inline(always)]
    pub fn leading_ids(protocol: &Protocol, octets: &[u8]) -> Option<(u32, Option<u64>)> {
        let (mut ies, mut core_id) = (Ies::of(Self::start_of_body(octets))?, None);
        let (id, mut value) = ies.take_small()?;
        if protocol.fields[usize::from(id)] == Some(Field::CoreId) {
            (core_id, value) = (values::ue_id(value, protocol.is_ngap()), ies.take_small()?.1);
        }
        Some((values::ue_id(value, false)? as u32, core_id))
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
