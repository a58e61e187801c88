//! Records as JSON.

use super::dispatch::Server;
use super::supply;
use super::values::{NodeName, Time};
use crate::cache::{Flags, Record};
use crate::decode::Summary;
use crate::exchange::imeisv_text;
use crate::runtime;
use crate::types::{Identity, Imsi, Key, Kind, Reason, SECOND, Stamp, System, TemporarySchema};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// TS 24.008 table 11.4a: the default of the READY timer, T3314.
const READY_TIMER: Stamp = 44 * SECOND;

/// Whether a record is more than the trace of a deletion or of a running procedure.
pub fn is_present(record: &Record) -> bool {
    let flags = record.profile.flags();
    // A Gb detach takes the capabilities and the TLLI, and leaves only the state to show.
    let detached = record.key.is_imsi()
        && record.key.system() == System::Gprs
        && flags.contains(Flags::DETACHED);
    !flags.contains(Flags::TRANSIENT)
        && (!record.profile.is_empty() || record.link.is_some() || detached)
}

/// One subscriber, from its record on each system.
#[derive(Serialize, JsonSchema)]
pub struct Subscriber {
    imsi: Option<Imsi>,
    systems: BTreeMap<System, Context>,
    capabilities: BTreeMap<Kind, Capability>,
}

#[derive(Serialize, JsonSchema)]
struct Capability {
    /// In octets.
    length: usize,
    hex: String,
    /// What the capability says, or in error why it cannot be decoded.
    #[schemars(with = "Map<String, Value>")]
    decoded: Summary,
}

impl Subscriber {
    pub fn of(server: &Server, records: &[runtime::Subscriber]) -> Self {
        let (mut systems, mut capabilities) = (BTreeMap::new(), BTreeMap::new());
        for found in records {
            let system = found.record.key.system();
            systems.insert(system, Context::of(server, found));
            for (kind, octets) in found.record.profile.capabilities(system) {
                let capability = Capability {
                    length: octets.len(),
                    hex: hex::encode(&**octets),
                    decoded: Summary::clone(&server.memo.describe(kind, octets)),
                };
                capabilities.insert(kind, capability);
            }
        }
        Self { imsi: records.first().and_then(|found| found.record.imsi()), systems, capabilities }
    }
}

/// One subscriber on one system.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Record")]
pub struct ListItem {
    imsi: Option<Imsi>,
    system: System,
    #[serde(flatten)]
    common: Common,
    kinds: Vec<Kind>,
}

impl ListItem {
    pub fn of(record: &Record) -> Self {
        let system = record.key.system();
        let kinds = record.profile.capabilities(system).map(|(kind, _)| kind).collect();
        Self { imsi: record.imsi(), system, common: Common::of(record), kinds }
    }
}

#[derive(Serialize, JsonSchema)]
struct Common {
    #[schemars(with = "Option<TemporarySchema>")]
    temporary: Option<Identity>,
    node: Option<NodeName>,
    /// The IMEISV or IMEI, with f for a masked digit.
    imeisv: Option<String>,
    /// When the record was last written or seen in traffic.
    last_seen: Time,
}

impl Common {
    fn of(record: &Record) -> Self {
        Self {
            temporary: record.temporary().map(Key::identity),
            node: record.temporary().map(|key| NodeName(key.node)),
            imeisv: (record.device != 0).then(|| imeisv_text(record.device)),
            last_seen: Time(record.stamp),
        }
    }
}

/// What is known of a subscriber on one system, beside its capabilities.
#[derive(Serialize, JsonSchema)]
struct Context {
    #[serde(flatten)]
    common: Common,
    /// Null without a temporary identity.
    state: Option<State>,
    /// Whether the phone was last seen on NB-IoT.
    nb_iot: bool,
    /// The result of the last UE Radio Capability Match or Check.
    voice_support: Option<bool>,
    #[schemars(pattern("^[0-9a-f]{8}$"))]
    p_tmsi: Option<String>,
    routeing_area: Option<RouteingArea>,
    /// The Cell Identity on Gb.
    cell: Option<u16>,
    #[schemars(with = "Supply")]
    supply: Value,
}

/// Whether the radio capability would be supplied now.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "it describes what `supply::judge` gives")]
struct Supply {
    /// yes, no, or what the core's message must show, such as if_imeisv_matches.
    verdict: String,
    reason: Option<Reason>,
    explanation: String,
}

impl Context {
    fn of(server: &Server, runtime::Subscriber { record, cell }: &runtime::Subscriber) -> Self {
        let flags = record.profile.flags();
        Self {
            common: Common::of(record),
            state: state(record, server.handle.clock().now()),
            nb_iot: flags.contains(Flags::NB_IOT),
            voice_support: flags
                .contains(Flags::VOICE_KNOWN)
                .then_some(flags.contains(Flags::VOICE_SUPPORTED)),
            p_tmsi: record.temporary().and_then(p_tmsi).map(|value| format!("{value:08x}")),
            routeing_area: cell.map(routeing_area),
            cell: cell.map(|[.., high, low]| u16::from_be_bytes([high, low])),
            supply: supply::judge(server, record),
        }
    }
}

#[derive(Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum State {
    Ready,
    Standby,
    Attached,
    Detached,
}

fn state(record: &Record, now: Stamp) -> Option<State> {
    if record.profile.flags().contains(Flags::DETACHED) {
        return Some(State::Detached);
    }
    Some(match record.temporary()?.system() {
        System::Gprs if now.saturating_sub(record.stamp) < READY_TIMER => State::Ready,
        System::Gprs => State::Standby,
        System::Eps | System::FiveGs => State::Attached,
    })
}

/// TS 23.003 2.6: a local or foreign TLLI has bits 29 to 0 of the P-TMSI, whose top two are set.
fn p_tmsi(key: Key) -> Option<u32> {
    match key.identity() {
        Identity::Tlli(tlli) if tlli >> 31 == 1 => Some(tlli | 0xc000_0000),
        _ => None,
    }
}

#[derive(Serialize, JsonSchema)]
struct RouteingArea {
    mcc: String,
    mnc: String,
    lac: u16,
    rac: u8,
}

/// TS 24.008 10.5.5.15: the digits are in pairs, low nibble first, and a two-digit MNC ends in `f`.
fn routeing_area([a, b, c, lac_high, lac_low, rac, ..]: [u8; 8]) -> RouteingArea {
    let mnc = format!("{:x}{:x}{:x}", c & 15, c >> 4, b >> 4);
    RouteingArea {
        mcc: format!("{:x}{:x}{:x}", a & 15, a >> 4, b & 15),
        mnc: mnc.strip_suffix('f').unwrap_or(&mnc).into(),
        lac: u16::from_be_bytes([lac_high, lac_low]),
        rac,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Facts, Profile};
    use crate::types::Node;
    use serde_json::json;

    #[test]
    fn a_gb_subscriber_goes_from_ready_to_standby() {
        let record = |tlli, flags| Record {
            key: Key::temporary(System::Gprs, tlli, Node::ANY),
            link: None,
            device: 0,
            tracking: Default::default(),
            stamp: SECOND,
            profile: Profile::new(Default::default(), Facts { flags, ..Facts::default() }).into(),
        };
        let attached = record(0x8000_0001, Flags::empty());
        assert_eq!(state(&attached, 44 * SECOND), Some(State::Ready));
        assert_eq!(state(&attached, 45 * SECOND), Some(State::Standby));
        assert_eq!(p_tmsi(attached.key), Some(0xc000_0001));
        let detached = record(0x7800_0001, Flags::DETACHED);
        assert_eq!(state(&detached, SECOND), Some(State::Detached));
        assert_eq!(p_tmsi(detached.key), None);
    }

    #[test]
    fn a_routeing_area_has_two_or_three_digits_of_mnc() {
        assert_eq!(
            json!(routeing_area([0x62, 0xf2, 0x10, 1, 2, 3, 0, 0])),
            json!({"mcc": "262", "mnc": "01", "lac": 258, "rac": 3})
        );
        assert_eq!(routeing_area([0x13, 0x00, 0x14, 0, 0, 0, 0, 0]).mnc, "410");
    }
}
