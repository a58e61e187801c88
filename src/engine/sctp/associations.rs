//! The associations that pass. A packet finds its own in one probe, by its flow; the first of a flow
//! searches by path and by verification tag. None needs its handshake seen.

use super::association::{Association, Half, MOST_FLOWS};
use super::flows::Flows;
use super::growth::Growth;
use super::route::Route;
use super::steering::Steering;
use crate::cache::{Hash, Index, Seed};
use crate::engine::slab::Slab;
use crate::types::{SECOND, Stamp};
use crate::wire::ip::Address;
use crate::wire::sctp::Chunk;
use smallvec::SmallVec;
use std::sync::Arc;

const HANDSHAKES: usize = 1024;
/// A rival takes its path after this many DATA chunks during which the holder was silent. Late
/// chunks of an earlier life are fewer.
const RIVAL_CHUNKS: u8 = 16;
/// RFC 9260 16: a live association sends a heartbeat within HB.interval and RTO.Max.
const SILENCE: Stamp = 90 * SECOND;

/// What the latest INIT and INIT ACK on a path said. It costs no more, since anybody can send one.
#[derive(Clone, Default)]
struct Handshake {
    path: u64,
    /// That of the packets toward the sender of the INIT ACK.
    tag: Option<Hash>,
    /// Whether a COOKIE ECHO has shown it.
    is_echoed: bool,
    /// By sender.
    windows: [Option<u32>; 2],
    addresses: [SmallVec<[Address; 3]>; 2],
}

pub struct Associations {
    pub slab: Slab<Association>,
    flows: Flows,
    /// Each with the direction in which its path's end 0 sends.
    paths: Index<Half, true>,
    /// One that came with an unknown tag on a live association's path: a restart that was not seen,
    /// or a late packet of an earlier life.
    rivals: Index<Half, true>,
    tags: Index<Half, true>,
    /// Those that have one tag only, by their ends and sender.
    half_open: Index<u32, true>,
    handshakes: Box<[Handshake]>,
    steering: Arc<Steering>,
    me: usize,
    serial: u32,
    pub evicted: u64,
    /// Of those that have ended with grown messages under way.
    pub ended: Vec<Growth>,
    /// When one with UE connections was last given up that may well go on.
    pub last_abandoned: Stamp,
}

impl Associations {
    pub fn new(limit: usize, seed: Seed, steering: Arc<Steering>, me: usize) -> Self {
        Self {
            slab: Slab::new(limit),
            flows: Flows::new(seed),
            paths: Index::new(seed),
            rivals: Index::new(seed),
            tags: Index::new(seed),
            half_open: Index::new(seed),
            handshakes: vec![Handshake::default(); HANDSHAKES].into(),
            steering,
            me,
            serial: 0,
            evicted: 0,
            ended: Vec::new(),
            last_abandoned: 0,
        }
    }

    #[inline(always)]
    pub fn of_flow(&self, flow: u64) -> Option<Half> {
        self.flows.get(flow)
    }

    /// The association that has the packet's path, whatever its tag, and then its rival.
    fn on_path(&self, route: &Route) -> [Option<Half>; 2] {
        let turned = |half: Half| half.turned(route.sender);
        [&self.paths, &self.rivals].map(|index| index.get(route.path).map(turned))
    }

    /// The association of a packet whose flow is new. `tsn` is that of its first DATA chunk.
    #[inline(never)]
    pub fn search(&mut self, route: &Route, tsn: Option<u32>) -> Option<Half> {
        let by_tag = self.tags.get(route.tag.0);
        let tag_of = |half: Half| {
            self.slab.get(half.place()).map(|association| association.tags[half.own()])
        };
        let on_path = self.on_path(route).into_iter().flatten();
        let half = if let Some(half) =
            on_path.clone().find(|&half| tag_of(half) == Some(Some(route.tag)))
        {
            half
        } else if let Some(half) = on_path.clone().find(|&half| tag_of(half) == Some(None)) {
            self.set_tag(half, route.tag);
            half
        } else {
            // RFC 9260 6.4: the same ports and tag between other addresses are another path.
            let window = &self.slab.get(by_tag?.place())?.windows[by_tag?.own()];
            by_tag.filter(|_| tsn.is_none_or(|tsn| window.is_near(tsn)))?
        };
        self.add_flow(half, route);
        Some(half)
    }

    /// Where each direction has its own VLAN, a SACK shows whose other half its flow is.
    #[cold]
    pub fn pair(&mut self, route: &Route, own: Option<Half>, acknowledged: u32) -> Option<Half> {
        let place = self.half_open.get(route.ends ^ (route.sender as u64 ^ 1))?;
        let other = self.slab.get_mut(place).filter(|other| {
            other.tags[1].is_none() && other.windows[0].has_lately_seen(acknowledged)
        })?;
        // Its connections have been followed in one direction only.
        other.misses = other.misses.wrapping_add(1);
        if let Some(own) = own.filter(|own| own.place() != place) {
            self.close(own.place());
        }
        let half = Half::new(place, 1);
        self.set_tag(half, route.tag);
        self.add_flow(half, route);
        Some(half)
    }

    /// Starts to follow an association. None if there is room only at the cost of a live one on its path.
    #[cold]
    pub fn open(&mut self, route: &Route, now: Stamp) -> Option<Half> {
        let [holder, rival] = self.on_path(route);
        if let Some(rival) = rival {
            self.abandon(rival.place(), now);
        }
        let is_live = |half: &Half| {
            self.slab.get(half.place()).is_some_and(|holder| now < holder.last_seen + SILENCE)
        };
        let live = holder.filter(is_live);
        if let (Some(silent), None) = (holder, live) {
            self.abandon(silent.place(), now);
        }
        // One that has never carried a UE's message goes first.
        if self.slab.is_full() {
            let victim = self.slab.least(|other| (other.peers.is_some(), other.last_seen));
            self.abandon(
                victim.filter(|&victim| live.is_none_or(|live| live.place() != victim))?,
                now,
            );
            self.evicted += 1;
        }

        self.serial = self.serial.wrapping_add(1).max(1);
        let mut association = Association::new(self.serial, route.addresses, route.vlans, now);
        association.half_open = route.ends ^ route.sender as u64;
        association.rivalry = live.map(|_| (now, 0));
        let half = Half::new(self.slab.insert(association), 0);
        self.half_open.insert(route.ends ^ route.sender as u64, half.place());
        self.add_flow(half, route);
        self.set_tag(half, route.tag);
        Some(half)
    }

    /// Counts a DATA chunk of a rival. With enough of them, or a setup, it takes over its path.
    #[cold]
    pub fn weigh_rival(&mut self, half: Half, route: &Route, sets_up: bool, now: Stamp) {
        let [holder, rival] = self.on_path(route);
        let last_heard = holder
            .and_then(|holder| self.slab.get(holder.place()))
            .map_or(0, |holder| holder.last_seen);
        let Some(association) = self.slab.get_mut(half.place()).filter(|_| rival == Some(half))
        else {
            return;
        };
        let Some((since, chunks)) = &mut association.rivalry else { return };
        (*since, *chunks) = if last_heard > *since { (now, 1) } else { (*since, *chunks + 1) };
        if *chunks < RIVAL_CHUNKS && !sets_up && holder.is_some() {
            return;
        }
        (association.rivalry, association.is_settled) = (None, !association.tags.contains(&None));
        if let Some(holder) = holder {
            self.abandon(holder.place(), now);
        }
        let first = half.turned(route.sender);
        self.rivals.remove(route.path, first);
        self.paths.insert(route.path, first);
    }

    /// The association on the packet's path whose packets toward the sender have this tag.
    pub fn of_sender(&self, route: &Route, reverse_tag: Hash) -> Option<Half> {
        self.on_path(route).into_iter().flatten().find(|half| {
            self.slab.get(half.place()).is_some_and(|association| {
                association.tags[half.reverse()].is_none_or(|tag| tag == reverse_tag)
            })
        })
    }

    /// Notes an INIT, or an INIT ACK with the tag that it asks for. Its addresses count if `is_believed`.
    ///
    /// RFC 9260 5.2.2: an INIT ACK with a new tag ends nothing; its COOKIE ACK does.
    pub fn begin_handshake(
        &mut self,
        route: &Route,
        chunk: &Chunk<'_>,
        reverse_tag: Option<Hash>,
        is_believed: bool,
    ) {
        if let Some(old) = reverse_tag.and_then(|tag| self.of_sender(route, tag)) {
            self.close(old.place());
        }
        // The two directions may have VLANs of their own.
        let handshake = &mut self.handshakes[route.ends as usize % HANDSHAKES];
        if handshake.path != route.ends {
            *handshake = Handshake { path: route.ends, ..Handshake::default() };
        }
        handshake.is_echoed &= reverse_tag.is_some();
        handshake.tag = reverse_tag.filter(|_| !handshake.is_echoed).or(handshake.tag);
        handshake.windows[route.sender] = chunk.window();
        handshake.addresses[route.sender] =
            chunk.addresses().filter(|_| is_believed).take(MOST_FLOWS / 2).collect();
    }

    /// RFC 9260 5.2.3: a repeated INIT draws several INIT ACKs, each with a tag of its own, and one is echoed.
    #[cold]
    pub fn note_cookie_echo(&mut self, route: &Route) {
        let handshake = &mut self.handshakes[route.ends as usize % HANDSHAKES];
        if handshake.path == route.ends {
            (handshake.tag, handshake.is_echoed) = (Some(route.tag), true);
        }
    }

    /// A COOKIE ACK shows an association, and with its INIT ACK both of its tags.
    #[cold]
    pub fn end_handshake(&mut self, route: &Route, now: Stamp) -> Option<Half> {
        let on_path = self.on_path(route);
        let known =
            self.of_flow(route.flow).or_else(|| on_path[0].and_then(|_| self.search(route, None)));
        let half = known.or_else(|| {
            on_path.into_iter().flatten().for_each(|restarted| self.close(restarted.place()));
            self.open(route, now)
        })?;
        let handshake = &self.handshakes[route.ends as usize % HANDSHAKES];
        let association = self.slab.get_mut(half.place())?;
        if handshake.path == route.ends && association.tags[half.reverse()].is_none() {
            for (direction, sender) in
                [(half.own(), route.sender), (half.reverse(), route.sender ^ 1)]
            {
                if let Some(window) = handshake.windows[sender] {
                    association.windows[direction ^ 1].advertise(window);
                }
                for &address in &handshake.addresses[sender] {
                    association.add_address(address, route.vlans, direction);
                }
            }
            if let Some(tag) = handshake.tag {
                self.set_tag(half.turned(1), tag);
            }
        }
        Some(half)
    }

    fn abandon(&mut self, place: u32, now: Stamp) {
        if self.slab.get(place).is_some_and(|association| association.peers.is_some()) {
            self.last_abandoned = now;
        }
        self.close(place);
    }

    pub fn close(&mut self, place: u32) {
        let Some(association) = self.slab.remove(place) else { return };
        self.half_open.remove(association.half_open, place);
        for &(flow, direction) in &association.flows {
            self.flows.remove(flow, Half::new(place, direction.into()));
        }
        for half in [0, 1].map(|direction| Half::new(place, direction)) {
            for &path in &association.paths {
                self.paths.remove(path, half);
                self.rivals.remove(path, half);
            }
            if let Some(tag) = association.tags[half.own()] {
                self.tags.remove(tag.0, half);
                self.steering.withdraw(tag, self.me);
            }
        }
        if !association.growth.is_idle() {
            self.ended.push(association.growth);
        }
    }

    /// Beyond [`MOST_FLOWS`], a flow is searched for each time.
    fn add_flow(&mut self, half: Half, route: &Route) {
        let Some(association) = self
            .slab
            .get_mut(half.place())
            .filter(|association| association.flows.len() < MOST_FLOWS)
        else {
            return;
        };
        association.flows.push((route.flow, half.own() as u8));
        self.flows.insert(route.flow, half);
        association.add_address(route.addresses[0], route.vlans, half.own());
        association.add_address(route.addresses[1], route.vlans, half.reverse());
        if !association.paths.contains(&route.path) {
            association.paths.push(route.path);
            let index =
                if association.rivalry.is_some() { &mut self.rivals } else { &mut self.paths };
            index.insert(route.path, half.turned(route.sender));
        }
    }

    /// Until one path has shown both tags, the other direction may be followed apart (RFC 9260 6.4).
    fn set_tag(&mut self, half: Half, tag: Hash) {
        let Some(association) = self.slab.get_mut(half.place()) else { return };
        association.tags[half.own()] = Some(tag);
        let former = self.tags.insert(tag.0, half);
        let [Some(first), Some(second)] = association.tags else { return };
        association.is_settled = association.rivalry.is_none();
        self.half_open.remove(association.half_open, half.place());
        if let Some(place) = former.map(Half::place)
            && self.slab.get(place).is_some_and(|other| other.tags.contains(&None))
        {
            self.close(place);
        }
        [first, second].into_iter().for_each(|tag| self.steering.enter(tag, self.me));
    }
}
