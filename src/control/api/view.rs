//! Records as JSON.

use super::dispatch::Server;
use super::route::node_text;
use super::supply;
use crate::cache::{Flags, Record};
use crate::exchange::imeisv_text;
use crate::runtime::Subscriber;
use crate::types::{Identity, Key, SECOND, Stamp, System};
use serde_json::{Map, Value, json};
use std::time::{Duration, SystemTime};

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

/// RFC 3339, in UTC.
pub fn time(stamp: Stamp) -> String {
    humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + Duration::from_nanos(stamp))
        .to_string()
}

/// One subscriber, from its record on each system.
pub fn subscriber(server: &Server, records: &[Subscriber]) -> Value {
    let (mut systems, mut capabilities) = (Map::new(), Map::new());
    let now = server.handle.clock().now();
    for found in records {
        let (record, system) = (&found.record, found.record.key.system());
        let mut context = context(found, now);
        context["supply"] = supply::judge(server, record);
        systems.insert(system.name().into(), context);
        for (kind, octets) in record.profile.capabilities(system) {
            let capability = json!({
                "length": octets.len(),
                "hex": hex::encode(&**octets),
                "decoded": *server.memo.describe(kind, octets),
            });
            capabilities.insert(kind.name().into(), capability);
        }
    }
    let imsi = records.first().and_then(|found| found.record.imsi());
    json!({"imsi": imsi, "systems": systems, "capabilities": capabilities})
}

/// An item of a list.
pub fn brief(record: &Record) -> Value {
    let system = record.key.system();
    let mut item = common(record);
    item["imsi"] = json!(record.imsi());
    item["system"] = json!(system);
    item["kinds"] = record.profile.capabilities(system).map(|(kind, _)| kind.name()).collect();
    item
}

fn common(record: &Record) -> Value {
    json!({
        "temporary": record.temporary().map(Key::identity),
        "node": record.temporary().map(|key| node_text(key.node)),
        "imeisv": (record.device != 0).then(|| imeisv_text(record.device)),
        "last_seen": time(record.stamp),
    })
}

fn context(Subscriber { record, cell }: &Subscriber, now: Stamp) -> Value {
    let flags = record.profile.flags();
    let mut context = common(record);
    context["state"] = json!(state(record, now));
    context["nb_iot"] = flags.contains(Flags::NB_IOT).into();
    context["voice_support"] =
        json!(flags.contains(Flags::VOICE_KNOWN).then_some(flags.contains(Flags::VOICE_SUPPORTED)));
    context["p_tmsi"] =
        json!(record.temporary().and_then(p_tmsi).map(|value| format!("{value:08x}")));
    context["routeing_area"] = json!(cell.map(routeing_area));
    context["cell"] = json!(cell.map(|[.., high, low]| u16::from_be_bytes([high, low])));
    context
}

fn state(record: &Record, now: Stamp) -> Option<&'static str> {
    if record.profile.flags().contains(Flags::DETACHED) {
        return Some("detached");
    }
    Some(match record.temporary()?.system() {
        System::Gprs if now.saturating_sub(record.stamp) < READY_TIMER => "ready",
        System::Gprs => "standby",
        System::Eps | System::FiveGs => "attached",
    })
}

/// TS 23.003 2.6: a local or foreign TLLI has bits 29 to 0 of the P-TMSI, whose top two are set.
fn p_tmsi(key: Key) -> Option<u32> {
    match key.identity() {
        Identity::Tlli(tlli) if tlli >> 31 == 1 => Some(tlli | 0xc000_0000),
        _ => None,
    }
}

/// TS 24.008 10.5.5.15: the digits are in pairs, low nibble first, and a two-digit MNC ends in `f`.
fn routeing_area([a, b, c, lac_high, lac_low, rac, ..]: [u8; 8]) -> Value {
    let mnc = format!("{:x}{:x}{:x}", c & 15, c >> 4, b >> 4);
    json!({
        "mcc": format!("{:x}{:x}{:x}", a & 15, a >> 4, b & 15),
        "mnc": mnc.strip_suffix('f').unwrap_or(&mnc),
        "lac": u16::from_be_bytes([lac_high, lac_low]),
        "rac": rac,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Facts, Profile};
    use crate::types::Node;

    #[test]
    fn a_gb_subscriber_goes_from_ready_to_standby() {
        let record = |tlli, flags| Record {
            key: Key::temporary(System::Gprs, tlli, Node::ANY),
            link: None,
            device: 0,
            stamp: SECOND,
            profile: Profile::new(Default::default(), Facts { flags, ..Facts::default() }).into(),
        };
        let attached = record(0x8000_0001, Flags::empty());
        assert_eq!(state(&attached, 44 * SECOND), Some("ready"));
        assert_eq!(state(&attached, 45 * SECOND), Some("standby"));
        assert_eq!(p_tmsi(attached.key), Some(0xc000_0001));
        let detached = record(0x7800_0001, Flags::DETACHED);
        assert_eq!(state(&detached, SECOND), Some("detached"));
        assert_eq!(p_tmsi(detached.key), None);
    }

    #[test]
    fn a_routeing_area_has_two_or_three_digits_of_mnc() {
        assert_eq!(
            routeing_area([0x62, 0xf2, 0x10, 1, 2, 3, 0, 0]),
            json!({"mcc": "262", "mnc": "01", "lac": 258, "rac": 3})
        );
        assert_eq!(routeing_area([0x13, 0x00, 0x14, 0, 0, 0, 0, 0])["mnc"], "410");
    }
}
