//! Capabilities, each of which follows from its number.

use super::model::Model;
use super::per::Writer;
use crate::load::System;

/// The longest with which no message needs a fragmented length.
pub const MAX_CAPABILITY: usize = 15_000;
const SHORTEST: f64 = 1024.0;
const LONGEST: f64 = 12_288.0;
const START: usize = 4;
const STAMP: usize = 4;

/// One of [`Model::capabilities`].
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Capability {
    stamp: u32,
    pub len: u16,
}

pub(super) struct Capabilities {
    count: u32,
    lengths: [u16; 256],
    filler: Vec<u8>,
}

impl Capabilities {
    pub fn new(model: &Model) -> Self {
        // Evenly spread on a logarithmic scale, so 56% have 4,096 octets or fewer.
        let spread = |step: usize| SHORTEST * (LONGEST / SHORTEST).powf(step as f64 / 255.0);
        let length = |step| model.capability_size.unwrap_or(spread(step).round() as usize) as u16;
        let mut filler = vec![0; MAX_CAPABILITY];
        fastrand::Rng::with_seed(0).fill(&mut filler);
        Self { count: model.capabilities, lengths: std::array::from_fn(length), filler }
    }

    /// A subscriber's capability after it has changed `version` times.
    #[inline(always)]
    pub fn of(&self, subscriber: u32, version: u8) -> Capability {
        let scattered = subscriber.wrapping_mul(0x85eb_ca6b) >> 4;
        let stamp = ((scattered + u32::from(version)) % self.count + 1).wrapping_mul(0x9e37_79b1);
        Capability { stamp, len: self.lengths[(stamp >> 24) as usize] }
    }

    /// An RRC message with an empty list of containers, then filler with a stamp at each end.
    #[inline]
    pub fn write<'a>(
        &self,
        system: System,
        capability: Capability,
        out: &'a mut Writer,
    ) -> &'a mut Writer {
        let start: [u8; START] = [0, if system == System::Eps { 0x10 } else { 0x08 }, 0, 0];
        let stamp: [u8; STAMP] = capability.stamp.to_be_bytes();
        let filler = &self.filler[..usize::from(capability.len) - START - 2 * STAMP];
        out.put(start).put(stamp).extend(filler).put(stamp)
    }
}

impl Capability {
    /// UERadioPagingInformation (TS 36.331 10.2.2) with four bands, which hold the stamp.
    pub fn eutra_paging(self) -> [u8; 8] {
        (0x0808_0418 << 32 | u64::from(self.stamp) << 3).to_be_bytes()
    }

    /// The same for NR (TS 38.331 11.2.2).
    pub fn nr_paging(self) -> [u8; 7] {
        let [a, b, c, d] = self.stamp.to_be_bytes();
        [0x08, 0x03, 0, a, b, c, d]
    }
}
