//! RRC messages and containers that people have in place of the IE: from a radio trace or a log.

use super::describe::describe;
use super::rrc;
use super::summary::Summary;
use crate::types::Kind;

const MESSAGE: &str = "an RRC UECapabilityInformation as on the radio, without the IE's wrapping";
const CONTAINER: &str = "a bare RAT container, without the RRC messages around it";

/// An uplink message's layout, Wireshark's dissector, and the first five bits of its UECapabilityInformation.
type Uplink = (&'static str, &'static str, u8);
const LTE: Uplink = ("LTE-UL-DCCH-Message", "lte-rrc.ul.dcch", 7);
const NR: Uplink = ("NR-UL-DCCH-Message", "nr-rrc.ul.dcch", 9);
const NB_IOT: Uplink = ("UL-DCCH-Message-NB", "lte-rrc.ul.dcch.nb", 5);
/// A container has no length that would show it whole, and a few octets easily pass for one.
const SHORTEST_NR_CONTAINER: usize = 64;

pub struct Bare {
    pub summary: Summary,
    /// Wireshark's dissector for `pdu`.
    pub dissector: &'static str,
    pub pdu: Vec<u8>,
}

/// Reads octets that are no IE of this kind as what such an IE holds.
pub fn recognise(kind: Kind, octets: &[u8]) -> Option<Bare> {
    let uplink @ (layout, dissector, choice) = match kind {
        Kind::Eps | Kind::FiveGsEutraFormat => LTE,
        Kind::FiveGs | Kind::EpsNrFormat => NR,
        Kind::EpsNbIot | Kind::FiveGsNbIot => NB_IOT,
        _ => return None,
    };
    describe(kind, octets).rats.is_empty().then_some(())?;

    let mut readings = vec![(layout, dissector, MESSAGE, octets.to_vec())];
    // NB-IoT's message holds no string either, so it needs its first bits to be told from noise.
    if uplink != NB_IOT {
        let pairs = std::iter::once(&choice).chain(octets).zip(octets.iter().chain(&[0]));
        readings.push((
            layout,
            dissector,
            MESSAGE,
            pairs.map(|(high, low)| high << 3 | low >> 5).collect(),
        ));
    }
    if uplink == NR && octets.len() >= SHORTEST_NR_CONTAINER {
        readings.push(("UE-NR-Capability", "nr-rrc.ue_nr_cap", CONTAINER, octets.to_vec()));
    }
    readings.into_iter().find_map(|(layout, dissector, warning, pdu)| {
        let summary = Summary { warning: Some(warning), ..rrc::read(layout, &pdu).ok()? };
        let is_likely = has_real_bands(&summary) || summary.containers.contains(&"eutra-nr");
        is_likely.then_some(Bare { summary, dissector, pdu })
    })
}

/// Whether it has bands, and all lie where TS 36.101 and TS 38.101 have them, with room to grow.
fn has_real_bands(summary: &Summary) -> bool {
    let is_real = |band: &u16| matches!(band, 1..=130 | 240..=270 | 500..=520);
    let mut bands = summary.lte_bands.iter().chain(&summary.nr_bands).peekable();
    bands.peek().is_some() && bands.all(is_real)
}

/// As [`describe`], for octets that a person has brought.
pub fn describe_paste(kind: Kind, octets: &[u8]) -> Summary {
    recognise(kind, octets).map_or_else(|| describe(kind, octets), |bare| bare.summary)
}

/// What may be wrong with a paste that cannot be decoded.
pub fn explain(kind: Kind, octets: &[u8]) -> String {
    // X.691 11.9.3: a length of one or two octets. An S1AP or NGAP PDU has one after three more.
    let after_length = |at: usize| match *octets.get(at..)? {
        [length @ 1..0x80, ref rest @ ..] => (usize::from(length) == rest.len()).then_some(rest),
        [high @ 0x80..0xc0, low, ref rest @ ..] => {
            (usize::from(high & 0x3f) << 8 | usize::from(low) == rest.len()).then_some(rest)
        }
        _ => None,
    };
    if let Some(value) = after_length(0).filter(|value| describe(kind, value).error.is_none()) {
        return format!(
            "the paste starts with the IE's length; leave out its first {} digits",
            2 * (octets.len() - value.len())
        );
    }
    if octets.first() == Some(&0) && after_length(3).is_some() {
        return "the paste looks like a whole S1AP or NGAP message; copy only its UERadioCapability, or give the capture to capcache replay".into();
    }
    let mut others = [Kind::Eps, Kind::FiveGs].into_iter().filter(|other| *other != kind);
    let reads = |summary: Summary| has_real_bands(&summary) && summary.warning != Some(CONTAINER);
    if let Some(other) = others.find(|other| reads(describe_paste(*other, octets))) {
        return format!("these octets read as the kind {other}, not {kind}");
    }
    if describe(kind, octets).error.is_some_and(|error| error.contains("ends in the middle")) {
        return format!(
            "the paste has {} octets, fewer than its own lengths say; check that all of it was copied, from its first octet",
            octets.len()
        );
    }
    format!(
        "check that the paste is the value of the IE, from its first octet, and of the kind {kind}"
    )
}
