//! What workers tell each other of Gb: what a PDU said of a TLLI, and lookups for requests.

use crate::cache::{Cause, Invalidation, Parts, Probe, Sighting};
use crate::engine::scope::local_key;
use crate::types::{Imsi, Key, Node, Reason, System};
use crate::wire::bssgp::{self, PduType};
use crate::wire::gmm::{Gmm, Request};

/// What a PDU, or the owner of another TLLI, says of a TLLI.
#[derive(Clone, Debug)]
pub struct Observation {
    pub key: Key,
    pub cause: Cause,
    pub sgsn: Node,
    /// The node of the local TLLIs of the PDU's routeing area, or `sgsn` if that is unknown.
    pub area: Node,
    /// Likewise for the old routeing area of a GMM request.
    pub old_area: Node,
    pub event: TlliEvent,
    /// As the SGSN states it.
    pub imsi: Option<Imsi>,
    pub parts: Parts,
    /// A bit for each part that the PDU carried and that could not be stored.
    pub clear: u8,
    pub cell: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum TlliEvent {
    Pdu(PduType, Gmm),
    /// The phone now uses this TLLI in place of the observation's.
    ChangedTo(Key),
    /// A phone that was in this routeing area claims the TLLI's P-TMSI, with these capabilities.
    Claimed {
        rai: u64,
    },
    /// A phone that names the TLLI's P-TMSI, with this routeing area if any, attaches or detaches.
    Ended {
        rai: Option<u64>,
        mark: Invalidation,
    },
    /// The SGSN has accepted a claim without naming an IMSI, and the phone now has `target`.
    Accepted {
        rai: u64,
        target: Key,
        attach: bool,
        device: u64,
    },
    /// The SGSN has given the TLLI to the observation's IMSI, or to a phone that it did not name.
    Assigned,
    /// It may have done so, in a ciphered accept that left the phone its P-TMSI.
    MayBeAssigned,
    /// The phone is to use the TLLI, and until then is served under this old one too.
    Replaces(Key),
    /// The phone has taken up its new TLLI, and is no longer served under this one.
    Retired,
}

impl Observation {
    /// The keys whose records are in doubt if this is lost.
    pub fn keys_at_stake(&self) -> impl Iterator<Item = Key> {
        use TlliEvent::*;
        let imsi = |imsi: Option<Imsi>| imsi.map(|imsi| Key::imsi(System::Gprs, imsi));
        let local = |p_tmsi: Option<u32>| p_tmsi.map(|p_tmsi| local_key(p_tmsi, self.area));
        let others = match self.event {
            Pdu(PduType::Update { .. }, _) | Pdu(PduType::UlUnitdata, Gmm::Other) => {
                return [None; 5].into_iter().flatten();
            }
            Pdu(_, Gmm::Request(request)) => [imsi(request.imsi), self.old_key(&request)],
            Pdu(_, Gmm::Imsi(claimed)) => [imsi(Some(claimed)), None],
            Pdu(_, Gmm::Accept(p_tmsi)) => [local(p_tmsi), None],
            Pdu(_, Gmm::Reallocation(p_tmsi)) => [local(Some(p_tmsi)), None],
            ChangedTo(key) | Replaces(key) | Accepted { target: key, .. } => [Some(key), None],
            Pdu(..) | Claimed { .. } | Ended { .. } | Assigned | MayBeAssigned | Retired => {
                [None; 2]
            }
        };
        [Some(self.key), self.native(), imsi(self.imsi), others[0], others[1]].into_iter().flatten()
    }

    pub fn tlli(&self) -> u32 {
        self.key.id() as u32
    }

    /// For a foreign TLLI, the local one of the same P-TMSI.
    pub fn native(&self) -> Option<Key> {
        (self.tlli() >> 30 == 2).then(|| local_key(self.tlli(), self.area))
    }

    /// The local TLLI that a request's phone had in its old routeing area.
    ///
    /// TS 24.008 4.7.1.4.1: an update names its P-TMSI by the TLLI alone. An attach has it in the
    /// message, and one that gives an IMSI says nothing of whoever has the TLLI's bits.
    pub fn old_key(&self, request: &Request) -> Option<Key> {
        let from_tlli = (request.imsi.is_none() && self.tlli() >> 31 == 1).then(|| self.tlli());
        Some(local_key(request.p_tmsi.or(from_tlli)?, self.old_area))
    }

    /// Another event of the same PDU, without its capabilities, for the owner of `key`.
    pub fn passed_on(&self, key: Key, event: TlliEvent) -> Self {
        Self { key, event, parts: Parts::default(), clear: 0, ..*self }
    }
}

/// A UNITDATA without GMM signalling under a local TLLI, in place of its [`Observation`].
#[derive(Clone, Copy, Debug)]
pub struct Unitdata {
    pub key: Key,
    pub cause: Cause,
    pub sgsn: Node,
    pub is_uplink: bool,
    pub sighting: Sighting,
}

impl Unitdata {
    /// Its observation, but for the capability.
    pub fn observation(&self) -> Observation {
        let kind = if self.is_uplink { PduType::UlUnitdata } else { PduType::DlUnitdata };
        Observation {
            key: self.key,
            cause: self.cause,
            sgsn: self.sgsn,
            area: self.key.node,
            old_area: self.key.node,
            event: TlliEvent::Pdu(kind, Gmm::Other),
            imsi: self.sighting.imsi,
            parts: Parts::default(),
            clear: 0,
            cell: self.sighting.cell,
        }
    }
}

/// A lookup for a request that waits at another worker.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub probe: Probe,
    pub ticket: u32,
    pub tag: u8,
    /// Whether the SGSN sees the request whatever the answer, as in a capture.
    pub overheard: bool,
    /// For the owner's use.
    pub is_answered: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub ticket: u32,
    pub verdict: Verdict,
    /// Of the capability, in the mail's octets.
    pub len: u8,
    /// As in [`crate::types::Prepared`].
    pub sum: u16,
}

#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub imsi: Option<Imsi>,
    /// Why the answer is not "OK".
    pub miss: Option<Reason>,
}

impl Verdict {
    /// TS 48.018 7.2.1.
    pub fn cause(&self) -> bssgp::Cause {
        match self.miss {
            None => bssgp::Cause::Ok,
            Some(Reason::NoCapability | Reason::NoImsi) => bssgp::Cause::NoCapability,
            Some(_) => bssgp::Cause::TlliUnknown,
        }
    }
}
