//! Writes a PDU again with IEs added at their places in the order (TS 38.413 10.3.6), or replaced.

use super::pdu::Pdu;
use super::protocol::Place;
use super::values::PAGING_NB_IOT;
use crate::wire::Octets;
use crate::wire::aper::{self, BLOCK, wrapped_len};

pub(super) const IGNORE: u8 = 0x40;
const MOST_EDITS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    String(&'a [u8]),
    /// NGAP's UE Radio Capability for Paging: NR, E-UTRA and NB-IoT.
    Paging([Option<&'a [u8]>; 3]),
    /// Already in aligned PER.
    Encoded(&'a [u8]),
}

impl Value<'_> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        let string = |octets: Option<&[u8]>| octets.map_or(0, |octets| wrapped_len(octets.len()));
        match *self {
            Self::String(octets) => wrapped_len(octets.len()),
            Self::Paging([nr, eutra, nb_iot]) => {
                1 + string(nr)
                    + string(eutra)
                    + nb_iot.map_or(0, |_| 5 + wrapped_len(string(nb_iot)))
            }
            Self::Encoded(octets) => octets.len(),
        }
    }

    #[inline]
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match *self {
            Self::String(octets) => aper::put_string(out, octets),
            Self::Paging(parts @ [nr, eutra, nb_iot]) => {
                out.push(
                    parts.iter().fold(0, |bits, part| bits << 1 | u8::from(part.is_some())) << 4,
                );
                for octets in [nr, eutra].into_iter().flatten() {
                    aper::put_string(out, octets);
                }
                if let Some(octets) = nb_iot {
                    let [high, low] = PAGING_NB_IOT.to_be_bytes();
                    out.extend_from_slice(&[0, 0, high, low, IGNORE]);
                    aper::wrap(out, wrapped_len(octets.len()), |out| aper::put_string(out, octets));
                }
            }
            Self::Encoded(octets) => out.extend_from_slice(octets),
        }
    }
}

/// Gives an IE a value, whether the PDU has that IE or not.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub place: &'a Place,
    pub value: Value<'a>,
}

/// The octets of the body that an edit takes the place of.
#[derive(Clone, Copy, Default)]
struct Span {
    start: usize,
    end: usize,
}

/// A PDU with its edits, measured and ready to be written. Every other octet stays as it was.
pub struct Rewrite<'a> {
    pdu: &'a Pdu<'a>,
    edits: &'a [Edit<'a>],
    spans: [Span; MOST_EDITS],
    count: u16,
    body_len: usize,
}

impl<'a> Rewrite<'a> {
    /// The edits come in the order of their object set. None if the PDU's IEs have another order.
    #[inline]
    pub fn new(pdu: &'a Pdu<'a>, edits: &'a [Edit<'a>]) -> Option<Self> {
        let old_count = Octets(pdu.body.get(1..)?).u16()?;
        let mut rewrite = Self {
            pdu,
            edits,
            spans: Default::default(),
            count: old_count,
            body_len: pdu.body.len(),
        };
        let mut so_far = 0;
        for (index, edit) in edits.iter().enumerate() {
            let span = Self::span_of(pdu.body, old_count, edit.place)?;
            (span.start >= so_far).then_some(())?;
            rewrite.count = rewrite.count.checked_add(u16::from(span.start == span.end))?;
            rewrite.body_len =
                rewrite.body_len + 3 + wrapped_len(edit.value.len()) - (span.end - span.start);
            (*rewrite.spans.get_mut(index)?, so_far) = (span, span.end);
        }
        Some(rewrite)
    }

    #[inline]
    fn span_of(body: &[u8], count: u16, place: &Place) -> Option<Span> {
        let mut rest = body.get(3..)?;
        let mut left_after = rest.len();
        for _ in 0..count {
            let (&[high, low, _criticality, length], left) = (rest.first_chunk()?, rest.len());
            rest = if length < 0x80 {
                rest.get(4 + usize::from(length)..)?
            } else {
                let mut long = Octets(&rest[3..]);
                aper::skip(&mut long).map(|()| long.0)?
            };
            match u16::from_be_bytes([high, low]) {
                id if place.comes_after(id) => left_after = rest.len(),
                id if id == place.id => {
                    return Some(Span { start: body.len() - left, end: body.len() - rest.len() });
                }
                _ => {}
            }
        }
        Some(Span { start: body.len() - left_after, end: body.len() - left_after })
    }

    /// The octets of the new PDU.
    #[inline]
    pub fn octets(&self) -> usize {
        self.pdu.head.len() + wrapped_len(self.body_len) + self.pdu.trailer.len()
    }

    #[inline]
    pub fn added(&self) -> usize {
        self.body_len.saturating_sub(self.pdu.body.len())
    }

    /// Whether a string stands in the new PDU in one piece, so that its sender can put it there.
    #[inline]
    pub fn can_leave_string_out(&self) -> bool {
        self.body_len < BLOCK
    }

    /// Appends the new PDU. With `leave_string_out`, gives the place in `out` where the octets of
    /// the one [`Value::String`] belong.
    #[inline]
    pub fn write(&self, leave_string_out: bool, out: &mut Vec<u8>) -> Option<usize> {
        let (body, mut gap) = (self.pdu.body, None);
        out.extend_from_slice(&self.pdu.head);
        aper::wrap(out, self.body_len, |out| {
            let ([high, low], mut copied) = (self.count.to_be_bytes(), 3);
            out.extend_from_slice(&[body[0], high, low]);
            for (edit, span) in self.edits.iter().zip(&self.spans) {
                out.extend_from_slice(&body[copied..span.start]);
                let criticality =
                    if span.start == span.end { IGNORE } else { body[span.start + 2] };
                out.extend_from_slice(&[
                    (edit.place.id >> 8) as u8,
                    edit.place.id as u8,
                    criticality,
                ]);
                aper::wrap(out, edit.value.len(), |out| match edit.value {
                    Value::String(octets) if leave_string_out => {
                        aper::wrap(out, octets.len(), |out| gap = Some(out.len()))
                    }
                    value => value.write(out),
                });
                copied = span.end;
            }
            out.extend_from_slice(&body[copied..]);
        });
        if !self.pdu.trailer.is_empty() {
            out.extend_from_slice(self.pdu.trailer);
        }
        gap
    }
}
