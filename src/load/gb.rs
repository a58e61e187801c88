//! Gb: DL-UNITDATA teaches, and RA-CAPABILITY-UPDATE asks (TS 48.018 10.2.1, 10.3.3 and 10.3.4).

use super::ip::{self, MIN_FRAME, Patch, array_at, u16_at, u32_at};
use super::population::version;
use super::traffic::{CHECKSUM_SAMPLE, Share};
use super::{Answer, Population, Script, Side, Sink, Tally, Traffic};
use ipnet::IpNet;
use std::net::IpAddr;

pub const MAX_CAPABILITY: usize = 255;
/// Subscribers are spread over this many BSSs, each with one address and one BVC.
pub(super) const BSSS: usize = 64;
/// In the mixed traffic: over this many, on several SGSN addresses and VLANs.
const MIXED_BSSS: u16 = 1024;
const SGSNS: u16 = 4;
const VLANS: u16 = 8;
/// A VLAN tag moves every later field by four octets. So that the offsets stay the same, a tagged
/// frame is kept without its first four, which are always these.
const BEFORE_TAGGED: [u8; 4] = [2, 0, 0, 0];
const PORT: u16 = 23_000;

const DL_UNITDATA: u8 = 0x00;
const UL_UNITDATA: u8 = 0x01;
const UPDATE: u8 = 0x08;
const UPDATE_ACK: u8 = 0x09;
const PDU_TYPE: usize = ip::UDP_PAYLOAD + 4;
const BARE_TLLI: usize = PDU_TYPE + 1;
pub(super) const TLLI: usize = PDU_TYPE + 3;
pub(super) const TAG: usize = TLLI + 6;
pub(super) const ACK_MSIN: usize = TAG + 6;
const ACK_CAUSE: usize = ACK_MSIN + 7;
/// The IMSI element as far as the network's digits, 001 01.
const IMSI_START: [u8; 5] = [0x0d, 0x88, 0x09, 0x10, 0x10];
/// E-GSM, power class 4, A5/1 and A5/3, GPRS and EGPRS multislot class 12 (TS 24.008 10.5.5.12a).
const CAPABILITY_START: [u8; 7] = [0x15, 0x13, 0x42, 0x2b, 0x25, 0x91, 0x80];
/// An LLC UI frame that holds an empty GMM INFORMATION, without its check sequence.
const LLC: [u8; 5] = [0x41, 0xc0, 0x01, 0x08, 0x21];
/// The start of one on SAPI 3 that holds an SN-UNITDATA, which 64 octets of user data follow.
const USER_DATA: [u8; 7] = [0x03, 0xc0, 0x03, 0x65, 0, 0, 0];
/// A change may take this many later ones to reach a worker on another core.
const UPDATES_IN_TRANSIT: u64 = 4096;
const BURST: usize = 32;

/// A request, padded to Ethernet's least length.
pub type Request = [u8; MIN_FRAME];

/// What a frame that came back turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The right ACK.
    Answered,
    /// The request itself, or an ACK that has no capability.
    Unanswered,
    /// A DL-UNITDATA, unchanged.
    Taught,
    /// An UL-UNITDATA, unchanged.
    Passed,
    Wrong,
}

#[cold]
fn read_answer(frame: &[u8], capability_size: usize) -> Answer {
    let digits = frame[ACK_MSIN - 3..ACK_MSIN + 5].iter().map(|octet| octet.rotate_left(4));
    Answer {
        tlli: hex::encode(&frame[TLLI..TLLI + 4]),
        tag: frame[TAG],
        // The first half-octet is the identity's type.
        imsi: hex::encode(digits.collect::<Vec<_>>()).split_off(1),
        capability: hex::encode(&frame[frame.len() - capability_size..]),
    }
}

/// One BSS's frames, with zeros for what depends on the subscriber.
struct Bss {
    request: Request,
    ack: Vec<u8>,
    unitdata: Vec<u8>,
    unitdata_checksum: u16,
    uplink: Vec<u8>,
    uplink_checksum: u16,
}

/// The Gb traffic of a population.
pub struct Gb {
    population: Population,
    /// Their number is a power of two.
    bsss: Box<[Bss]>,
    mixed: bool,
    /// Where a tagged frame is put together.
    tagged: Vec<u8>,
    /// Where a DL-UNITDATA has the capability's stamp. The IMSI follows it.
    stamp_at: usize,
    burst: Box<[Request; BURST]>,
    teaching: bool,
    share: Share,
    random: fastrand::Rng,
    sent_updates: u64,
    seen_updates: u64,
    /// Whether every frame's checksums are verified, and not a sample's.
    pub thorough: bool,
}

/// TS 48.016 10.1: an element with its length.
fn element(iei: u8, value: &[u8]) -> Vec<u8> {
    match u8::try_from(value.len()) {
        Ok(length @ ..0x80) => [&[iei, 0x80 | length], value].concat(),
        _ => [&[iei][..], &(value.len() as u16).to_be_bytes(), value].concat(),
    }
}

/// TS 44.064 5.5: the frame and its CRC-24.
fn with_check_sequence(frame: &[u8]) -> Vec<u8> {
    let step = |crc: u32, _| (crc >> 1) ^ (0xad_85dd * (crc & 1));
    let crc = frame.iter().fold(0xff_ffff, |crc, &octet| (0..8).fold(crc ^ u32::from(octet), step));
    [frame, &(!crc).to_le_bytes()[..3]].concat()
}

/// The Tag follows from the TLLI, so an answer is checked without a record of its request.
#[inline(always)]
fn tag(tlli: u32) -> u8 {
    (tlli >> 9) as u8 ^ 0x5a
}

impl Bss {
    #[inline(always)]
    fn write_request(&self, subscriber: u32, frame: &mut Request) {
        let blank = &self.request;
        let tlli = Population::tmsi(subscriber);
        *frame = *blank;
        Patch::new(frame, u16_at(blank, ip::UDP_CHECKSUM))
            .set(TLLI, tlli.to_be_bytes())
            .set(TAG, [tag(tlli)])
            .finish();
    }

    fn new(number: u16, mixed: bool, capability: &[u8]) -> Self {
        let (address, sgsn) = if mixed {
            (mixed_bss_address(number), ip::core_address(8 + (number % SGSNS) as u8))
        } else {
            (ip::ran_address(number), ip::core_address(1))
        };
        let frame = |from, pdu: &[&[u8]]| {
            let ns_unitdata = [&[0, 0], &(number + 2).to_be_bytes()[..], &pdu.concat()].concat();
            let mut frame = ip::udp_frame(from, address, sgsn, PORT, &ns_unitdata);
            if mixed {
                frame.copy_within(BEFORE_TAGGED.len()..12, 0);
                ip::put(
                    &mut frame,
                    8,
                    (0x8100_0000 | u32::from(100 + number % VLANS)).to_be_bytes(),
                );
            }
            frame
        };
        let asked = [element(0x1f, &[0; 4]), element(0x1e, &[0])].concat();
        let imsi = [IMSI_START, [0; 5]].concat();
        let (capability, cause_ok) = (element(0x13, capability), element(0x1a, &[0]));
        let (tlli_and_qos, lifetime) = ([0; 7], element(0x16, &[3, 0xe8]));
        let llc = element(0x0e, &with_check_sequence(&LLC));
        let unitdata = frame(
            Side::Core,
            &[&[DL_UNITDATA], &tlli_and_qos, &lifetime, &capability, &imsi, &llc],
        );
        let cell =
            element(0x08, &[&[0x00, 0xf1, 0x10, 0, 1, 1], &number.to_be_bytes()[..]].concat());
        let user_data =
            element(0x0e, &with_check_sequence(&[&USER_DATA[..], &[0x5a; 64]].concat()));
        let uplink = frame(Side::Ran, &[&[UL_UNITDATA], &tlli_and_qos, &cell, &user_data]);
        Self {
            uplink_checksum: u16_at(&uplink, ip::UDP_CHECKSUM),
            uplink,
            request: array_at(&frame(Side::Ran, &[&[UPDATE], &asked]), 0),
            ack: frame(Side::Core, &[&[UPDATE_ACK], &asked, &imsi, &cause_ok, &capability]),
            unitdata_checksum: u16_at(&unitdata, ip::UDP_CHECKSUM),
            unitdata,
        }
    }
}

/// Far enough apart that no two make a prefix.
fn mixed_bss_address(number: u16) -> [u8; 4] {
    ip::ran_address(61 * number)
}

/// The BSSs of [`Gb::mixed`], as `gb.peers` would list them.
pub fn mixed_peers() -> impl Iterator<Item = IpNet> {
    (0..MIXED_BSSS).map(|number| IpAddr::from(mixed_bss_address(number)).into())
}

impl Gb {
    /// The population's capability size is at most [`MAX_CAPABILITY`].
    pub fn new(population: Population, script: Script, seed: u64) -> Self {
        Self::with_layout(population, script, seed, false)
    }

    /// As a deployment has it: many BSSs, SGSN addresses and VLANs, and as much UNITDATA as requests.
    ///
    /// The script makes no updates.
    pub fn mixed(population: Population, script: Script, seed: u64) -> Self {
        Self::with_layout(population, script, seed, true)
    }

    fn with_layout(population: Population, script: Script, seed: u64, mixed: bool) -> Self {
        let bsss = if mixed { MIXED_BSSS } else { BSSS as u16 };
        let mut capability = population.blank_capability(&CAPABILITY_START);
        capability[population.capability_size - 4..].fill(0);
        Self {
            population,
            bsss: (0..bsss).map(|number| Bss::new(number, mixed, &capability)).collect(),
            mixed,
            tagged: BEFORE_TAGGED.to_vec(),
            stamp_at: BARE_TLLI + 11 + element(0, &capability).len() - 4,
            burst: Box::new([[0; MIN_FRAME]; BURST]),
            teaching: matches!(script, Script::Teach),
            share: Share::of(script),
            random: fastrand::Rng::with_seed(seed),
            sent_updates: 0,
            seen_updates: 0,
            thorough: false,
        }
    }

    #[inline(always)]
    fn bss_of(&self, subscriber: u32) -> usize {
        subscriber as usize & (self.bsss.len() - 1)
    }

    /// Writes the right ACK for a subscriber whose capability has never changed.
    pub fn write_ack(&self, subscriber: u32, frame: &mut Vec<u8>) {
        let (blank, tlli) = (&self.bsss[self.bss_of(subscriber)].ack, Population::tmsi(subscriber));
        frame.clone_from(blank);
        Patch::new(frame, u16_at(blank, ip::UDP_CHECKSUM))
            .set(TLLI, tlli.to_be_bytes())
            .set(TAG, [tag(tlli)])
            .set(ACK_MSIN, Population::msin(subscriber))
            .set(blank.len() - 4, self.population.stamp(subscriber, 0))
            .finish();
    }

    /// Sends a request, an UL-UNITDATA or a DL-UNITDATA of the mixed traffic.
    #[inline]
    fn send_mixed(&mut self, sink: &mut impl Sink, tally: &mut Tally) {
        let Population { first, count, .. } = self.population;
        let (subscriber, choice) = if self.teaching {
            self.sent_updates += 1;
            (first + ((self.sent_updates - 1) % u64::from(count)) as u32, 0)
        } else {
            (first + self.random.u32(..count), self.random.u8(..4))
        };
        let (number, tlli) = (self.bss_of(subscriber), Population::tmsi(subscriber));
        let mut frame = std::mem::take(&mut self.tagged);
        frame.truncate(BEFORE_TAGGED.len());
        match choice {
            0 => frame.extend_from_slice(self.unitdata(subscriber, 0)),
            1 => frame.extend_from_slice(self.uplink(subscriber)),
            _ => frame.extend_from_slice(&self.request(subscriber)),
        }
        tally.start((choice > 1).then_some(tlli));
        tally.send(sink, if choice == 0 { Side::Core } else { Side::Ran }, number as u32, &frame);
        self.tagged = frame;
    }

    /// An UL-UNITDATA with user data, which enters on the RAN side.
    #[inline]
    pub fn uplink(&mut self, subscriber: u32) -> &[u8] {
        let number = self.bss_of(subscriber);
        let bss = &mut self.bsss[number];
        let tlli = Population::tmsi(subscriber).to_be_bytes();
        Patch::new(&mut bss.uplink, bss.uplink_checksum).set(BARE_TLLI, tlli).finish();
        &bss.uplink
    }

    /// An UL-UNITDATA from each cell of the mixed traffic. In a network they come before any DL-UNITDATA.
    pub fn first_uplinks(&mut self) -> Vec<Vec<u8>> {
        let cells = if self.mixed { MIXED_BSSS.into() } else { 0 };
        (0..cells)
            .map(|subscriber| [&BEFORE_TAGGED[..], self.uplink(subscriber)].concat())
            .collect()
    }

    /// The RA-CAPABILITY-UPDATE for a subscriber, which enters on the RAN side.
    #[inline(always)]
    pub fn request(&self, subscriber: u32) -> Request {
        let mut frame = [0; MIN_FRAME];
        self.bsss[self.bss_of(subscriber)].write_request(subscriber, &mut frame);
        frame
    }

    /// The DL-UNITDATA that teaches a subscriber, which enters on the core side. `version` is 0 at first.
    #[inline(always)]
    pub fn unitdata(&mut self, subscriber: u32, version: u32) -> &[u8] {
        let number = self.bss_of(subscriber);
        let bss = &mut self.bsss[number];
        Patch::new(&mut bss.unitdata, bss.unitdata_checksum)
            .set(BARE_TLLI, Population::tmsi(subscriber).to_be_bytes())
            .set(self.stamp_at, self.population.stamp(subscriber, version))
            .set(self.stamp_at + 4 + IMSI_START.len(), Population::msin(subscriber))
            .finish();
        &bss.unitdata
    }

    /// Checks all of a frame but its checksums, and gives the TLLI of a request or an ACK.
    #[inline(always)]
    pub fn check(&self, side: Side, frame: &[u8]) -> (Verdict, Option<u32>) {
        let right = |right, verdict| if right { verdict } else { Verdict::Wrong };
        let tlli = u32_at(frame, TLLI);
        let verdict = match (frame.get(PDU_TYPE), self.population.owner(tlli)) {
            (Some(&UPDATE_ACK), Some(subscriber)) if side == Side::Ran => {
                if self.is_answer(subscriber, tlli, frame) {
                    Verdict::Answered
                } else {
                    right(is_refusal(tlli, frame), Verdict::Unanswered)
                }
            }
            (Some(&UPDATE), Some(subscriber)) => {
                let blank = &self.bsss[self.bss_of(subscriber)].request;
                let same = frame.len() == MIN_FRAME
                    && frame[ip::IP..ip::UDP_CHECKSUM] == blank[ip::IP..ip::UDP_CHECKSUM];
                right(same && frame[TAG] == tag(tlli), Verdict::Unanswered)
            }
            (Some(&DL_UNITDATA), _) => {
                let known = self.population.owner(u32_at(frame, BARE_TLLI)).is_some();
                return (
                    right(known && frame.len() == self.bsss[0].unitdata.len(), Verdict::Taught),
                    None,
                );
            }
            (Some(&UL_UNITDATA), _) if side == Side::Core => {
                let same =
                    self.population.owner(u32_at(frame, BARE_TLLI)).is_some_and(|subscriber| {
                        let sent = &self.bsss[self.bss_of(subscriber)].uplink;
                        frame[..ip::UDP_CHECKSUM] == sent[..ip::UDP_CHECKSUM]
                            && frame.get(BARE_TLLI + 4..) == sent.get(BARE_TLLI + 4..)
                    });
                return (right(same, Verdict::Passed), None);
            }
            _ => Verdict::Wrong,
        };
        (verdict, Some(tlli))
    }

    #[inline(always)]
    fn is_answer(&self, subscriber: u32, tlli: u32, frame: &[u8]) -> bool {
        let blank = &self.bsss[self.bss_of(subscriber)].ack[..];
        if frame.len() != blank.len() || frame.len() < ACK_CAUSE + 3 + Population::MIN_CAPABILITY {
            return false;
        }
        let stamp_at = frame.len() - 4;
        let same = |from: usize, to: usize| frame[from..to] == blank[from..to];
        // The identification, flags and time to live are the appliance's to choose.
        same(0, ip::IDENTIFICATION)
            & (frame[ip::PROTOCOL] == ip::UDP)
            & same(ip::ADDRESSES.start, ip::UDP_CHECKSUM)
            & same(ip::UDP_PAYLOAD, TLLI)
            & (array_at(frame, TAG - 2) == [0x1e, 0x81, tag(tlli)])
            & same(TAG + 1, ACK_MSIN)
            & (array_at(frame, ACK_MSIN) == Population::msin(subscriber))
            & same(ACK_MSIN + 5, stamp_at)
            & self.is_current(subscriber, array_at(frame, stamp_at))
    }

    /// Whether the capability is the subscriber's own, or was until a change that is still in transit.
    #[inline(always)]
    fn is_current(&self, subscriber: u32, stamp: [u8; 4]) -> bool {
        let Population { first, count, .. } = self.population;
        let after =
            |updates| version(subscriber - first, count, if self.teaching { 0 } else { updates });
        let is = |version| self.population.stamp(subscriber, version) == stamp;
        let newest = after(self.sent_updates);
        is(newest) || (after(self.seen_updates.saturating_sub(UPDATES_IN_TRANSIT))..newest).any(is)
    }
}

/// Whether this is an ACK with the request's Tag, a cause other than OK, and no capability.
#[cold]
fn is_refusal(tlli: u32, frame: &[u8]) -> bool {
    let rest = ip::unpadded(frame).and_then(|frame| frame.get(TAG..));
    matches!(rest, Some([found, .., 0x1a, 0x81, 1..=255]) if *found == tag(tlli))
        && frame.len() <= ACK_CAUSE + 1
}

impl Traffic for Gb {
    #[inline]
    fn send(&mut self, count: usize, sink: &mut impl Sink, tally: &mut Tally) -> usize {
        let Population { first, count: subscribers, .. } = self.population;
        // A burst is built whole before it is copied, so that no load waits for a recent store.
        let (mut asked, mut length) = ([0; BURST], 0);
        let count = count.min(BURST);
        if self.mixed {
            (0..count).for_each(|_| self.send_mixed(sink, tally));
            return count;
        }
        for _ in 0..count {
            if self.share.next() {
                let (round, position) = (
                    self.sent_updates / u64::from(subscribers),
                    self.sent_updates % u64::from(subscribers),
                );
                let (subscriber, version) =
                    (first + position as u32, if self.teaching { 0 } else { round as u32 + 1 });
                self.sent_updates += 1;
                tally.start(None);
                tally.send(
                    sink,
                    Side::Core,
                    subscriber % BSSS as u32,
                    self.unitdata(subscriber, version),
                );
            } else {
                asked[length] = first + self.random.u32(..subscribers);
                tally.start(Some(Population::tmsi(asked[length])));
                self.bsss[self.bss_of(asked[length])]
                    .write_request(asked[length], &mut self.burst[length]);
                length += 1;
            }
        }
        for (request, subscriber) in self.burst[..length].iter().zip(asked) {
            tally.send(sink, Side::Ran, subscriber % BSSS as u32, request);
        }
        count
    }

    #[inline(always)]
    fn receive(&mut self, side: Side, frame: &[u8], tally: &mut Tally) {
        let frame =
            if self.mixed { frame.strip_prefix(&BEFORE_TAGGED).unwrap_or_default() } else { frame };
        if !ip::is_ours(frame) {
            tally.foreign += 1;
            return;
        }
        let (verdict, tlli) = self.check(side, frame);
        let sampled = self.thorough || tally.completed.is_multiple_of(CHECKSUM_SAMPLE);
        match verdict {
            _ if sampled && !ip::udp_is_intact(frame) => tally.wrong(frame),
            Verdict::Answered => {
                tally.answered += 1;
                tally
                    .first_answer
                    .get_or_insert_with(|| read_answer(frame, self.population.capability_size));
            }
            Verdict::Unanswered => tally.unanswered += 1,
            Verdict::Taught => {
                tally.taught += 1;
                self.seen_updates += 1;
            }
            Verdict::Passed => {}
            Verdict::Wrong => tally.wrong(frame),
        }
        tally.complete(tlli);
    }
}
