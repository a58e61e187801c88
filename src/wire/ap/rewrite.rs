//! Writes a PDU again with IEs added at their places in the order (TS 38.413 10.3.6), or replaced.

use super::ies::Ies;
use super::pdu::Pdu;
use super::protocol::Place;
use super::values::PAGING_NB_IOT;
use crate::wire::Octets;
use crate::wire::aper::{self, BLOCK, wrapped_len};
use crate::wire::octets::likely;

pub(super) const IGNORE: u8 = 0x40;
const MOST_EDITS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    String(&'a [u8]),
    /// NGAP's UE Radio Capability for Paging: NR, E-UTRA and NB-IoT.
    Paging(&'a [Option<&'a [u8]>; 3]),
    /// Already in aligned PER.
    Encoded(&'a [u8]),
}

impl Value<'_> {
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        let string = |octets: Option<&[u8]>| octets.map_or(0, |octets| wrapped_len(octets.len()));
        match *self {
            Self::String(octets) => wrapped_len(octets.len()),
            Self::Paging(&[nr, eutra, nb_iot]) => {
                1 + string(nr)
                    + string(eutra)
                    + nb_iot.map_or(0, |_| 5 + wrapped_len(string(nb_iot)))
            }
            Self::Encoded(octets) => octets.len(),
        }
    }

    #[inline(always)]
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match *self {
            Self::String(octets) => aper::put_string(out, octets),
            Self::Paging(parts) => write_paging(parts, out),
            Self::Encoded(octets) => out.extend_from_slice(octets),
        }
    }
}

fn write_paging(parts @ &[nr, eutra, nb_iot]: &[Option<&[u8]>; 3], out: &mut Vec<u8>) {
    out.push(parts.iter().fold(0, |bits, part| bits << 1 | u8::from(part.is_some())) << 4);
    if let Some(octets) = nr {
        aper::put_string(out, octets);
    }
    if let Some(octets) = eutra {
        aper::put_string(out, octets);
    }
    if let Some(octets) = nb_iot {
        let [high, low] = PAGING_NB_IOT.to_be_bytes();
        out.extend_from_slice(&[0, 0, high, low, IGNORE]);
        aper::wrap(out, wrapped_len(octets.len()), |out| aper::put_string(out, octets));
    }
}

/// Gives an IE a value, whether the PDU has that IE or not.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub place: &'a Place,
    pub value: Value<'a>,
}

/// The octets of the body that an edit takes the place of, and the length of its value.
#[derive(Clone, Copy, Default)]
struct Span {
    start: u32,
    end: u32,
    len: u32,
}

/// A PDU with its edits, measured and ready to be written. Every other octet stays as it was.
pub struct Rewrite<'a> {
    pdu: &'a Pdu<'a>,
    edits: &'a [Edit<'a>],
    spans: [Span; MOST_EDITS],
    count: u16,
    body_len: usize,
    /// Stray octets after the PDU.
    trailer: &'a [u8],
}

impl<'a> Rewrite<'a> {
    /// The edits come in the order of their object set. None if the PDU's IEs have another order.
    #[inline(always)]
    pub fn new(pdu: &'a Pdu<'a>, edits: &'a [Edit<'a>]) -> Option<Self> {
        let mut after = Octets(likely(pdu.octets.get(Pdu::HEAD..))?);
        aper::skip(&mut after)?;
        let (mut count, mut body_len) = (Ies::of(pdu.body)?.count, pdu.body.len());
        let (mut spans, mut so_far) = ([Span::default(); MOST_EDITS], 0);
        for (index, edit) in edits.iter().enumerate() {
            let ([start, end], len) = (span_of(pdu.body, edit.place), edit.value.len());
            likely((start >= so_far && end <= pdu.body.len()).then_some(()))?;
            count += usize::from(start == end);
            (body_len, so_far) = (body_len + 3 + wrapped_len(len) - (end - start), end);
            *likely(spans.get_mut(index))? =
                Span { start: start as u32, end: end as u32, len: len as u32 };
        }
        let count = likely(count.try_into().ok())?;
        Some(Self { pdu, edits, spans, count, body_len, trailer: after.0 })
    }

    /// The octets of the new PDU.
    #[inline(always)]
    pub fn octets(&self) -> usize {
        Pdu::HEAD + wrapped_len(self.body_len) + self.trailer.len()
    }

    #[inline(always)]
    pub fn added(&self) -> usize {
        self.body_len.saturating_sub(self.pdu.body.len())
    }

    /// Whether a string stands in the new PDU in one piece, so that its sender can put it there.
    #[inline(always)]
    pub fn can_leave_string_out(&self) -> bool {
        self.body_len < BLOCK
    }

    /// Appends the new PDU. With `leave_string_out`, gives the place in `out` where the octets of
    /// the one [`Value::String`] belong.
    #[inline(always)]
    pub fn write(&self, leave_string_out: bool, out: &mut Vec<u8>) -> Option<usize> {
        let mut gap = None;
        out.extend_from_slice(&self.pdu.octets[..Pdu::HEAD]);
        aper::wrap(
            out,
            self.body_len,
            #[inline(always)]
            |out| gap = self.write_body(leave_string_out, out),
        );
        if !self.trailer.is_empty() {
            std::hint::cold_path();
            out.extend_from_slice(self.trailer);
        }
        gap
    }

    #[inline(always)]
    fn write_body(&self, leave_string_out: bool, out: &mut Vec<u8>) -> Option<usize> {
        let (body, mut copied, mut gap) = (self.pdu.body, 3, None);
        let [high, low] = self.count.to_be_bytes();
        out.extend_from_slice(&[body[0], high, low]);
        for (edit, span) in self.edits.iter().zip(&self.spans) {
            let (start, [high, low]) = (span.start as usize, edit.place.id.to_be_bytes());
            out.extend_from_slice(&body[copied..start]);
            let criticality = if span.start == span.end { IGNORE } else { body[start + 2] };
            out.extend_from_slice(&[high, low, criticality]);
            aper::wrap(
                out,
                span.len as usize,
                #[inline(always)]
                |out| match edit.value {
                    Value::String(octets) if leave_string_out => {
                        aper::wrap(out, octets.len(), |out| gap = Some(out.len()))
                    }
                    value => value.write(out),
                },
            );
            copied = span.end as usize;
        }
        if copied < body.len() {
            out.extend_from_slice(&body[copied..]);
        }
        gap
    }
}

/// Where the body has the IE, or where it belongs. That ends beyond the body if the body is cut off.
#[inline(never)]
fn span_of(body: &[u8], place: &Place) -> [usize; 2] {
    const NOWHERE: [usize; 2] = [0, usize::MAX];
    let Some(mut ies) = Ies::of(body) else { return NOWHERE };
    let mut left_after = ies.rest.len();
    for _ in 0..ies.count {
        let left = ies.rest.len();
        let id = match ies.take_small() {
            Some((id, _)) => id.into(),
            None => match ies.take() {
                Some((id, _)) => id,
                None => return NOWHERE,
            },
        };
        if place.comes_after(id) {
            left_after = ies.rest.len();
        } else if id == usize::from(place.id) {
            return [body.len() - left, body.len() - ies.rest.len()];
        }
    }
    [body.len() - left_after; 2]
}
