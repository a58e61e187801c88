//! Hands each whole message of an association to the layer above.

use super::association::{Association, Half, Peers};
use super::associations::Associations;
use super::chunked::{Chunked, Origin};
use super::delivery::{Application, Growing, Incoming};
use super::messages::{Label, MAX_MESSAGE, Messages};
use crate::cache::{Peer, Seed};
use crate::engine::event::Outcome;
use crate::engine::store::Records;
use crate::types::Reason;
use crate::wire::ap::{Pdu, Protocol, Role};
use crate::wire::aper::Scratch;
use crate::wire::sctp::Data;

pub(super) struct MessageReader {
    pub messages: Messages,
    pub growing: Growing,
    /// Three nested levels of a message may each be joined here.
    pub scratch: Box<[u8]>,
}

impl MessageReader {
    pub fn new(budget: usize, growing: Growing, seed: Seed) -> Self {
        let scratch = vec![0; 4 * MAX_MESSAGE].into();
        Self { messages: Messages::new(budget, seed), growing, scratch }
    }

    /// Reads the message of a DATA chunk that is not whole, if this one completes it.
    #[inline(always)]
    #[expect(clippy::too_many_arguments)]
    pub fn read_piece(
        &mut self,
        associations: &mut Associations,
        half: Half,
        protocol: &'static Protocol,
        data: Data<'_>,
        origin: Origin,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        let Some(association) = associations.slab.get_mut(half.place()) else { return };
        let Some(joined) =
            self.messages.add(data, half, association.serial, protocol.system, records.now)
        else {
            if self.messages.has_lost() {
                self.note_lost_messages(associations, records);
            }
            return;
        };
        if let Some(message) = protocol.message(&joined) {
            let found = &Chunked { half, protocol, message, data, frame: &[] };
            self.read(association, found, &joined, origin, application, records);
        }
        self.messages.recycle(joined);
    }

    #[inline(never)]
    pub fn read(
        &mut self,
        association: &mut Association,
        found: &Chunked<'_>,
        octets: &[u8],
        origin: Origin,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        let (mut scratch, mut pdu) =
            (Scratch(&mut self.scratch), Pdu::unread(found.protocol, octets));
        let is_read = pdu.read(&mut scratch);
        if let Some(peers) = admit(association, found, is_read, origin, records) {
            let (pdu, number, growing) = (&pdu, origin.number, &mut self.growing);
            let incoming = Incoming {
                pdu,
                association,
                found,
                number,
                scratch,
                peers,
                growing,
                is_repeat: false,
            };
            application.deliver(incoming, records);
        }
    }

    /// A message that was never joined is one that its association has missed.
    #[inline(never)]
    pub fn note_lost_messages(&mut self, associations: &mut Associations, records: &mut Records) {
        for Label { place, system } in self.messages.drain_lost() {
            let counters = &mut records.outboxes.reporter.counters;
            counters.count(system, Outcome::Skipped, Some(Reason::Incomplete), 1);
            if let Some(association) = associations.slab.get_mut(place) {
                association.misses = association.misses.wrapping_add(1);
            }
        }
    }
}

/// The two ends, if the message is to be delivered. `is_read`: its PDU's own length holds.
#[inline(always)]
pub(super) fn admit(
    association: &mut Association,
    found: &Chunked<'_>,
    is_read: bool,
    origin: Origin,
    records: &mut Records,
) -> Option<Peers> {
    if !is_read || association.peers.is_none() || origin.side.bars(found.message.uplink) {
        admit_with_care(association, found, is_read, origin, records)?;
    }
    association.peers
}

#[cold]
fn admit_with_care(
    association: &mut Association,
    &Chunked { half, protocol, message, .. }: &Chunked<'_>,
    is_read: bool,
    origin: Origin,
    records: &mut Records,
) -> Option<()> {
    if origin.side.bars(message.uplink) {
        origin.skip(protocol, message.name, Reason::WrongSide, records);
        return None;
    }
    if !is_read {
        // What it said of some phone is unknown. An indication holds no NAS, and replaces nothing if cut.
        if !message.role.only_answers() {
            association.misses =
                association.misses.wrapping_add(u32::from(message.role != Role::Indication));
            origin.skip(protocol, message.name, Reason::Malformed, records);
        }
        return None;
    }
    // Until a message has a direction, no UE connection can be on it.
    let uplink = half.own() ^ usize::from(!message.uplink?);
    let core = records.scopes.core(association.addresses[uplink ^ 1], association.vlans);
    let ran = Peer::of(records.outboxes.seed.hash_wide(association.addresses[uplink].0).0);
    association.peers = Some(Peers { protocol, core, ran, uplink: uplink as u8 });
    Some(())
}
