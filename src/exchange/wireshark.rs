//! Writes capabilities as a pcap of exported PDUs, each tagged with the dissector that reads it.
//!
//! Wireshark has no dissector for a lone IE, so one that is not RRC goes into a made-up message.

use crate::capture::{LinkType, Writer};
use crate::decode;
use crate::types::Kind;
use crate::wire::qmc::{self, Configuration};
use std::io::{self, Write};
use std::time::Duration;

const DISSECTOR_TAG: u16 = 12;

/// TS 48.018 10.2.3: RA-CAPABILITY for a TLLI, up to the length of its MS Radio Access Capability.
const RA_CAPABILITY: &[u8] = &[0x02, 0x1f, 0x84, 0xc0, 0, 0, 0, 0x13];
/// TS 24.008 9.4.14: the mandatory part of a ROUTING AREA UPDATE REQUEST in PLMN 001-01.
const UPDATE_REQUEST: &[u8] =
    &[0x08, 0x08, 0x70, 0x00, 0xf1, 0x10, 0, 1, 1, 5, 0x11, 0x30, 0, 0, 0];

const S1AP_CAPABILITY_INFO_INDICATION: u8 = 22;
const S1AP_TRACE_START: u8 = 27;
const NGAP_CAPABILITY_INFO_INDICATION: u8 = 44;
const NGAP_UE_CONTEXT_MODIFICATION: u8 = 40;

type Pdu = (&'static str, Vec<u8>);

/// Writes a packet for each capability, and for each configuration of a `qmc-config`.
pub fn write<'a>(
    sink: impl Write,
    capabilities: impl IntoIterator<Item = (Kind, &'a [u8])>,
) -> io::Result<()> {
    let mut pcap = Writer::with_link(sink, LinkType::EXPORTED_PDU)?;
    for (kind, octets) in capabilities {
        let invalid = || io::Error::other(format!("these octets do not fit the IE of {kind}"));
        for (dissector, pdu) in pdus(kind, octets).ok_or_else(invalid)? {
            let padded = dissector.len().next_multiple_of(4);
            let mut packet = [DISSECTOR_TAG, padded as u16].map(u16::to_be_bytes).concat();
            packet.extend(dissector.bytes());
            // The padding, and the tag that ends the tags.
            packet.resize(4 + padded + 4, 0);
            packet.extend(pdu);
            pcap.write(Duration::ZERO, &packet)?;
        }
    }
    pcap.finish().map(drop)
}

fn pdus(kind: Kind, octets: &[u8]) -> Option<Vec<Pdu>> {
    if let Some(bare) = decode::recognise(kind, octets) {
        return Some(vec![(bare.dissector, bare.pdu)]);
    }
    let rrc = |dissector| (dissector, octets.to_vec());
    let gmm = |iei: &[u8]| ("gsm_a_dtap", [UPDATE_REQUEST, iei, octets].concat());
    let length = u8::try_from(octets.len()).ok();
    Some(vec![match kind {
        Kind::Gprs => ("bssgp", [RA_CAPABILITY, &[0, length?], octets].concat()),
        Kind::GprsMsNetwork => gmm(&[0x31, length?]),
        Kind::GprsUeNetwork => gmm(&[0x58, length?]),
        Kind::GprsCodecs => gmm(&[0x40, length?]),
        Kind::GprsDrx => gmm(&[0x27]),
        Kind::Eps | Kind::FiveGsEutraFormat => match decode::describe(kind, octets).warning {
            Some(decode::UNWRAPPED) => rrc("lte-rrc.ue_eutra_cap"),
            _ => rrc("lte-rrc.ue_radio_access_cap_info"),
        },
        Kind::FiveGs | Kind::EpsNrFormat => rrc("nr-rrc.ue_radio_access_cap_info"),
        Kind::EpsPaging | Kind::FiveGsPagingEutra => rrc("lte-rrc.ue_radio_paging_info"),
        Kind::EpsPagingNr | Kind::FiveGsPagingNr => rrc("nr-rrc.ue_radio_paging_info"),
        Kind::EpsNbIot | Kind::FiveGsNbIot => rrc("lte-rrc.ue_radio_access_cap_info.nb"),
        Kind::EpsNbIotPaging | Kind::FiveGsNbIotPaging => rrc("lte-rrc.ue_radio_paging_info.nb"),
        Kind::EpsQmc => ("s1ap", message(S1AP_CAPABILITY_INFO_INDICATION, 263, octets)?),
        Kind::FiveGsQmc => ("ngap", message(NGAP_CAPABILITY_INFO_INDICATION, 330, octets)?),
        Kind::QmcConfig | Kind::EpsQmcConfig => {
            return qmc::configurations(octets).ok()?.map(configuration).collect();
        }
    }])
}

fn configuration(configuration: Configuration) -> Option<Pdu> {
    let Some(version) = configuration.version else {
        return Some(("s1ap", message(S1AP_TRACE_START, 25, configuration.octets)?));
    };
    // A QMCConfigInfo of one item has six zero bits before the item's preamble.
    let (preamble, body) = configuration.octets.split_first_chunk()?;
    let start = (u32::from(u16::from_be_bytes(*preamble)) << 10).to_be_bytes();
    let value = [&start[..(6 + version.preamble_bits()).div_ceil(8)], body].concat();
    Some(("ngap", message(NGAP_UE_CONTEXT_MODIFICATION, 328, &value)?))
}

/// An initiating message of S1AP or NGAP with one IE, of less than 16K.
fn message(procedure: u8, id: u16, value: &[u8]) -> Option<Vec<u8>> {
    const IGNORE: u8 = 0x40;
    let open_type = |value: &[u8]| match value.len() {
        short @ 0..0x80 => Some([&[short as u8], value].concat()),
        long @ 0x80..0x4000 => Some([&(0x8000 | long as u16).to_be_bytes(), value].concat()),
        _ => None,
    };
    let [high, low] = id.to_be_bytes();
    let fields = [&[0, 0, 1, high, low, IGNORE][..], &open_type(value)?].concat();
    Some([&[0, procedure, IGNORE][..], &open_type(&fields)?].concat())
}
