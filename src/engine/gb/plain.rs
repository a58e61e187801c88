//! The short way in for a run of Gb requests and UNITDATA of the usual form.

use super::area::rai_of;
use super::paths::{KnownPaths, Nodes, Paths};
use super::ports::Ports;
use super::reader::{Reader, peer_of};
use super::request::Request;
use super::requests::Requests;
use super::topology::Bvc;
use crate::cache::{Hash, Probe, Sighting};
use crate::engine::frame::{Frame, Side};
use crate::engine::mail::OwnerMessage;
use crate::engine::mail::gb::Unitdata;
use crate::engine::scope::is_local;
use crate::engine::store::Records;
use crate::memory::{Wide, apart, widest};
use crate::types::{Key, System};
use crate::wire::bssgp::Pdu;
use crate::wire::gmm::Gmm;
use crate::wire::plain_request::{PlainRequest, PlainUnitdata};

/// False for most frames with which no run starts.
#[inline(always)]
pub fn may_be_plain(frame: &[u8]) -> bool {
    PlainRequest::may_be(frame) || PlainUnitdata::parse(frame).is_some()
}

/// Takes in a run of plain PDUs.
pub struct PlainRun<'a, F> {
    pub side: Side,
    pub requests: &'a mut Requests<F>,
    pub paths: &'a mut Paths,
    pub ports: &'a Ports,
    pub reader: &'a Reader,
    pub records: &'a mut Records,
}

impl<F: Frame> PlainRun<'_, F> {
    /// Enters the plain PDUs at the front, and gives their number.
    #[inline(never)]
    pub fn enter(mut self, frames: &[F]) -> usize {
        self.paths.follow(self.reader.topology.version());
        let answers = self.side == Side::Ran && !self.requests.overheard;
        // An audit looks at every datagram.
        let reads_unitdata = self.records.outboxes.reporter.observations.is_none();
        widest(
            #[inline(always)]
            |wide| {
                let mut count = 0;
                while let Some(frame) = frames.get(count) {
                    count += if answers && PlainRequest::may_be(frame.head()) {
                        match self.enter_known(wide, &frames[count..], count) {
                            0 if self.enter_checked(frame, count) => 1,
                            0 => break,
                            entered => entered,
                        }
                    } else if reads_unitdata && self.read_unitdata(frame).is_some() {
                        1
                    } else {
                        break;
                    };
                }
                count
            },
        )
    }

    /// Enters requests as long as they are for local TLLIs and come by known paths.
    /// `before` is the number of frames of the run before these.
    #[inline(always)]
    fn enter_known(&mut self, wide: Option<Wide>, frames: &[F], before: usize) -> usize {
        let (paths, hash) = (self.paths.view(), self.records.outboxes.seed.of_tllis());
        let (first, list) = self.requests.list();
        list.fill(
            frames.len(),
            #[inline(always)]
            |room| {
                apart(
                    wide,
                    #[inline(always)]
                    move |wide| read_known(wide, frames, first + before as u32, paths, hash, room),
                )
            },
        )
    }

    /// Checks a frame and its path in full, and enters its request.
    #[inline(never)]
    fn enter_checked(&mut self, frame: &F, before: usize) -> bool {
        let Some(request) = PlainRequest::parse(frame.head()) else { return false };
        let ([bss, sgsn], ports) = (request.addresses(), request.ports());
        let passes = request.is_of_a_cell()
            && self.ports.carry_ns(ports)
            && (frame.udp_is_verified() || request.is_intact())
            && self.reader.refusal(bss, self.records).is_none();
        if !passes {
            return false;
        }

        let bvc = Bvc { bss, port: ports[0], bvci: request.bvci() };
        let scope = self.reader.topology.scope(bvc, self.reader.endpoint(sgsn, request.vlans).node);
        let hash = self.paths.view().hash(request.path());
        if self.paths.view().get(hash).is_none() {
            self.paths.insert(hash, Nodes { area: scope.area, sgsn: scope.sgsn });
        }
        let key = scope.key(request.tlli(), bvc);
        let probe = Probe::new(key, self.records.shard.hash(key), scope.sgsn);
        let (first, list) = self.requests.list();
        list.push(Request::plain(probe, &request, first + before as u32));
        true
    }

    /// Tells its TLLI's owner of a UNITDATA that has no GMM signalling and keeps its local TLLI.
    /// None, with nothing done, for any other frame.
    #[inline(always)]
    fn read_unitdata(&mut self, frame: &F) -> Option<()> {
        let plain = PlainUnitdata::parse(frame.head())?;
        let pdu = Pdu::parse(plain.payload())?;
        let is_uplink = pdu.kind.is_uplink();
        let is_usual = is_local(pdu.tlli)
            && pdu.old_tlli.is_none()
            && self.side.admits(is_uplink)
            && pdu.llc.is_none_or(|llc| Gmm::is_other(llc, is_uplink));
        is_usual.then_some(())?;
        let (sighting, rai) = if is_uplink {
            (Sighting::new(None, pdu.cell?, None)?, pdu.cell.map(rai_of))
        } else {
            (Sighting::new(pdu.imsi, 0, pdu.capability)?, None)
        };
        (frame.udp_is_verified() || plain.is_intact()).then_some(())?;

        let hash = self.paths.view().hash_of_unitdata(plain.path(), rai);
        let nodes = match self.paths.view().get(hash) {
            Some(nodes) => nodes,
            None => self.learn_path(frame, hash)?,
        };
        let [source, destination] = plain.addresses();
        let peer = peer_of(if is_uplink { source } else { destination }, self.records);
        let unitdata = Unitdata {
            key: Key::temporary(System::Gprs, pdu.tlli.into(), nodes.area),
            cause: self.records.cause(0, peer, pdu.kind.name()),
            sgsn: nodes.sgsn,
            is_uplink,
            sighting,
        };
        self.records.outboxes.note(OwnerMessage::Unitdata(unitdata));
        Some(())
    }

    /// Takes in what a UNITDATA shows of the network, which the next by its path can only repeat.
    #[cold]
    fn learn_path(&mut self, frame: &F, hash: u64) -> Option<Nodes> {
        let plain = PlainUnitdata::parse(frame.head())?;
        let pdu = Pdu::parse(plain.payload()).filter(|_| self.ports.carry_ns(plain.ports()))?;
        let (addresses, ran) = (plain.addresses(), usize::from(!pdu.kind.is_uplink()));
        let bvc = Bvc { bss: addresses[ran], port: plain.ports()[ran], bvci: pdu.bvci };
        let sgsn = self.reader.endpoint(addresses[1 - ran], plain.vlans());
        let scope = self.reader.learn_scope(&pdu, Gmm::Other, bvc, &sgsn, self.records);
        let nodes = Nodes { area: scope.area, sgsn: scope.sgsn };
        self.paths.insert(hash, nodes);
        self.paths.follow(self.reader.topology.version());
        Some(nodes)
    }
}

/// `first` is the first frame's place among the staged ones. `room` has a place for each frame.
#[inline(always)]
fn read_known<F: Frame>(
    wide: Option<Wide>,
    frames: &[F],
    first: u32,
    paths: KnownPaths<'_>,
    hash: impl Fn(u32) -> Hash,
    room: &mut [Request],
) -> usize {
    let mut place = first;
    for (frame, entered) in frames.iter().zip(room) {
        let is_entered = PlainRequest::with_intact(
            wide,
            frame.head(),
            #[inline(always)]
            |request| {
                let tlli = request.tlli();
                let nodes = paths.get(paths.hash(request.path())).filter(|_| is_local(tlli))?;
                let key = Key::temporary(System::Gprs, tlli.into(), nodes.area);
                *entered = Request::plain(Probe::new(key, hash(tlli), nodes.sgsn), &request, place);
                Some(())
            },
        );
        if is_entered.is_none() {
            break;
        }
        place += 1;
    }
    (place - first) as usize
}
