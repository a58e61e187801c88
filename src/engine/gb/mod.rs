//! Gb: learning from BSSGP and GMM, and answering RA-CAPABILITY-UPDATE.
//!
//! The two directions of an NS-VC may reach different workers, so a PDU is only read where it
//! arrives. What it says goes to the owner of its TLLI, which follows the GMM procedure.

mod accept;
mod answer;
mod observe;
mod procedures;
mod requests;

pub use answer::{Answer, Keyed, Query};
pub use procedures::Procedures;
pub use requests::{Request, Requests, WAITING_LIMIT};

use super::post::Note;
use super::records::Records;
use super::reporter::About;
use super::scope::{Scopes, local_key, tlli_key};
use super::{Counter, Side};
use crate::cache::{Cause, Parts, Peer};
use crate::types::{Imsi, Key, Kind, Node, RADIO, Reason, System};
use crate::wire::bssgp::{Pdu, PduType};
use crate::wire::gmm::{Carried, Gmm};
use crate::wire::ip::{Address, Packet};

/// What a PDU, or the owner of another TLLI, says of a TLLI.
#[derive(Clone, Debug)]
pub struct Observation {
    pub key: Key,
    pub cause: Cause,
    sgsn: Node,
    what: What,
    /// As the SGSN states it.
    imsi: Option<Imsi>,
    parts: Parts,
    clear: u8,
    cell: u64,
}

#[derive(Clone, Copy, Debug)]
enum What {
    Pdu(PduType, Gmm),
    /// The phone now uses this TLLI in place of the observation's.
    Moved(Key),
    /// A phone that was in this routeing area claims the TLLI's P-TMSI, with these capabilities.
    Claimed {
        area: u64,
    },
    /// The SGSN has accepted that claim without naming an IMSI, and the phone now has `target`.
    Accepted {
        area: u64,
        target: Key,
        attach: bool,
        device: u64,
    },
    /// The phone is to use the TLLI, and is still served under this one.
    Alias(Key),
    /// The TLLI is no longer served as an alias.
    Retired,
}

impl Observation {
    /// The keys whose records are in doubt if this is lost.
    pub fn keys_at_stake(&self) -> impl Iterator<Item = Key> {
        let imsi = |imsi: Option<Imsi>| imsi.map(|imsi| Key::imsi(System::Gprs, imsi));
        let local = |p_tmsi: Option<u32>| p_tmsi.map(|p_tmsi| local_key(p_tmsi, self.sgsn));
        let others = match self.what {
            What::Pdu(PduType::Update { .. }, _) | What::Pdu(PduType::UlUnitdata, Gmm::Other) => {
                return [None; 5].into_iter().flatten();
            }
            What::Pdu(_, Gmm::Request(request)) => [imsi(request.imsi), local(request.p_tmsi)],
            What::Pdu(_, Gmm::Imsi(claimed)) => [imsi(Some(claimed)), None],
            What::Pdu(_, Gmm::Accept(p_tmsi)) => [local(p_tmsi), None],
            What::Pdu(_, Gmm::Reallocation(p_tmsi)) => [local(Some(p_tmsi)), None],
            What::Moved(key) | What::Alias(key) | What::Accepted { target: key, .. } => {
                [Some(key), None]
            }
            What::Pdu(..) | What::Claimed { .. } | What::Retired => [None; 2],
        };
        [Some(self.key), self.native(), imsi(self.imsi), others[0], others[1]].into_iter().flatten()
    }

    fn tlli(&self) -> u32 {
        self.key.id() as u32
    }

    /// For a foreign TLLI, the local one of the same P-TMSI.
    fn native(&self) -> Option<Key> {
        (self.tlli() >> 30 == 2).then(|| local_key(self.tlli(), self.sgsn))
    }
}

/// An NS PDU of interest, where it arrived.
pub struct Arrival<'a> {
    pub packet: &'a Packet<'a>,
    pub ns: &'a [u8],
    pub side: Side,
    pub number: u64,
    pub reassembled: bool,
}

impl Records {
    /// Learns from a PDU. Gives the request if it is one that may be answered.
    pub fn read_gb(&mut self, scopes: &Scopes, arrival: &Arrival<'_>) -> Option<Request> {
        let Some(pdu) = Pdu::parse(arrival.ns) else {
            let cause = self.cause(arrival.number, Peer::CONTROL, "");
            self.post.reporter.skipped(
                About::nobody(System::Gprs, &cause),
                Reason::Malformed,
                None,
            );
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
        let peer = Peer::of(self.post.seed.hash_wide(bss.0).0);
        let cause = self.cause(arrival.number, peer, name(pdu.kind, gmm));
        let about = About {
            system: System::Gprs,
            phone: Default::default(),
            cause: &cause,
            imsi,
            temporary: Some(key),
        };
        if !arrival.side.admits(uplink) {
            self.post.reporter.skipped(about, Reason::WrongSide, None);
            return None;
        }
        match (pdu.kind, gmm) {
            (PduType::Update { tag }, _) => match self.refusal(bss, arrival.reassembled) {
                None => {
                    return Some(Request::general(key, self.shard.hash(key), tag, arrival.number));
                }
                Some(reason) => self.post.reporter.skipped(about, reason, None),
            },
            (_, Gmm::Malformed) => self.post.reporter.skipped(about, Reason::Malformed, None),
            _ => {}
        }
        if !uplink {
            carried[RADIO] = pdu.capability;
        }
        let mut observation = Observation {
            key,
            cause,
            sgsn,
            what: What::Pdu(pdu.kind, gmm),
            imsi,
            parts: Parts::default(),
            clear: 0,
            cell: pdu.cell.filter(|_| uplink).unwrap_or(0),
        };
        for (&kind, octets) in Kind::ALL.iter().zip(carried) {
            octets.map(|octets| {
                self.take_in(about, kind, octets, &mut observation.parts, &mut observation.clear)
            });
        }
        if let Some(old) = pdu.old_tlli.map(key_of).filter(|&old| !uplink && old != key) {
            self.post.note(Note::Gb(Observation {
                key: old,
                what: What::Moved(key),
                ..observation.clone()
            }));
        }
        self.post.note(Note::Gb(observation));
        None
    }

    #[inline(always)]
    pub fn answers_every_bss(&self) -> bool {
        self.inline && self.policy.gb.answer && self.policy.gb.peers.is_empty()
    }

    /// Why a request from this BSS is not answered at all.
    #[inline(always)]
    pub fn refusal(&self, bss: Address, reassembled: bool) -> Option<Reason> {
        let gb = &self.policy.gb;
        if !(self.inline && gb.answer) {
            Some(Reason::Disabled)
        } else if !gb.peers.is_empty() && !gb.peers.iter().any(|peer| peer.contains(&bss.to_ip())) {
            Some(Reason::PeerNotAllowed)
        } else {
            reassembled.then_some(Reason::Fragmented)
        }
    }

    fn count(&mut self, counter: Counter) {
        self.post.reporter.counters[counter] += 1;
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
