//! Tells an audit of each RA-CAPABILITY-UPDATE, and of what the SGSN says to it.

use crate::engine::observation::{Observation, Observed};
use crate::engine::store::Records;
use crate::types::{Imsi, Reason, System};
use crate::wire::bssgp::{Cause, Pdu, PduType};
use crate::wire::ip::Packet;
use crate::wire::udp::Datagram;

/// `reason` is why capcache gives no capability.
#[cold]
pub fn request(
    records: &mut Records,
    packet: &Packet<'_>,
    frame: u64,
    imsi: Option<Imsi>,
    reason: Option<Reason>,
) {
    if records.outboxes.reporter.observations.is_none() {
        return;
    }
    let pdu = Datagram::parse(packet).and_then(|datagram| Pdu::parse(datagram.payload()));
    let [bss, sgsn] = packet.addresses().map(|address| address.to_ip());
    let seen = Observation::new(Observed::GbRequest, frame, records.now, System::Gprs, sgsn, bss);
    records.outboxes.reporter.observe(Observation {
        connection: pdu.map_or(0, exchange),
        imsi,
        reason,
        ..seen
    });
}

/// Any NS PDU, which counts if it is the SGSN's reply to a request.
#[cold]
pub fn reply(records: &mut Records, packet: &Packet<'_>, ns: &[u8], frame: u64) {
    let pdu = Pdu::is_of_interest(ns).then(|| Pdu::parse(ns)).flatten();
    let what = match pdu.map(|pdu| pdu.kind) {
        Some(PduType::UpdateAck { cause: Cause::Ok, .. }) => Observed::GbAnswer,
        Some(PduType::UpdateAck { .. }) => Observed::GbRefusal,
        None if Pdu::is_status_about_update(ns) => Observed::GbRefusal,
        _ => return,
    };
    let [sgsn, bss] = packet.addresses().map(|address| address.to_ip());
    let seen = Observation::new(what, frame, records.now, System::Gprs, sgsn, bss);
    let (connection, imsi) = (pdu.map_or(0, exchange), pdu.and_then(|pdu| pdu.imsi));
    records.outboxes.reporter.observe(Observation { connection, imsi, ..seen });
}

/// What a request and its ACK have in common. It is never 0.
fn exchange(pdu: Pdu<'_>) -> u64 {
    let (PduType::Update { tag } | PduType::UpdateAck { tag, .. }) = pdu.kind else { return 0 };
    1 << 40 | u64::from(pdu.tlli) << 8 | u64::from(tag)
}
