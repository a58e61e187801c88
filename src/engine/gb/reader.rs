//! Reads a PDU where it arrives, and tells the owner of its TLLI.

use super::area::rai_of;
use super::audit;
use super::peers::Peers;
use super::request::Request;
use super::topology::{Bvc, Endpoint, TlliScope, Topology};
use crate::cache::{Parts, Peer, Probe};
use crate::config::Config;
use crate::engine::counters::Counter;
use crate::engine::frame::Side;
use crate::engine::mail::OwnerMessage;
use crate::engine::mail::gb::{Observation, TlliEvent};
use crate::engine::reporter::About;
use crate::engine::scope::Scopes;
use crate::engine::store::Records;
use crate::types::{Kind, Node, RADIO, Reason, System};
use crate::wire::bssgp::{Pdu, PduType, is_placeholder};
use crate::wire::gmm::{Carried, Gmm};
use crate::wire::ip::{Address, Packet};
use crate::wire::udp::Datagram;
use std::sync::Arc;

/// An NS PDU of interest, where it arrived.
pub struct Arrival<'a> {
    pub packet: &'a Packet<'a>,
    pub datagram: &'a Datagram<'a>,
    pub side: Side,
    pub number: u64,
    pub reassembled: bool,
    /// Whether its checksums are right, or are not checked.
    pub is_intact: bool,
}

pub struct Reader {
    scopes: Scopes,
    pub topology: Arc<Topology>,
    pub peers: Peers,
}

impl Reader {
    pub fn new(config: &Config, topology: Arc<Topology>) -> Self {
        Self { scopes: Scopes::new(&config.network), topology, peers: Peers::new(&[]) }
    }

    #[inline]
    pub fn endpoint(&self, address: Address, vlans: u64) -> Endpoint {
        let named = self.scopes.network_of(address, vlans);
        let node = named.unwrap_or_else(|| self.scopes.core(address, vlans));
        Endpoint { address, node, network: named.unwrap_or(Node::ANY) }
    }

    /// Why a request from this BSS is not answered at all.
    #[inline]
    pub fn refusal(&self, bss: Address, records: &Records) -> Option<Reason> {
        if !(records.decides() && records.policy.gb.answer) {
            Some(Reason::Disabled)
        } else {
            (!self.peers.admits(bss)).then_some(Reason::PeerNotAllowed)
        }
    }

    /// Learns from a PDU. Gives the request if it is one that may be answered.
    pub fn read(&self, arrival: &Arrival<'_>, records: &mut Records) -> Option<Request> {
        let ns = arrival.datagram.payload();
        let Some(pdu) = Pdu::parse(ns).filter(|_| arrival.is_intact) else {
            report_unread(arrival, records);
            return None;
        };
        let uplink = pdu.kind.is_uplink();
        let (addresses, ran) = (arrival.packet.addresses(), usize::from(!uplink));
        let bvc = Bvc { bss: addresses[ran], port: arrival.datagram.ports[ran], bvci: pdu.bvci };
        let sgsn = self.endpoint(addresses[1 - ran], arrival.packet.vlans);
        let mut carried = Carried::default();
        let gmm = match (pdu.kind, pdu.llc) {
            (PduType::UlUnitdata | PduType::DlUnitdata, Some(llc)) => {
                Gmm::parse(llc, uplink, &mut carried)
            }
            _ => Gmm::Other,
        };

        let is_admitted = arrival.side.admits(uplink);
        let scope = if is_admitted {
            self.learn_scope(&pdu, gmm, bvc, &sgsn, records)
        } else {
            self.topology.scope(bvc, sgsn.node)
        };
        let (key, imsi) = (scope.key(pdu.tlli, bvc), pdu.imsi.filter(|_| !uplink));
        let peer = peer_of(bvc.bss, records);
        let cause = records.cause(arrival.number, peer, name(pdu.kind, gmm));
        let about = About { imsi, temporary: Some(key), ..About::nobody(System::Gprs, &cause) };
        if !is_admitted {
            records.outboxes.reporter.skipped(about, Reason::WrongSide, None);
            return None;
        }
        if let PduType::Update { tag } = pdu.kind {
            let fragmented = arrival.reassembled.then_some(Reason::Fragmented);
            // RFC 3031 3.15: a label switched path runs one way.
            let labelled = (arrival.packet.labels > 0).then_some(Reason::MplsLabels);
            match self.refusal(bvc.bss, records).or(fragmented).or(labelled) {
                Some(reason) => {
                    records.outboxes.reporter.skipped(about, reason, None);
                    audit::request(records, arrival.packet, arrival.number, None, Some(reason));
                }
                None => {
                    let probe = Probe::new(key, records.shard.hash(key), scope.sgsn);
                    return Some(Request::general(probe, tag, arrival.number));
                }
            }
        }

        let mut observation = Observation {
            key,
            cause,
            sgsn: scope.sgsn,
            area: scope.area,
            old_area: scope.area,
            event: TlliEvent::Pdu(pdu.kind, gmm),
            imsi,
            parts: Parts::default(),
            clear: 0,
            cell: pdu.cell.filter(|_| uplink).unwrap_or(0),
        };
        match gmm {
            Gmm::Request(request) => {
                observation.old_area = self.topology.area(request.area, scope.sgsn, sgsn.network)
            }
            Gmm::Malformed => records.outboxes.reporter.skipped(about, Reason::Malformed, None),
            _ => {}
        }
        if !uplink {
            carried[RADIO] = pdu.capability;
        }
        if let Some(radio) = &mut carried[RADIO]
            && (is_placeholder(radio) || !uplink && *radio == [0])
        {
            // From a phone they still show that the one which is held is no longer its own.
            observation.clear |= u8::from(uplink) << RADIO;
            *radio = &[];
        }
        for (&kind, octets) in Kind::ALL.iter().zip(carried) {
            if let Some(octets) = octets {
                records.take_in(
                    about,
                    kind,
                    octets,
                    &mut observation.parts,
                    &mut observation.clear,
                );
            }
        }
        if let Some(old) = pdu.old_tlli.filter(|&old| !uplink && old != pdu.tlli) {
            let (old, event) = (scope.key(old, bvc), TlliEvent::ChangedTo(key));
            records.outboxes.note(OwnerMessage::Gb(Observation {
                key: old,
                event,
                ..observation.clone()
            }));
        }
        records.outboxes.note(OwnerMessage::Gb(observation));
        None
    }

    /// Takes in what a PDU shows of the network, and gives the scope of its TLLIs.
    #[inline]
    pub fn learn_scope(
        &self,
        pdu: &Pdu<'_>,
        gmm: Gmm,
        bvc: Bvc,
        sgsn: &Endpoint,
        records: &mut Records,
    ) -> TlliScope {
        if let (PduType::UlUnitdata, Some(cell)) = (pdu.kind, pdu.cell) {
            let (scope, displaced) = self.topology.learn_cell(bvc, sgsn, rai_of(cell));
            records.outboxes.reporter.counters[Counter::CellsEvicted] += u64::from(displaced);
            if matches!(gmm, Gmm::Request(_)) {
                self.topology.note_request(bvc, sgsn, pdu.tlli, records.now);
            }
            return scope;
        }
        let scope = self.topology.scope(bvc, sgsn.node);
        if scope.is_unknown() && pdu.kind == PduType::DlUnitdata && !matches!(gmm, Gmm::Other) {
            self.topology.learn_from_reply(bvc, sgsn, pdu.tlli, records.now);
            return self.topology.scope(bvc, sgsn.node);
        }
        scope
    }
}

#[inline(always)]
pub fn peer_of(bss: Address, records: &Records) -> Peer {
    Peer::of(records.outboxes.seed.hash_wide(bss.0).0)
}

/// Counts a malformed PDU, and a request that is left unanswered because of its checksum.
#[cold]
fn report_unread(arrival: &Arrival<'_>, records: &mut Records) {
    let is_request = Pdu::is_request(arrival.datagram.payload());
    let message = if is_request { PduType::Update { tag: 0 }.name() } else { "" };
    let cause = records.cause(arrival.number, Peer::CONTROL, message);
    let reporter = &mut records.outboxes.reporter;
    reporter.counters[Counter::BadChecksums] += u64::from(!arrival.is_intact);
    if arrival.is_intact || is_request {
        let reason = if arrival.is_intact { Reason::Malformed } else { Reason::BadChecksum };
        reporter.skipped(About::nobody(System::Gprs, &cause), reason, None);
    } else {
        reporter.passed_frame(&cause, Reason::BadChecksum);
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
