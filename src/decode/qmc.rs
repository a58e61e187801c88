//! QoE measurement collection: what a device can measure, and what it was told to.

use super::flags;
use super::qmc_configuration::{Area, Extension, QmcConfiguration, Slice};
use super::summary::Summary;
use crate::wire::bit_reader::{BitError, BitReader};
use crate::wire::qmc::fields::Field;
use crate::wire::qmc::{self, QmcError};
use std::net::IpAddr;

const SERVICE_TYPES: &str = "streaming mtsi vr";
const TRACE_DEPTHS: &str = "minimum medium maximum minimum-without-vendor-extension
    medium-without-vendor-extension maximum-without-vendor-extension";

const S1AP_ID_SERVICE_TYPE: usize = 276;
const NGAP_ID_ASSISTANCE_INFORMATION: usize = 398;
const NGAP_ID_COMM_SERVICE_TYPE: usize = 399;
const NGAP_ID_REPORTING_PATHS: usize = 438;

/// The name of an enumeration's value, or its number if a later release added it.
fn label(names: &str, index: usize) -> String {
    names.split_whitespace().nth(index).map_or_else(|| index.to_string(), str::to_owned)
}

fn enumerated(bits: &mut BitReader, names: &str) -> Result<Option<String>, BitError> {
    Ok(Some(label(names, bits.extensible_index(names.split_whitespace().count())?)))
}

/// TS 38.413 9.3.3.5, as "MCC-MNC". A filler stands before an MNC of two digits.
fn plmn(octets: &[u8]) -> String {
    let swapped: Vec<u8> = octets.iter().map(|octet| octet.rotate_left(4)).collect();
    let digits = hex::encode(swapped);
    let (mcc, mnc) = digits.split_at(digits.len() / 2);
    format!("{mcc}-{}", mnc.trim_start_matches('f'))
}

/// TS 38.414 5.1: an IPv4 address, an IPv6 address, or one of each.
fn addresses(octets: &[u8]) -> Vec<String> {
    let v4 = octets.first_chunk::<4>().map(|address| IpAddr::from(*address));
    let v6 = octets.last_chunk::<16>().map(|address| IpAddr::from(*address));
    let addresses = match octets.len() {
        4 => [v4, None],
        16 => [None, v6],
        20 => [v4, v6],
        _ => return vec![hex::encode(octets)],
    };
    addresses.iter().flatten().map(IpAddr::to_string).collect()
}

impl QmcConfiguration {
    fn set(&mut self, field: Field) {
        let hex = |octets: &[u8]| Some(hex::encode(octets));
        match field {
            Field::QoeReference(octets) => self.qoe_reference = hex(octets),
            Field::TraceId(octets) => self.trace_id = hex(octets),
            Field::InterfacesToTrace(bits) => {
                self.interfaces_to_trace = Some(flags::named(&[bits], "s1-mme x2 uu f1-c e1"));
            }
            Field::TraceDepth(index) => self.trace_depth = Some(label(TRACE_DEPTHS, index)),
            Field::ServiceType(index) => self.service_type = Some(label(SERVICE_TYPES, index)),
            Field::NrCell { plmn: id, cell } => {
                self.area_scope.push(Area::NrCell { plmn: plmn(id), nr_cell: cell });
            }
            Field::EutraCell { plmn: id, cell } => {
                self.area_scope.push(Area::EutraCell { plmn: plmn(id), eutra_cell: cell });
            }
            Field::Tac(tac) => self.area_scope.push(Area::Tac { tac }),
            Field::Tai { plmn: id, tac } => self.area_scope.push(Area::Tai { plmn: plmn(id), tac }),
            Field::Plmn(id) => self.area_scope.push(Area::Plmn { plmn: plmn(id) }),
            Field::Collector(octets) => self.collector_addresses = addresses(octets),
            Field::Status(index) => self.status = Some(label("ongoing", index)),
            Field::Container(octets) => self.container = hex(octets),
            Field::AppLayerId(id) => self.app_layer_id = Some(id),
            Field::Slice { sst, sd } => self.slices.push(Slice { sst, sd: sd.and_then(hex) }),
            Field::MdtTraceId(octets) => self.mdt_trace_id = hex(octets),
            Field::BufferLevelMetric => self.ran_visible_metrics.push("buffer-level"),
            Field::PlayoutDelayMetric => self.ran_visible_metrics.push("playout-delay"),
            Field::Extension { id, value } => {
                if self.extension(id, &mut BitReader::aligned(value)) != Ok(true) {
                    self.extensions.push(Extension { id, value: hex::encode(value) });
                }
            }
        }
    }

    /// Reads a protocol extension, and says whether it is a known one.
    fn extension(&mut self, id: usize, bits: &mut BitReader) -> Result<bool, BitError> {
        match (self.ngap_version.is_some(), id) {
            (false, S1AP_ID_SERVICE_TYPE) => {
                self.service_type = enumerated(bits, "streaming mtsi")?
            }
            (true, NGAP_ID_ASSISTANCE_INFORMATION) => {
                let level = if bits.bit()? { bits.long_number()? } else { bits.number(1, 16)? };
                self.assistance_information = Some(level);
            }
            (true, NGAP_ID_COMM_SERVICE_TYPE) => {
                let index = bits.extensible_index(2)?;
                self.communication_service_type = Some(label("broadcast multicast unicast", index));
            }
            (true, NGAP_ID_REPORTING_PATHS) => {
                let (_extended, mut presence) = (bits.bit()?, bits.presence(3)?);
                for path in [&mut self.reporting_path, &mut self.ran_visible_reporting_path] {
                    if presence.take() {
                        *path = enumerated(bits, "srb4 srb5")?;
                    }
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}

/// A stored set of configurations.
pub fn configurations(stored: &[u8]) -> Result<Summary, QmcError> {
    let mut summary = Summary::default();
    for stored in qmc::configurations(stored)? {
        let mut decoded = QmcConfiguration { ngap_version: stored.version, ..Default::default() };
        stored.fields(&mut |field| decoded.set(field))?;
        summary.qmc_configurations.push(decoded);
    }
    Ok(summary)
}

/// TS 36.413 9.1.10: UE Application Layer Measurement Capability, 8 bits.
pub fn eps_capability(octets: &[u8]) -> Result<Summary, BitError> {
    let mut bits = BitReader::aligned(octets);
    let types = flags::named(bits.octets(1)?, "streaming mtsi");
    bits.finish().map(|()| Summary { qmc_service_types: Some(types), ..Summary::default() })
}

/// TS 38.413 17.0.0, 9.3.1.226: UE QMC Capability.
pub fn capability_5gs(octets: &[u8]) -> Result<Summary, BitError> {
    let mut bits = BitReader::aligned(octets);
    let (_extended, ran_visible) = (bits.bit()?, bits.presence(2)?.take());
    let mut types =
        |names| bits.bits(16).map(|set| flags::named(&(set as u16).to_be_bytes(), names));
    Ok(Summary {
        qmc_service_types: Some(types(SERVICE_TYPES)?),
        qmc_ran_visible_service_types: ran_visible.then(|| types("streaming vr")).transpose()?,
        ..Summary::default()
    })
}
