//! One SCTP association, and the call that it has under way.

use super::flows::{Flow, Packet, Turn};
use super::template::{Field, Values};
use crate::load::{Population, Side, ip};

/// What one side of an association has sent.
#[derive(Clone, Copy, Default)]
pub(super) struct Sender {
    /// The tag that this side expects in what it receives.
    pub tag: u32,
    pub next_tsn: u32,
    pub next_sequence: u16,
}

pub(super) struct Association {
    pub senders: [Sender; 2],
    /// Its place in `Calls::systems`.
    pub system: u8,
    pub flow: Flow,
    /// The turn that is in flight or, if `awaited` is 0, is next.
    pub turn: u8,
    pub from: Side,
    pub enrichable: bool,
    pub awaited: u8,
    /// The digests of the frames that are awaited, combined.
    pub digests: u32,
    pub subscriber: u32,
    pub msin: [u8; 5],
    pub stamp: [u8; 4],
    pub call: u32,
    /// The number of its subscribers, and the registrations that it has made under this script.
    pub subscribers: u32,
    pub registrations: u64,
    /// The SCTP packet that its IP fragments have given so far.
    pub fragments: Vec<u8>,
}

/// Hands out the places of a burst's frames, the same each time.
pub(super) struct Stage<'a>(&'a mut Vec<u8>, usize);

impl<'a> Stage<'a> {
    pub(super) fn new(octets: &'a mut Vec<u8>) -> Self {
        Self(octets, 0)
    }

    #[inline(always)]
    pub(super) fn next(&mut self, packet: &Packet) -> &mut [u8] {
        // The CRC32c is quickest over aligned words.
        let start = (self.1 + ip::TRANSPORT).next_multiple_of(8) - ip::TRANSPORT;
        self.1 = start + packet.template.len();
        if self.0.len() < self.1 {
            self.0.resize(self.1, 0);
        }
        &mut self.0[start..self.1]
    }
}

impl Association {
    #[inline(always)]
    pub(super) fn write_turn(
        &mut self,
        number: u16,
        turn: &Turn,
        values: &mut Values,
        stage: &mut Stage,
    ) {
        self.describe_call(number, values);
        (self.from, self.enrichable, self.awaited) =
            (turn.from, turn.enrichable, turn.packets.len() as u8);
        let peer = self.senders[turn.from.other() as usize];
        let own = &mut self.senders[turn.from as usize];
        values.set(Field::InitiateTag, own.tag.to_be_bytes());
        values.set(Field::CumulativeTsn, peer.next_tsn.wrapping_sub(1).to_be_bytes());
        for packet in &turn.packets {
            values.set(
                Field::VerificationTag,
                if packet.is_init { 0 } else { peer.tag }.to_be_bytes(),
            );
            values.set(Field::Tsn, own.next_tsn.to_be_bytes());
            values.set(Field::StreamSequence, own.next_sequence.to_be_bytes());
            own.next_tsn = own.next_tsn.wrapping_add(packet.takes_tsn.into());
            own.next_sequence = own.next_sequence.wrapping_add(packet.ends_ue_message.into());
            packet.template.write(values, stage.next(packet));
        }
    }

    #[inline(always)]
    pub(super) fn describe_call(&self, number: u16, values: &mut Values) {
        // The high bits keep each id at the width that its template has.
        let core_id = 1 << 31 | (self.call & 0x7fff) << 16 | u32::from(number);
        values.set(Field::Node, (number + 1).to_be_bytes());
        values.set(Field::CoreId, core_id.to_be_bytes());
        values.set(Field::RanId, (0x8080_0000 | self.call & 0x7f_ffff).to_be_bytes());
        values.set(Field::Msin, self.msin);
        values.set(Field::Tmsi, Population::tmsi(self.subscriber).to_be_bytes());
        values.set(Field::Stamp, self.stamp);
    }
}
