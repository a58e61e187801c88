//! Capabilities that are rows of flags: those of the network layer.

use super::summary::{Drx, Summary};
use crate::wire::bit_reader::{BitError, BitReader};

/// The names of the bits that are set. `names` has a word for each bit, and "-" for one to pass.
pub fn named(octets: &[u8], names: &'static str) -> Vec<&'static str> {
    let set = |bit: usize| octets.get(bit / 8).is_some_and(|octet| octet << (bit % 8) & 0x80 != 0);
    let names = names.split_whitespace().enumerate();
    names.filter(|&(bit, name)| name != "-" && set(bit)).map(|(_, name)| name).collect()
}

/// Splits the flags into algorithms, whose names are in capitals, and features.
fn read(octets: &[u8], least: usize, names: &'static str) -> Result<Summary, BitError> {
    let is_algorithm = |name: &&str| name.starts_with(|first: char| first.is_ascii_uppercase());
    let (algorithms, features) = named(octets, names).into_iter().partition(is_algorithm);
    let summary = Summary { algorithms, features, ..Summary::default() };
    (octets.len() >= least).then_some(summary).ok_or(BitError::Truncated)
}

/// TS 24.008 10.5.5.12.
pub fn ms_network(octets: &[u8]) -> Result<Summary, BitError> {
    let names = "GEA1 sms-dedicated-channels sms-gprs-channels - - - solsa r99
        pfc GEA2 GEA3 GEA4 GEA5 GEA6 GEA7 lcs-va
        ps-handover-to-utran ps-handover-to-eutran emm-combined-procedures isr srvcc epc nf
        geran-network-sharing
        user-plane-integrity GIA4 GIA5 GIA6 GIA7";
    read(octets, 1, names)
}

/// TS 24.301 9.9.3.34.
pub fn ue_network(octets: &[u8]) -> Result<Summary, BitError> {
    let names = "EEA0 EEA1 EEA2 EEA3 EEA4 EEA5 EEA6 EEA7
        EIA0 EIA1 EIA2 EIA3 EIA4 EIA5 EIA6 eps-upip
        UEA0 UEA1 UEA2 UEA3 UEA4 UEA5 UEA6 UEA7
        - UIA1 UIA2 UIA3 UIA4 UIA5 UIA6 UIA7
        prose-dd prose h245-ash acc-csfb lpp lcs 1xsrvcc nf
        epco hc-cp-ciot erw-o-pdn s1-u-data up-ciot cp-ciot prose-relay prose-dc
        15-bearers sgc n1-mode dcnr cp-backoff restrict-ec v2x-pc5 multiple-drb
        rpr piv ncr v2x-nr-pc5 up-mt-edt cp-mt-edt wusa racs";
    read(octets, 2, names)
}

/// TS 24.008 10.5.4.32: a bitmap (TS 26.103 6.2) for each system. The summary has their union.
pub fn codecs(octets: &[u8]) -> Result<Summary, BitError> {
    let names = "tdma-efr umts-amr-2 umts-amr hr-amr fr-amr gsm-efr gsm-hr gsm-fr
        - - ohr-amr-wb ofr-amr-wb ohr-amr umts-amr-wb fr-amr-wb pdc-efr";
    let mut summary = Summary::default();
    let mut bits = BitReader::aligned(octets);
    loop {
        let (_system, length) = (bits.bits(8)?, bits.bits(8)?);
        summary.codecs.extend(named(bits.octets(length as usize)?, names));
        if bits.remaining() == 0 {
            return Ok(summary);
        }
    }
}

pub fn drx(octets: &[u8]) -> Result<Summary, BitError> {
    let mut bits = BitReader::aligned(octets);
    let drx = Drx {
        split_pg_cycle_code: bits.bits(8)?,
        cycle_length_coefficient: bits.bits(4)?,
        split_on_ccch: bits.bit()?,
        non_drx_timer: bits.bits(3)?,
    };
    bits.finish().map(|()| Summary { drx: Some(drx), ..Summary::default() })
}
