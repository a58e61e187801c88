//! A QMC configuration, in the form that a summary has it.

use crate::wire::qmc::QmcVersion;
use serde::Serialize;

/// TS 38.413 9.3.1.224, or TS 36.413 9.2.1.128 with its trace. Octets are in hex.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct QmcConfiguration {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ngap_version: Option<QmcVersion>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) qoe_reference: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) trace_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) interfaces_to_trace: Option<Vec<&'static str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) trace_depth: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) service_type: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) area_scope: Vec<Area>,
    pub(super) collector_addresses: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) status: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) container: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) app_layer_id: Option<usize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) slices: Vec<Slice>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) mdt_trace_id: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) ran_visible_metrics: Vec<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) assistance_information: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) communication_service_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) reporting_path: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ran_visible_reporting_path: Option<String>,
    /// Protocol extensions other than those above.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) extensions: Vec<Extension>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub(super) enum Area {
    NrCell { plmn: String, nr_cell: u64 },
    EutraCell { plmn: String, eutra_cell: u64 },
    Tai { plmn: String, tac: u32 },
    Tac { tac: u32 },
    Plmn { plmn: String },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Slice {
    pub(super) sst: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) sd: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Extension {
    pub(super) id: usize,
    pub(super) value: String,
}
