//! The associations that pass, found by path or by verification tag. None needs its handshake seen.

use super::Steering;
use super::window::Window;
use crate::cache::{Hash, Index, Peer, Seed};
use crate::engine::slab::Slab;
use crate::memory::Line;
use crate::types::{Node, Stamp};
use crate::wire::ap::Protocol;
use crate::wire::ip::{Address, Packet};
use crate::wire::sctp::Sctp;
use smallvec::SmallVec;
use std::sync::Arc;

const MAX_PATHS: usize = 8;
const HANDSHAKES: usize = 1024;

/// A packet's place among associations.
#[derive(Clone, Copy)]
pub struct Route {
    /// A hash of both ends, the same in both directions.
    path: u64,
    /// Which of the two ends sent the packet.
    end: usize,
    /// A hash of the ports and the verification tag.
    pub tag: Hash,
}

impl Route {
    #[inline(always)]
    pub fn of(packet: &Packet<'_>, sctp: &Sctp<'_>, seed: &Seed) -> Self {
        let [source, destination] = packet.addresses();
        let end = |address: Address, port: u16| {
            seed.hash_pair(
                (address.0 >> 64) as u64 ^ packet.vlans << 16 ^ u64::from(port),
                address.0 as u64,
            )
            .0
        };
        let (from, to) = (end(source, sctp.ports[0]), end(destination, sctp.ports[1]));
        Self {
            path: from.wrapping_add(to),
            end: usize::from(from > to),
            tag: tag_hash(seed, sctp.ports, sctp.tag),
        }
    }
}

#[inline]
pub fn tag_hash(seed: &Seed, ports: [u16; 2], tag: u32) -> Hash {
    seed.hash(u64::from(ports[0]) << 48 | u64::from(ports[1]) << 32 | u64::from(tag))
}

/// A route, and the association that was on its path.
#[derive(Clone, Copy)]
pub struct Lead {
    pub route: Route,
    pub on_path: Option<Half>,
    /// The count of changes to the paths up to which `on_path` holds.
    as_of: u64,
}

impl Lead {
    /// One whose path has not been looked up.
    #[inline(always)]
    pub fn new(route: Route) -> Self {
        Self { route, on_path: None, as_of: u64::MAX }
    }
}

/// What each packet reads comes first.
#[repr(C, align(64))]
pub struct Association {
    /// No other association of this worker has had it lately.
    pub serial: u32,
    /// Rises whenever all of its UE connections end.
    pub resets: u32,
    /// Rises whenever a message of the association is known to have been missed.
    pub misses: u32,
    /// Known from the first message that has a direction.
    pub scope: Option<(Node, Peer)>,
    pub last_seen: Stamp,
    tags: [Option<Hash>; 2],
    pub windows: [Window; 2],
    /// The NB-IoT tracking areas; none if the radio node's setup was not seen.
    pub nb_iot_tacs: Option<Vec<u32>>,
    /// The sender in each direction, on the first path.
    pub addresses: [Address; 2],
    pub vlans: u64,
    /// That of its first message that has a direction.
    pub protocol: Option<&'static Protocol>,
    paths: SmallVec<[u64; MAX_PATHS]>,
}

impl Association {
    /// The cache lines up to `nb_iot_tacs`.
    pub const HOT_LINES: usize = std::mem::offset_of!(Self, addresses).div_ceil(64);
}

/// An association's place, and a direction in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Half {
    pub place: u32,
    pub direction: usize,
}

pub struct Associations {
    pub slab: Slab<Association>,
    /// The direction in which each path's end 0 sends.
    paths: Index<(u32, u8)>,
    path_changes: u64,
    tags: Index<(u32, u8)>,
    /// Of the latest INIT ACKs: the path, and the tag of the packets toward its sender.
    handshakes: Box<[(u64, Hash)]>,
    steering: Arc<Steering>,
    me: usize,
    serial: u32,
    pub evicted: u64,
    /// When one with UE connections was last given up that may well go on.
    pub last_abandoned: Stamp,
}

impl Associations {
    pub fn new(limit: usize, seed: Seed, steering: Arc<Steering>, me: usize) -> Self {
        let handshakes = vec![(0, Hash::default()); HANDSHAKES].into();
        Self {
            slab: Slab::new(limit),
            paths: Index::new(seed),
            path_changes: 0,
            tags: Index::new(seed),
            handshakes,
            steering,
            me,
            serial: 0,
            evicted: 0,
            last_abandoned: 0,
        }
    }

    #[inline(always)]
    pub fn path_line(&self, route: &Route) -> Line<'_> {
        self.paths.line(route.path)
    }

    /// The association that has the packet's path, whatever its tag.
    #[inline]
    pub fn on_path(&self, route: &Route) -> Option<Half> {
        self.paths
            .get(route.path)
            .map(|(place, first)| Half { place, direction: usize::from(first) ^ route.end })
    }

    /// Looks the lead's path up.
    #[inline(always)]
    pub fn follow(&self, lead: &mut Lead) {
        (lead.on_path, lead.as_of) = (self.on_path(&lead.route), self.path_changes);
    }

    /// The association of a packet. `tsn` is that of its first DATA chunk.
    #[inline(always)]
    pub fn find(&mut self, lead: &Lead, tsn: impl FnOnce() -> Option<u32>) -> Option<Half> {
        let is_right = |half: &Half| {
            self.slab
                .get(half.place)
                .is_some_and(|association| association.tags[half.direction] == Some(lead.route.tag))
        };
        let usual = lead.on_path.filter(|half| lead.as_of == self.path_changes && is_right(half));
        usual.or_else(|| self.search(&lead.route, tsn))
    }

    /// As [`Self::find`], without a lead.
    #[inline(never)]
    pub fn search(&mut self, route: &Route, tsn: impl FnOnce() -> Option<u32>) -> Option<Half> {
        let on_path = self.on_path(route);
        match on_path.and_then(|half| Some((half, self.slab.get(half.place)?.tags[half.direction])))
        {
            Some((half, Some(tag))) if tag == route.tag => return Some(half),
            Some((half, None)) => {
                self.set_tag(half, route.tag);
                return Some(half);
            }
            _ => {}
        }
        // RFC 9260 6.4: the same ports and tag between other addresses are another path.
        let (place, direction) = self.tags.get(route.tag.0)?;
        let half = Half { place, direction: direction.into() };
        let association = self.slab.get(place)?;
        tsn().is_none_or(|tsn| association.windows[half.direction].is_near(tsn)).then_some(())?;
        if association.paths.len() < MAX_PATHS {
            self.add_path(half, route);
        }
        Some(half)
    }

    /// Starts to follow an association, in place of any on its path.
    #[cold]
    pub fn open(&mut self, route: &Route, packet: &Packet<'_>, now: Stamp) -> Half {
        self.on_path(route).inspect(|old| self.abandon(old.place, now));
        // One that has never carried a UE's message goes first.
        if let Some(victim) = self
            .slab
            .is_full()
            .then(|| self.slab.least(|other| (other.scope.is_some(), other.last_seen)))
            .flatten()
        {
            self.abandon(victim, now);
            self.evicted += 1;
        }
        self.serial = self.serial.wrapping_add(1);
        let (addresses, vlans) = (packet.addresses(), packet.vlans);
        let association = Association {
            serial: self.serial,
            resets: 0,
            misses: 0,
            scope: None,
            last_seen: now,
            tags: [None; 2],
            nb_iot_tacs: None,
            addresses,
            vlans,
            protocol: None,
            paths: SmallVec::new(),
            windows: Default::default(),
        };
        let half = Half { place: self.slab.insert(association), direction: 0 };
        self.add_path(half, route);
        self.set_tag(half, route.tag);
        half
    }

    /// The association on the packet's path, unless packets toward the sender have another tag.
    pub fn of_sender(&self, route: &Route, reverse_tag: Hash) -> Option<Half> {
        self.on_path(route).filter(|half| {
            self.slab.get(half.place).is_some_and(|association| {
                association.tags[half.direction ^ 1].is_none_or(|tag| tag == reverse_tag)
            })
        })
    }

    /// RFC 9260 5.2.2: an INIT ACK with a new tag ends nothing; its COOKIE ACK does.
    /// It costs no state, since anybody can cause one.
    pub fn begin_handshake(&mut self, route: &Route, reverse_tag: Hash) {
        self.of_sender(route, reverse_tag).inspect(|old| self.close(old.place));
        self.handshakes[route.path as usize % HANDSHAKES] = (route.path, reverse_tag);
    }

    /// A COOKIE ACK shows an association, and with its INIT ACK both of its tags.
    #[cold]
    pub fn end_handshake(&mut self, route: &Route, packet: &Packet<'_>, now: Stamp) -> Half {
        let on_path = self.on_path(route);
        let half = on_path.and_then(|_| self.search(route, || None)).unwrap_or_else(|| {
            on_path.inspect(|restarted| self.close(restarted.place));
            self.open(route, packet, now)
        });
        let (path, tag) = self.handshakes[route.path as usize % HANDSHAKES];
        let reverse = Half { direction: half.direction ^ 1, ..half };
        if path == route.path
            && self
                .slab
                .get(half.place)
                .is_some_and(|association| association.tags[reverse.direction].is_none())
        {
            self.set_tag(reverse, tag);
        }
        half
    }

    fn abandon(&mut self, place: u32, now: Stamp) {
        if self.slab.get(place).is_some_and(|association| association.scope.is_some()) {
            self.last_abandoned = now;
        }
        self.close(place);
    }

    pub fn close(&mut self, place: u32) {
        let Some(association) = self.slab.remove(place) else {
            return;
        };
        self.path_changes += 1;
        for direction in 0..2 {
            association.paths.iter().for_each(|&path| self.paths.remove(path, (place, direction)));
            if let Some(tag) = association.tags[usize::from(direction)] {
                self.tags.remove(tag.0, (place, direction));
                self.steering.withdraw(tag, self.me);
            }
        }
    }

    pub fn expire(&mut self, count: usize, before: Stamp) {
        for place in self.slab.round(count) {
            if self.slab.get(place).is_some_and(|association| association.last_seen < before) {
                self.close(place);
            }
        }
    }

    fn add_path(&mut self, half: Half, route: &Route) {
        if let Some(association) = self.slab.get_mut(half.place) {
            association.paths.push(route.path);
        }
        self.path_changes += 1;
        self.paths.insert(route.path, (half.place, (half.direction ^ route.end) as u8));
    }

    /// Until one path has shown both tags, the other direction may be followed apart (RFC 9260 6.4).
    fn set_tag(&mut self, half: Half, tag: Hash) {
        let Some(association) = self.slab.get_mut(half.place) else { return };
        association.tags[half.direction] = Some(tag);
        let tags = association.tags;
        let former = self.tags.insert(tag.0, (half.place, half.direction as u8));
        let [Some(first), Some(second)] = tags else { return };
        if let Some((place, _)) = former
            && self.slab.get(place).is_some_and(|other| other.tags.contains(&None))
        {
            self.close(place);
        }
        [first, second].into_iter().for_each(|tag| self.steering.enter(tag, self.me));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lead_does_not_reach_the_association_that_took_its_place() {
        let seed = Seed::fixed(1);
        let mut associations = Associations::new(4, seed, Arc::new(Steering::new(1, 4)), 0);
        let open = |associations: &mut Associations, host: u8| {
            let ip = [0x45, 0, 0, 32, 0, 0, 0, 0, 64, 132, 0, 0, 10, 0, 0, host, 10, 0, 1, 1];
            let frame = [&[0; 12][..], &[8, 0], &ip, &[7; 12]].concat();
            let packet = Packet::parse(&frame).unwrap();
            let route = Route::of(&packet, &Sctp::parse(packet.payload).unwrap(), &seed);
            (Lead::new(route), associations.open(&route, &packet, 1))
        };
        let (mut lead, first) = open(&mut associations, 1);
        associations.follow(&mut lead);
        assert_eq!(associations.find(&lead, || Some(1 << 30)), Some(first));
        associations.close(first.place);
        // It has the same ports and tag, but other addresses and TSNs.
        let (_, second) = open(&mut associations, 2);
        associations.slab.get_mut(second.place).unwrap().windows[0].see(1);
        assert_eq!((second, associations.find(&lead, || Some(1 << 30))), (first, None));
    }
}
