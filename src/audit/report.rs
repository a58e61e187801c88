//! An audit's result. `audit --json` prints it, and the API's route gives it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Audit")]
pub struct Report {
    /// The verdict of `totals`.
    pub verdict: String,
    pub source: Source,
    pub totals: Figures,
    /// The core nodes, the busiest first.
    pub nodes: Vec<CoreNode>,
}

/// What was audited.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AuditSource")]
pub struct Source {
    /// The captures; none for a running appliance.
    pub files: Vec<String>,
    pub frames: u64,
    /// The time of the first message that counts, in RFC 3339.
    pub start: Option<String>,
    /// From then to the last.
    pub seconds: f64,
    /// What makes the figures incomplete.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AuditNode")]
pub struct CoreNode {
    /// Its IP address, or `others` for all beyond the limit.
    pub address: String,
    /// `gb`, `s1` or `n2`.
    pub interface: String,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AuditFigures")]
pub struct Figures {
    pub need: Need,
    /// One sentence.
    pub verdict: String,
    #[serde(flatten)]
    pub counts: Counts,
    /// Why the setups without the capability were not filled, the most common first.
    pub setups_not_filled: Vec<Cause>,
    pub pages_not_filled: Vec<Cause>,
    pub gb_not_answered: Vec<Cause>,
    pub enquiries: Enquiries,
    pub findings: Vec<Finding>,
    pub capabilities: Capabilities,
}

/// Whether the core needs capcache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "AuditNeed")]
pub enum Need {
    Yes,
    /// It would fill under 1% of the messages, or save no enquiry.
    Little,
    No,
    /// The core omits capabilities, and capcache could not supply them.
    CannotHelp,
    /// The traffic does not show it.
    Unknown,
}

/// Declares a struct of counts that can be added up.
macro_rules! counts {
    ($(#[$outer:meta])* $name:ident { $($(#[$doc:meta])* $field:ident,)* }) => {
        #[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
        $(#[$outer])*
        pub struct $name { $($(#[$doc])* pub $field: u64,)* }

        impl std::ops::AddAssign for $name {
            fn add_assign(&mut self, other: Self) {
                $(self.$field += other.$field;)*
            }
        }
    };
}

counts! {
    Counts {
        /// INITIAL CONTEXT SETUP REQUESTs, those of attaches included.
        setups,
        /// Those without the UE Radio Capability, those of attaches included.
        setups_without_capability,
        /// Of these, the ones of an attach or a capability update, which rightly have none.
        setups_rightly_without,
        /// Of these, the ones to which capcache would add it.
        setups_filled,
        /// Setups with a truncated capability that capcache would replace with the whole one.
        setups_repaired,
        /// Filled or repaired setups that would outgrow the MTU.
        setups_needing_fragments,
        /// Setups on a connection that has shown its NAS to be ciphered. A service request may not show it.
        setups_ciphered,
        /// Those on one that has shown null ciphering.
        setups_in_clear,
        setups_with_masked_imeisv,
        /// Setups of a known phone with the uplink tunnel that it had before.
        tunnels_kept,
        /// Setups of a known phone with another.
        tunnels_changed,
        /// PAGING messages.
        pages,
        /// Those without the UE Radio Capability for Paging.
        pages_without_capability,
        pages_filled,
        /// RA-CAPABILITY-UPDATEs.
        gb_requests,
        /// Those that the SGSN answered with a capability.
        gb_answered_by_core,
        /// Those that capcache would answer with one.
        gb_answered,
    }
}

counts! {
    /// An enquiry is a UE capability enquiry on the radio. It shows as a capability indication.
    #[schemars(rename = "AuditEnquiries")]
    Enquiries {
        seen,
        /// The size of the capabilities in them.
        octets,
        /// Those that followed a setup which capcache would fill, at radio nodes that do not enquire anyway.
        saved,
        octets_saved,
        /// The time from those setups to their indications. The enquiry is only part of it.
        milliseconds_saved,
        /// Of the saved, those at radio nodes that were never seen to be given a capability.
        saved_unverified,
        /// Those that followed a setup which capcache would fill, at radio nodes that enquire anyway.
        not_saved,
        radio_nodes,
        /// Radio nodes that enquired after half or more of the setups that gave them a capability.
        radio_nodes_enquiring_anyway,
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AuditCause")]
pub struct Cause {
    /// As in events and metrics.
    pub reason: String,
    pub count: u64,
    pub meaning: String,
}

/// Something that a core node does wrong.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AuditFinding")]
pub struct Finding {
    /// The core node's address.
    pub node: String,
    pub fault: Fault,
    /// What the node does, as a sentence without its subject.
    pub text: String,
    /// The messages that show it.
    pub count: u64,
    /// For `size_limit`: the longest capability that the node sent. For `truncates`: the longest cut one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub longest_sent: Option<usize>,
    /// For `size_limit`: the shortest above that which it omitted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shortest_omitted: Option<usize>,
    /// The first few.
    pub examples: Vec<Example>,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "AuditFault")]
pub enum Fault {
    KeepsNone,
    SizeLimit,
    Truncates,
    Omits,
    IgnoresPagingPart,
    SendsSuperseded,
    SendsDuringAttach,
    RefusesCapabilityUpdate,
}

/// A message to look at.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AuditExample")]
pub struct Example {
    /// The capture's place in `source.files`, from 0. None for a running appliance.
    pub file: Option<usize>,
    /// Its number in Wireshark; on a running appliance, among its worker's frames.
    pub frame: u64,
    /// RFC 3339.
    pub time: String,
    /// Only if IMSIs were asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub imsi: Option<String>,
}

/// The radio capabilities that passed in either direction, each as often as it did.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AuditCapabilities")]
pub struct Capabilities {
    pub seen: u64,
    pub undecodable: u64,
    pub en_dc: u64,
    pub shortest: usize,
    pub mean: usize,
    pub longest: usize,
    /// By the most octets that a class has.
    pub sizes: Vec<Share>,
    /// The most common first, as in the two that follow.
    pub rats: Vec<Share>,
    pub bands: Vec<Share>,
    /// The Type Allocation Codes in the Masked IMEISVs of setups: the 100 most common.
    pub device_types: Vec<Share>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AuditShare")]
pub struct Share {
    pub value: String,
    pub count: u64,
}

impl Report {
    pub fn remove_imsis(&mut self) {
        let nodes = self.nodes.iter_mut().map(|node| &mut node.figures);
        let findings = nodes.chain([&mut self.totals]).flat_map(|figures| &mut figures.findings);
        findings.flat_map(|finding| &mut finding.examples).for_each(|example| example.imsi = None);
        // A subscriber's trace is often named after the IMSI.
        for text in self.source.files.iter_mut().chain(&mut self.source.warnings) {
            let runs = text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
            let is_imsi = |run: &[u8]| run.len() == 15 && run[0].is_ascii_digit();
            let masked = runs.map(|run| if is_imsi(run) { b"IMSI" } else { run });
            *text = String::from_utf8_lossy(&masked.collect::<Vec<_>>().concat()).into_owned();
        }
    }
}
