//! The ProtocolIE-Container of a PDU's body.

use crate::wire::octets::{likely, usually};
use crate::wire::{Octets, aper};

/// An IE's value, still in aligned PER.
#[derive(Clone, Copy)]
pub(super) enum Encoding<'a> {
    Whole(&'a [u8]),
    /// It has 16 KiB or more, and this starts with the length of its first fragment.
    Fragmented(&'a [u8]),
}

pub(super) struct Ies<'a> {
    pub count: usize,
    pub rest: &'a [u8],
}

impl<'a> Ies<'a> {
    #[inline(always)]
    pub fn of(body: &'a [u8]) -> Option<Self> {
        let ([_, count @ ..], rest) = likely(body.split_first_chunk::<3>())?;
        Some(Self { count: u16::from_be_bytes(*count).into(), rest })
    }

    /// Takes the next IE if it has an id below 256 and under 128 octets, as most have.
    #[inline(always)]
    pub fn take_small(&mut self) -> Option<(u8, &'a [u8])> {
        let (head, rest) = likely(self.rest.split_first_chunk::<4>())?;
        usually(head[0] == 0)?;
        usually(head[3] < 0x80)?;
        let value;
        (value, self.rest) = likely(rest.split_at_checked(head[3].into()))?;
        Some((head[1], value))
    }

    /// Takes the next IE, and gives its id. None, with nothing taken, if it is cut off or fragmented.
    #[inline(always)]
    pub fn take_whole(&mut self) -> Option<(usize, &'a [u8])> {
        let mut rest = Octets(self.rest);
        let (id, _criticality, value) = (rest.u16()?, rest.u8()?, aper::take_short(&mut rest)?);
        self.rest = rest.0;
        Some((id.into(), value))
    }

    /// Takes the next IE, and gives its id. None if it is cut off.
    #[inline(always)]
    pub fn take(&mut self) -> Option<(usize, Encoding<'a>)> {
        if let Some((id, value)) = self.take_whole() {
            return Some((id, Encoding::Whole(value)));
        }
        std::hint::cold_path();
        let (&[high, low, _criticality], value) = self.rest.split_first_chunk()?;
        let mut rest = Octets(value);
        aper::skip(&mut rest)?;
        self.rest = rest.0;
        Some((u16::from_be_bytes([high, low]).into(), Encoding::Fragmented(value)))
    }
}
