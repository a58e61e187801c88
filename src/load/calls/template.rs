//! Frames of SCTP that are encoded once, and then only have their fields and checksums filled in.

use crate::load::{Side, ip};
use crc32c::crc32c_append;
use std::ops::Range;

const CRC: usize = ip::TRANSPORT + 8;
/// A stretch without fields that is at least this long is not read again for each checksum.
const LONG: usize = 96;

/// What differs from one use of a template to the next. Each has a place of its own in [`Values`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Field {
    Node,
    VerificationTag,
    InitiateTag,
    Tsn,
    CumulativeTsn,
    StreamSequence,
    CoreId,
    RanId,
    Msin,
    Tmsi,
    Stamp,
}

impl Field {
    /// The cells for these octets of the field.
    pub(super) fn cells(self, octets: Range<u8>) -> Cells {
        octets.map(|octet| Cell::Field(8 * self as u8 + octet)).collect()
    }
}

pub(super) struct Values([u8; 260]);

impl Values {
    pub(super) fn new() -> Self {
        Self([0; 260])
    }

    #[inline(always)]
    pub(super) fn set<const N: usize>(&mut self, field: Field, value: [u8; N]) {
        ip::put(&mut self.0, 8 * field as usize, value);
    }
}

/// One octet of a template.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cell {
    Fixed(u8),
    /// A place in [`Values`].
    Field(u8),
}

pub(super) type Cells = Vec<Cell>;

pub(super) fn fixed(octets: &[u8]) -> Cells {
    octets.iter().copied().map(Cell::Fixed).collect()
}

/// The cells for words of hexadecimal and names of fields, such as `"c0 <core-id>"`.
pub(super) fn cells(text: &str) -> Cells {
    let word = |word| match word {
        "<node>" => Field::Node.cells(0..2),
        "<tag>" => Field::InitiateTag.cells(0..4),
        "<tsn>" => Field::Tsn.cells(0..4),
        "<acknowledged>" => Field::CumulativeTsn.cells(0..4),
        "<core-id>" => Field::CoreId.cells(0..4),
        "<ran-id>" => Field::RanId.cells(0..4),
        "<ran-id-24>" => Field::RanId.cells(1..4),
        "<msin>" => Field::Msin.cells(0..5),
        "<model>" => Field::Msin.cells(3..5),
        "<tmsi>" => Field::Tmsi.cells(0..4),
        _ => fixed(&hex::decode(word).expect("templates are written in hexadecimal")),
    };
    text.split_whitespace().flat_map(word).collect()
}

/// Carries a CRC over a fixed stretch of octets in four look-ups, since the step is affine.
struct Leap {
    over: Range<usize>,
    tables: Box<[[u32; 256]; 4]>,
    from_zero: u32,
}

impl Leap {
    fn new(frame: &[u8], over: Range<usize>) -> Self {
        let from_zero = crc32c_append(0, &frame[over.clone()]);
        let bits: [u32; 32] =
            std::array::from_fn(|bit| crc32c_append(1 << bit, &frame[over.clone()]) ^ from_zero);
        let entry = |octet: usize, value: usize| {
            (0..8)
                .filter(|bit| value >> bit & 1 == 1)
                .fold(0, |sum, bit| sum ^ bits[8 * octet + bit])
        };
        let tables = std::array::from_fn(|octet| std::array::from_fn(|value| entry(octet, value)));
        Self { over, tables: Box::new(tables), from_zero }
    }

    #[inline(always)]
    fn apply(&self, crc: u32) -> u32 {
        let parts = self.tables.iter().zip(crc.to_le_bytes());
        parts.fold(self.from_zero, |sum, (table, octet)| sum ^ table[usize::from(octet)])
    }
}

/// Octets with places for fields.
pub(super) struct Pattern {
    blank: Vec<u8>,
    /// Runs of four octets, and single octets, as places in `blank` and in the values.
    words: Vec<(u32, u8)>,
    octets: Vec<(u32, u8)>,
}

impl Pattern {
    pub(super) fn new(cells: &[Cell]) -> Self {
        let blank = cells.iter().map(|cell| if let Cell::Fixed(octet) = cell { *octet } else { 0 });
        let (mut words, mut octets, mut at) = (Vec::new(), Vec::new(), 0);
        while let Some(&cell) = cells.get(at) {
            if let Cell::Field(place) = cell {
                let word =
                    cells[at..].starts_with(&[0, 1, 2, 3].map(|next| Cell::Field(place + next)));
                if word { &mut words } else { &mut octets }.push((at as u32, place));
                at += if word { 3 } else { 0 };
            }
            at += 1;
        }
        Self { blank: blank.collect(), words, octets }
    }

    /// Writes the fields over a copy of the blank.
    #[inline(always)]
    fn fill(&self, values: &Values, copy: &mut [u8]) {
        for &(at, place) in &self.words {
            ip::put::<4>(copy, at as usize, ip::array_at(&values.0, place.into()));
        }
        for &(at, place) in &self.octets {
            copy[at as usize] = values.0[usize::from(place)];
        }
    }

    /// Whether `octets` are the pattern with these values. `scratch` is for this pattern alone.
    #[inline(always)]
    pub(super) fn matches(&self, values: &Values, scratch: &mut Vec<u8>, octets: &[u8]) -> bool {
        if scratch.is_empty() {
            scratch.clone_from(&self.blank);
        }
        self.fill(values, scratch);
        scratch == octets
    }
}

/// A whole frame.
pub(super) struct Template {
    pattern: Pattern,
    /// The IP header's sum, without the RAN node's number.
    header_sum: u32,
    leap: Option<Leap>,
}

impl Template {
    /// A frame that carries `chunks` between a RAN node and `core`.
    pub(super) fn new(from: Side, core: [u8; 4], port: u16, chunks: &[Cell]) -> Self {
        let ports = [port.to_be_bytes(); 2];
        let packet = [
            &fixed(ports.as_flattened()),
            &Field::VerificationTag.cells(0..4),
            &fixed(&[0; 4]),
            chunks,
        ]
        .concat();
        let [a, b, ..] = ip::ran_address(0);
        let headers = ip::headers(from, [a, b, 0, 0], core, ip::SCTP, packet.len());
        let mut cells = [fixed(&headers), packet].concat();
        let node = ip::ran_address_at(from) + 2;
        cells.splice(node..node + 2, Field::Node.cells(0..2));

        let pattern = Pattern::new(&cells);
        let mut start = CRC + 4;
        let stretches =
            cells[start..].split(|cell| matches!(cell, Cell::Field(_))).map(|stretch| {
                let range = start..start + stretch.len();
                start = range.end + 1;
                // What follows the leap then starts on a word of the packet.
                range.start..range.end - (range.end - ip::TRANSPORT) % 8
            });
        let longest = stretches.max_by_key(Range::len).filter(|range| range.len() >= LONG);
        let leap = longest.map(|range| Leap::new(&pattern.blank, range));
        Self { header_sum: (!ip::u16_at(&headers, ip::IP_CHECKSUM)).into(), pattern, leap }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.pattern.blank.len()
    }

    /// Writes all of the frame but its CRC32c.
    #[inline(always)]
    pub(super) fn write(&self, values: &Values, frame: &mut [u8]) {
        frame.copy_from_slice(&self.pattern.blank);
        self.pattern.fill(values, frame);
        let node = ip::u16_at(&values.0, 8 * Field::Node as usize);
        ip::put(frame, ip::IP_CHECKSUM, ip::checksum(self.header_sum + u32::from(node)));
    }

    /// Adds the CRC32c to a frame that [`Template::write`] made, and gives its [`digest`].
    #[inline(always)]
    pub(super) fn seal(&self, frame: &mut [u8]) -> u32 {
        let crc = match &self.leap {
            None => crc32c_append(0, &frame[ip::TRANSPORT..]),
            Some(leap) => {
                let before = crc32c_append(0, &frame[ip::TRANSPORT..leap.over.start]);
                crc32c_append(leap.apply(before), &frame[leap.over.end..])
            }
        };
        ip::put(frame, CRC, crc.to_le_bytes());
        digest(frame)
    }
}

/// The CRC32c field and the length of a frame, which together stand for the whole of it.
#[inline(always)]
pub(super) fn digest(frame: &[u8]) -> u32 {
    ip::u32_at(frame, CRC) ^ u32::from(ip::u16_at(frame, ip::TOTAL_LENGTH))
}

/// Whether an SCTP packet's CRC32c is right (RFC 9260 6.8).
pub(super) fn crc_is_right(packet: &[u8]) -> bool {
    let Some((header, chunks)) = packet.split_first_chunk::<12>() else {
        return false;
    };
    let crc = [&header[..8], &[0; 4], chunks].into_iter().fold(0, crc32c_append);
    header[8..] == crc.to_le_bytes()
}
