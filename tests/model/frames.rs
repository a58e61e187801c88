//! Ethernet, IPv4, UDP and SCTP around a message, and back.

use std::collections::{BTreeMap, BTreeSet};

const HEADERS: usize = 34;
const SCTP_HEADER: usize = 12;
const SACK: usize = 16;
const DATA_HEADER: usize = 16;

/// A radio node, or on Gb a cell, and the core node that it talks to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path {
    pub ran: u8,
    pub node: u8,
}

/// Both MAC addresses hold `label`, so that a frame and its answer can be told from others.
fn ip(path: Path, uplink: bool, label: u16, protocol: u8, payload: &[u8]) -> Vec<u8> {
    // Two cells share a BSS.
    let ran = if protocol == 17 { path.ran / 2 } else { path.ran };
    let mut ends = [[10, 1, 0, ran + 1], [10, 2, 0, path.node + 1]];
    ends.rotate_left(usize::from(!uplink));
    let len = (20 + payload.len() as u16).to_be_bytes();
    let mut header =
        [&[0x45, 0, len[0], len[1], 0, 0, 0, 0, 64, protocol, 0, 0][..], ends.as_flattened()]
            .concat();
    let sum: u32 = header.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1])).sum();
    header[10..12].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
    let mac = [&[2, 0, 0, 0][..], &label.to_be_bytes()].concat();
    [&mac[..], &mac, &[8, 0], &header, payload].concat()
}

pub fn label(frame: &[u8]) -> u16 {
    u16::from_be_bytes([frame[4], frame[5]])
}

/// The second SGSN has two addresses, and the third a VLAN for each direction.
pub fn udp(mut path: Path, uplink: bool, label: u16, ns: &[u8]) -> Vec<u8> {
    let header = [23_000, 23_000, 8 + ns.len() as u16, 0].map(u16::to_be_bytes);
    let tag = if path.node == 2 { vec![0x81, 0, 0, 10 + u8::from(uplink)] } else { vec![] };
    if path.node == 1 && crc32c::crc32c(ns) & 1 == 1 {
        path.node += 100;
    }
    let mut frame = ip(path, uplink, label, 17, &[header.as_flattened(), ns].concat());
    frame.splice(12..12, tag);
    frame
}

pub fn udp_payload(frame: &[u8]) -> &[u8] {
    let datagram = &frame[HEADERS + if frame[12] == 0x81 { 4 } else { 0 }..];
    &datagram[8..u16::from_be_bytes([datagram[4], datagram[5]]).into()]
}

pub fn ppid(ngap: bool) -> u32 {
    if ngap { 60 } else { 18 }
}

pub fn sctp(path: Path, uplink: bool, label: u16, ngap: bool, tag: u32, chunks: &[u8]) -> Vec<u8> {
    let port = if ngap { 38_412 } else { 36_412 };
    let mut packet =
        [[port << 16 | port, tag, 0].map(u32::to_be_bytes).as_flattened(), chunks].concat();
    let checksum = crc32c::crc32c(&packet);
    packet[8..12].copy_from_slice(&checksum.to_le_bytes());
    ip(path, uplink, label, 132, &packet)
}

/// The chunks of an SCTP packet, whose tag and checksum must be right.
pub fn checked_chunks(packet: &[u8], tag: u32) -> &[u8] {
    let (header, chunks) = packet.split_at(SCTP_HEADER);
    let checksum = crc32c::crc32c(&[&header[..8], &[0; 4], chunks].concat());
    assert_eq!(header[4..], [tag.to_be_bytes(), checksum.to_le_bytes()].concat());
    chunks
}

pub fn is_fragment(frame: &[u8]) -> bool {
    u16::from_be_bytes([frame[20], frame[21]]) & 0x3fff != 0
}

/// A receiver's IP fragments, by source and identification and then by offset.
#[derive(Default)]
pub struct Reassembly(BTreeMap<Vec<u8>, BTreeMap<usize, Vec<u8>>>);

impl Reassembly {
    /// The payload of the datagram that the frame completes.
    pub fn add(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let word =
            |frame: &[u8], at: usize| usize::from(frame[at]) << 8 | usize::from(frame[at + 1]);
        let frame = &frame[..14 + word(frame, 16)];
        if !is_fragment(frame) {
            return Some(frame[HEADERS..].into());
        }
        let key = [&frame[26..30], &frame[18..20]].concat();
        let pieces = self.0.entry(key.clone()).or_default();
        pieces.insert(8 * (word(frame, 20) & 0x1fff), frame.into());
        let mut whole = Vec::new();
        loop {
            let piece = pieces.get(&whole.len())?;
            whole.extend_from_slice(&piece[HEADERS..]);
            if word(piece, 20) & 0x2000 == 0 {
                self.0.remove(&key);
                return Some(whole);
            }
        }
    }
}

/// The TSN and the message of a packet that [`Association::packet`] made.
pub fn sctp_data(frame: &[u8]) -> (u32, &[u8]) {
    let chunk = &frame[HEADERS + SCTP_HEADER + SACK..];
    let len = u16::from_be_bytes([chunk[2], chunk[3]]);
    (u32::from_be_bytes(chunk[4..8].try_into().unwrap()), &chunk[DATA_HEADER..len.into()])
}

/// Both ends of an association. Each array is by direction: down, then up.
#[derive(Default)]
pub struct Association {
    /// What is added to the core node's first address.
    address: u8,
    sent: [u32; 2],
    /// The cumulative TSN at the receiver, and what it has beyond.
    received: [(u32, BTreeSet<u32>); 2],
    acknowledged: [u32; 2],
}

impl Association {
    pub fn to_second_address() -> Self {
        Self { address: 100, ..Self::default() }
    }

    pub fn receive(&mut self, uplink: bool, tsn: u32) {
        let (cumulative, beyond) = &mut self.received[usize::from(uplink)];
        beyond.insert(tsn);
        while beyond.remove(&(*cumulative + 1)) {
            *cumulative += 1;
        }
    }

    pub fn owes_sack(&self, uplink: bool) -> bool {
        let other = usize::from(!uplink);
        self.acknowledged[other] != self.received[other].0
    }

    /// A SACK, and behind it a DATA chunk if there is a message.
    pub fn packet(
        &mut self,
        path: Path,
        uplink: bool,
        label: u16,
        ngap: bool,
        message: Option<&[u8]>,
    ) -> Vec<u8> {
        let (own, other) = (usize::from(uplink), usize::from(!uplink));
        let tag = u32::from_be_bytes([1, path.ran, path.node, own as u8]);
        self.acknowledged[other] = self.received[other].0;
        let mut words = vec![0x0300_0010, self.acknowledged[other], 65_535, 0];
        if let Some(message) = message {
            self.sent[own] += 1;
            let len = (DATA_HEADER + message.len()) as u32;
            words.extend([
                0x0003_0000 | len,
                self.sent[own],
                1 << 16 | self.sent[own] & 0xffff,
                ppid(ngap),
            ]);
        }
        let mut packet: Vec<u8> = words.into_iter().flat_map(u32::to_be_bytes).collect();
        packet.extend_from_slice(message.unwrap_or_default());
        packet.resize(packet.len().next_multiple_of(4), 0);
        sctp(Path { node: path.node + self.address, ..path }, uplink, label, ngap, tag, &packet)
    }
}
