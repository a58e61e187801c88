//! Reads a PDU where it arrives, and tells the owner of its TLLI.

use super::requests::Request;
use crate::cache::{Parts, Peer};
use crate::engine::frame::Side;
use crate::engine::mail::Note;
use crate::engine::mail::gb::{Observation, TlliEvent};
use crate::engine::reporter::About;
use crate::engine::scope::{Scopes, tlli_key};
use crate::engine::store::Records;
use crate::types::{Kind, RADIO, Reason, System};
use crate::wire::bssgp::{Pdu, PduType};
use crate::wire::gmm::{Carried, Gmm};
use crate::wire::ip::{Address, Packet};

/// An NS PDU of interest, where it arrived.
pub struct Arrival<'a> {
    pub packet: &'a Packet<'a>,
    pub ns: &'a [u8],
    pub side: Side,
    pub number: u64,
    pub reassembled: bool,
}

/// Learns from a PDU. Gives the request if it is one that may be answered.
pub fn read(records: &mut Records, scopes: &Scopes, arrival: &Arrival<'_>) -> Option<Request> {
    let Some(pdu) = Pdu::parse(arrival.ns) else {
        let cause = records.cause(arrival.number, Peer::CONTROL, "");
        records.post.reporter.skipped(About::nobody(System::Gprs, &cause), Reason::Malformed, None);
        return None;
    };
    let uplink = pdu.kind.is_uplink();
    let [source, destination] = arrival.packet.addresses();
    let (bss, sgsn) = if uplink { (source, destination) } else { (destination, source) };
    let sgsn = scopes.core(sgsn, arrival.packet.vlans);
    let key_of = |tlli| tlli_key(tlli, sgsn, bss, pdu.bvci);
    let (key, imsi) = (key_of(pdu.tlli), pdu.imsi.filter(|_| !uplink));
    let mut carried = Carried::default();
    let unitdata = matches!(pdu.kind, PduType::UlUnitdata | PduType::DlUnitdata);
    let gmm = pdu
        .llc
        .filter(|_| unitdata)
        .map_or(Gmm::Other, |llc| Gmm::parse(llc, uplink, &mut carried));
    let peer = Peer::of(records.post.seed.hash_wide(bss.0).0);
    let cause = records.cause(arrival.number, peer, name(pdu.kind, gmm));
    let about = About {
        system: System::Gprs,
        phone: Default::default(),
        cause: &cause,
        imsi,
        temporary: Some(key),
    };
    if !arrival.side.admits(uplink) {
        records.post.reporter.skipped(about, Reason::WrongSide, None);
        return None;
    }
    match (pdu.kind, gmm) {
        (PduType::Update { tag }, _) => match refusal(records, bss, arrival.reassembled) {
            None => {
                return Some(Request::general(key, records.shard.hash(key), tag, arrival.number));
            }
            Some(reason) => records.post.reporter.skipped(about, reason, None),
        },
        (_, Gmm::Malformed) => records.post.reporter.skipped(about, Reason::Malformed, None),
        _ => {}
    }
    if !uplink {
        carried[RADIO] = pdu.capability;
    }
    let mut observation = Observation {
        key,
        cause,
        sgsn,
        event: TlliEvent::Pdu(pdu.kind, gmm),
        imsi,
        parts: Parts::default(),
        clear: 0,
        cell: pdu.cell.filter(|_| uplink).unwrap_or(0),
    };
    for (&kind, octets) in Kind::ALL.iter().zip(carried) {
        octets.map(|octets| {
            records.take_in(about, kind, octets, &mut observation.parts, &mut observation.clear)
        });
    }
    if let Some(old) = pdu.old_tlli.map(key_of).filter(|&old| !uplink && old != key) {
        records.post.note(Note::Gb(Observation {
            key: old,
            event: TlliEvent::ChangedTo(key),
            ..observation.clone()
        }));
    }
    records.post.note(Note::Gb(observation));
    None
}

#[inline(always)]
pub fn answers_every_bss(records: &Records) -> bool {
    records.inline && records.policy.gb.answer && records.policy.gb.peers.is_empty()
}

/// Why a request from this BSS is not answered at all.
#[inline(always)]
pub fn refusal(records: &Records, bss: Address, reassembled: bool) -> Option<Reason> {
    let gb = &records.policy.gb;
    if !(records.inline && gb.answer) {
        Some(Reason::Disabled)
    } else if !gb.peers.is_empty() && !gb.peers.iter().any(|peer| peer.contains(&bss.to_ip())) {
        Some(Reason::PeerNotAllowed)
    } else {
        reassembled.then_some(Reason::Fragmented)
    }
}

fn name(pdu: PduType, gmm: Gmm) -> &'static str {
    match gmm {
        Gmm::Request(request) if request.attach => "ATTACH REQUEST",
        Gmm::Request(_) => "ROUTING AREA UPDATE REQUEST",
        Gmm::Detach => "DETACH REQUEST",
        _ => pdu.name(),
    }
}
