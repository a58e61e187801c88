//! The optional IEs of a layer 3 message (TS 24.007 11.2.4).

use super::Octets;
use std::ops::RangeInclusive;

/// What a message's IEIs do not say themselves.
pub struct Format {
    /// The IEIs that have no length octet, with the lengths of their values.
    pub fixed: &'static [(u8, usize)],
    /// The IEIs whose length takes two octets.
    pub long: Option<RangeInclusive<u8>>,
}

impl Format {
    /// Hands over each IEI and value; a one-octet IE comes as its IEI. False if the last is cut off.
    #[inline]
    pub fn walk<'a>(&self, mut rest: Octets<'a>, mut visit: impl FnMut(u8, &'a [u8])) -> bool {
        while let Some(iei) = rest.u8() {
            let value = match self.fixed.iter().find(|(fixed, _)| *fixed == iei) {
                Some(&(_, len)) => rest.take(len),
                None if iei >= 0x80 => rest.take(0),
                None if self.long.as_ref().is_some_and(|long| long.contains(&iei)) => rest.lv_e(),
                None => rest.lv(),
            };
            let Some(value) = value else { return false };
            visit(iei, value);
        }
        true
    }

    /// The value of the first IE with this IEI.
    #[inline]
    pub fn find<'a>(&self, rest: Octets<'a>, wanted: u8) -> Option<&'a [u8]> {
        let mut found = None;
        self.walk(rest, |iei, value| found = found.or((iei == wanted).then_some(value)));
        found
    }
}
