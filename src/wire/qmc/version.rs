//! The encodings of a QMC configuration.

use serde::{Deserialize, Serialize};

/// The three incompatible encodings of QMCConfigInfo, named by the first version of TS 38.413 with each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum QmcVersion {
    #[serde(rename = "17.0")]
    V17_0 = 1,
    #[serde(rename = "17.1")]
    V17_1 = 2,
    #[default]
    #[serde(rename = "17.5")]
    V17_5 = 3,
}

impl QmcVersion {
    pub(super) const NEWEST_FIRST: [Self; 3] = [Self::V17_5, Self::V17_1, Self::V17_0];

    /// The bits of an item before its QoE reference: extension markers and presence bits.
    pub fn preamble_bits(self) -> usize {
        if self == Self::V17_5 { 11 } else { 10 }
    }
}
