//! How a phone reaches the core. Each access has a radio capability of its own, or none.

use super::System;
use serde::{Deserialize, Serialize};

/// A tracking area, as a fixed hash of its TAI. State files and Redis store it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Area(pub u32);

impl Area {
    /// `plmn` is as S1AP and NGAP code it.
    #[inline]
    pub fn new(system: System, plmn: u32, tac: u32) -> Self {
        let tai = (system as u64) << 48 | u64::from(plmn) << 24 | u64::from(tac);
        Self((tai.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Access {
    /// E-UTRA or NR.
    #[default]
    Wideband,
    NbIot,
    /// An N3IWF, TNGF, TWIF or W-AGF.
    Non3gpp,
    /// Wideband or NB-IoT, whichever this area has (TS 23.401 4.3.5.3: no area has both).
    Like(Area),
}
