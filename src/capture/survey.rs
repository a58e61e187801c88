//! Looks over the start of a capture for what its writer did to it.

use super::copies::SAME_FILE_WINDOW;
use super::file::Capture;
use super::signalling::{self, Flow, hash};
use crate::wire::bssgp::{Pdu, PduType};
use crate::wire::ip::Packet;
use crate::wire::sctp::{Sctp, chunk};
use crate::wire::udp::Datagram;
use foldhash::HashMap;

/// The survey ends after this many packets of signalling, or this many frames of any kind.
const PACKETS: usize = 128;
const FRAMES: u64 = 50_000;
/// A copy comes within this many packets of its original.
const NEAR: usize = 6;

#[derive(Clone, Default)]
pub(super) struct Survey {
    /// The time of the first frame.
    pub start: u64,
    /// Whether packets were captured twice as a rule, as `tcpdump -i any` does on a router.
    pub is_doubled: bool,
    /// Verification tags that no SCTP stack chose.
    pub made_up_tags: Vec<u32>,
}

impl Survey {
    /// Damage ends it early, and is reported when the capture is read.
    pub fn of(mut capture: Capture) -> Self {
        let (mut start, mut tags, mut repeats) = (None, Tags::default(), Repeats::default());
        while repeats.packets < PACKETS
            && let Ok(Some(frame)) = capture.next_frame()
            && frame.number <= FRAMES
        {
            start.get_or_insert(frame.time);
            let Some(packet) = Packet::parse(frame.octets) else { continue };
            if let Some(sctp) = signalling::sctp(&packet) {
                tags.add(Flow::of(&packet, &sctp), &sctp);
            }
            if let Some(fingerprint) = signalling::fingerprint(&packet, &tags.made_up, 0) {
                repeats.add(fingerprint, frame.time, is_request(&packet));
            }
        }
        Self {
            start: start.unwrap_or(0),
            is_doubled: repeats.are_the_rule(),
            made_up_tags: tags.made_up,
        }
    }
}

/// A BSS may well repeat its RA-CAPABILITY-UPDATE.
fn is_request(packet: &Packet<'_>) -> bool {
    let pdu = Datagram::parse(packet).and_then(|datagram| Pdu::parse(datagram.payload()));
    pdu.is_some_and(|pdu| matches!(pdu.kind, PduType::Update { .. }))
}

#[derive(Default)]
struct Repeats {
    packets: usize,
    /// By fingerprint: the place and time of the first, and whether a copy followed.
    seen: HashMap<u64, (usize, u64, bool)>,
}

impl Repeats {
    fn add(&mut self, fingerprint: u64, time: u64, may_repeat: bool) {
        self.packets += 1;
        if may_repeat {
            return;
        }
        let (place, first, copied) =
            self.seen.entry(fingerprint).or_insert((self.packets, time, false));
        *copied |= (1..=NEAR).contains(&(self.packets - *place))
            && time.abs_diff(*first) < SAME_FILE_WINDOW;
    }

    /// A mirror may double one direction only, which is about half of the packets.
    fn are_the_rule(&self) -> bool {
        let copied = self.seen.values().filter(|(_, _, copied)| *copied).count();
        copied >= 3 && copied * 5 >= self.seen.len() * 2
    }
}

#[derive(Clone, Copy)]
struct Message {
    flow: Flow,
    /// The PDU's type and procedure code.
    procedure: Option<[u8; 2]>,
    hash: u64,
}

#[derive(Default)]
struct Tags {
    by_flow: HashMap<Flow, u32>,
    /// By ports, tag and TSN.
    chunks: HashMap<([u16; 2], u32, u32), Message>,
    made_up: Vec<u32>,
}

impl Tags {
    /// Each end draws its own tag, and a TSN stands for one chunk (RFC 9260 5.3.1, 6.1).
    fn add(&mut self, flow: Flow, sctp: &Sctp<'_>) {
        if sctp.chunks().next().is_some_and(|first| first.kind == chunk::INIT) {
            return self.chunks.clear();
        }
        for data in sctp.chunks().filter_map(|chunk| chunk.data()).filter(|data| data.begins()) {
            let procedure = data.payload.first_chunk().copied();
            let message = Message { flow, procedure, hash: hash(data.payload) };
            let earlier = self.chunks.insert((sctp.ports, sctp.tag, data.tsn()), message);
            // On one flow, the same procedure may be one message before and after its enrichment.
            let reused = earlier.is_some_and(|other| {
                other.procedure != procedure || other.flow != flow && other.hash != message.hash
            });
            let shared = self.by_flow.get(&flow.reversed()) == Some(&sctp.tag);
            self.by_flow.insert(flow, sctp.tag);
            if (reused || shared) && sctp.tag != 0 && !self.made_up.contains(&sctp.tag) {
                self.made_up.push(sctp.tag);
            }
        }
    }
}
