//! MS Radio Access Capability (TS 24.008 10.5.5.12a).

use super::summary::{AccessTechnology, Rat, Summary};
use crate::wire::bit_reader::{BitError, BitReader};

/// The access technology type that introduces a list of additional ones.
const ADDITIONAL: u64 = 15;

const TECHNOLOGIES: [&str; 15] = [
    "gsm-p",
    "gsm-e",
    "gsm-r",
    "gsm-1800",
    "gsm-1900",
    "gsm-450",
    "gsm-480",
    "gsm-850",
    "gsm-750",
    "gsm-t-380",
    "gsm-t-410",
    "gsm-t-900",
    "gsm-710",
    "gsm-t-810",
    "unknown",
];

/// Whether `name` is what a summary calls a GSM band.
pub fn is_technology(name: &str) -> bool {
    TECHNOLOGIES.contains(&name)
}

pub fn read(octets: &[u8]) -> Result<Summary, BitError> {
    let mut summary = Summary { rats: [Rat::Geran].into(), ..Summary::default() };
    let mut bits = BitReader::unaligned(octets);
    loop {
        let (technology, length) = (bits.bits(4)?, bits.bits(7)? as usize);
        let mut content = Content { bits: bits.clone(), left: length };
        bits.skip(length)?;
        if technology == ADDITIONAL {
            content.additional_technologies(&mut summary);
        } else {
            content.capabilities(technology, &mut summary);
        }
        // The value may end without the bit that says so.
        if bits.bit() != Ok(true) {
            break;
        }
    }
    match summary.access_technologies.first() {
        Some(AccessTechnology { power_class: Some(_), .. }) => Ok(summary),
        _ => Err(BitError::Truncated),
    }
}

/// A structure that an older device ends early. Each read gives nothing past its end.
struct Content<'a> {
    bits: BitReader<'a>,
    left: usize,
}

impl Content<'_> {
    fn bits(&mut self, count: usize) -> Option<u8> {
        self.left = self.left.checked_sub(count)?;
        self.bits.bits(count).ok().map(|value| value as u8)
    }

    fn flag(&mut self) -> Option<bool> {
        Some(self.bits(1)? == 1)
    }

    /// `{ 0 | 1 <count bits> }`
    fn optional(&mut self, count: usize) -> Option<Option<u8>> {
        Some(if self.flag()? { Some(self.bits(count)?) } else { None })
    }

    /// Adds a technology. What it leaves out is as in the one before it.
    fn add(technology: u64, power_class: Option<u8>, summary: &mut Summary) {
        let before = summary.access_technologies.last().cloned().unwrap_or_default();
        let name = TECHNOLOGIES.get(technology as usize).unwrap_or(&"unknown");
        summary.access_technologies.push(AccessTechnology { name, power_class, ..before });
    }

    fn additional_technologies(&mut self, summary: &mut Summary) -> Option<()> {
        while self.flag()? {
            let (technology, power_class, _8psk) = (self.bits(4)?, self.bits(3)?, self.bits(2)?);
            Self::add(technology.into(), Some(power_class), summary);
        }
        Some(())
    }

    fn capabilities(&mut self, technology: u64, summary: &mut Summary) -> Option<()> {
        Self::add(technology, self.bits(3), summary);
        self.optional(7)?; // A5 bits
        self.bits(4)?; // ES IND, PS, VGCS, VBS
        if self.flag()? {
            self.multislot(summary.access_technologies.last_mut()?)?;
        }
        self.optional(2)?; // 8PSK power
        self.bits(2)?; // COMPACT, revision level
        for rat in [Rat::Utra, Rat::Utra, Rat::Cdma2000, Rat::Utra] {
            summary.rats.extend(self.flag()?.then_some(rat));
        }
        self.releases_4_to_7()?;
        for _fdd_and_tdd in 0..2 {
            summary.rats.extend(self.flag()?.then_some(Rat::Eutra));
        }
        Some(())
    }

    fn multislot(&mut self, technology: &mut AccessTechnology) -> Option<()> {
        // Each class is followed by its extended dynamic allocation bit.
        self.optional(5)?; // HSCSD
        technology.gprs_multislot_class = self.optional(6)?.map(|class| class >> 1);
        self.optional(8)?; // SMS_VALUE, SM_VALUE
        technology.egprs_multislot_class = None;
        self.optional(5)?; // ECSD
        technology.egprs_multislot_class = self.optional(6)?.map(|class| class >> 1);
        self.dtm_classes(3, 2)
    }

    /// A GPRS class for dual transfer mode, which an EGPRS class may follow.
    fn dtm_classes(&mut self, gprs_bits: usize, egprs_bits: usize) -> Option<()> {
        if self.optional(gprs_bits)?.is_some() {
            self.optional(egprs_bits)?;
        }
        Some(())
    }

    fn releases_4_to_7(&mut self) -> Option<()> {
        self.bits(1)?; // GERAN feature package 1
        self.optional(4)?; // extended DTM classes
        self.bits(1)?; // modulation based multislot class
        self.optional(2)?; // high multislot capability
        if let Some(length) = self.optional(4)? {
            self.bits(length.into())?; // GERAN Iu mode, up to Release 6
        }
        self.bits(9)?; // power profiles to DTM enhancements
        self.dtm_classes(3, 3)?;
        self.bits(2)?; // PS and DTM handover
        self.optional(4)?; // downlink dual carrier
        self.bits(8).map(drop) // flexible timeslots to EGPRS2
    }
}
