//! How a routeing area goes into the scope of a local TLLI.
//!
//! TS 23.060 14.3: a TLLI is unique only within its routeing area. Its key's node is therefore the
//! upper half of its SGSN's node above a code for the area, so that state files and the group keep
//! both. Where the area is unknown, the node is the SGSN's own. These values are stored, and never change.

use crate::cache::fold;
use crate::types::Node;

/// A routeing area in 16 bits. Two areas that differ only in their RAC never have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AreaCode(pub u16);

impl AreaCode {
    /// `rai` is as TS 24.008 10.5.5.15 codes it. `network` is a `[[network]]`'s node, or [`Node::ANY`].
    #[inline]
    pub fn new(rai: u64, network: Node) -> Self {
        let (plmn, lac, rac) = (rai >> 24, rai >> 8 & 0xffff, rai & 0xff);
        let base = fold(plmn << 32 | u64::from(network.0) | 1 << 63, 0x9e37_79b9_7f4a_7c15) >> 32;
        // The modulus is prime, and the factor keeps areas with near LACs and small RACs apart.
        Self(((base + lac + rac * 40_499) % 65_521) as u16 + 1)
    }

    /// The code in a node that [`Self::at`] gave.
    #[inline]
    pub fn of(node: Node) -> Self {
        Self(node.0 as u16)
    }

    /// The node of this area's local TLLIs at an SGSN.
    #[inline]
    pub fn at(self, sgsn: Node) -> Node {
        Node(sgsn.0 & !0xffff | u32::from(self.0))
    }
}

/// Whether a node is the SGSN's, or that of one of its areas.
#[inline]
pub fn is_at(node: Node, sgsn: Node) -> bool {
    (node.0 ^ sgsn.0) >> 16 == 0
}

/// The routeing area of a BSSGP Cell Identifier (TS 48.018 11.3.9).
#[inline]
pub fn rai_of(cell: u64) -> u64 {
    cell >> 16
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn nodes_are_those_that_stored_records_have() {
        let node = |network| AreaCode::new(0x00f1_1000_0101, network).at(Node(0xabcd_1234)).0;
        assert_eq!([Node::ANY, Node(7)].map(node), [2_882_363_604, 2_882_346_781]);
    }

    #[test]
    fn a_thousand_adjacent_location_areas_of_thirty_routeing_areas_have_a_code_each() {
        let rais =
            (0..1000).flat_map(|lac| (0..30).map(move |rac| 0x00f110 << 24 | lac << 8 | rac));
        let codes: BTreeSet<_> = rais.map(|rai| AreaCode::new(rai, Node::ANY).0).collect();
        assert_eq!(codes.len(), 30_000);
    }
}
