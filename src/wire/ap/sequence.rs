//! Passes over the parts of an ASN.1 SEQUENCE that are not read.

use crate::wire::bit_reader::{BitError, BitReader};

/// The end of a SEQUENCE: its `iE-Extensions`, and any additions after its marker.
pub(super) fn extensions<'a>(
    bits: &mut BitReader<'a>,
    present: bool,
    extended: bool,
    mut visit: impl FnMut(usize, &'a [u8]),
) -> Result<(), BitError> {
    for _ in 0..if present { bits.number(1, 65_535)? } else { 0 } {
        let id = bits.number(0, 65_535)?;
        bits.skip(2)?;
        let len = bits.length()?.0;
        visit(id, bits.octets(len)?);
    }
    bits.skip_additions(extended)
}

/// A SEQUENCE whose only optional field is its `iE-Extensions`.
pub(super) fn skip_sequence(
    bits: &mut BitReader<'_>,
    fields: impl FnOnce(&mut BitReader<'_>) -> Result<(), BitError>,
) -> Result<(), BitError> {
    let (extended, has_extensions) = (bits.bit()?, bits.bit()?);
    fields(bits)?;
    extensions(bits, has_extensions, extended, |_, _| {})
}
