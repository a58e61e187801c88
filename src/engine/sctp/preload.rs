//! A first look at a burst's SCTP frames, which loads the state that they will need.
//!
//! It changes nothing, so it may guess. Each step is a loop of its own, so that its misses overlap.

use super::associations::{Lead, Route};
use super::{Association, Transport};
use crate::cache::PREFETCHED;
use crate::engine::records::Records;
use crate::engine::ue::Expected;
use crate::memory::Line;
use crate::wire::ap::{Protocol, Role};
use crate::wire::ip::{self, Packet};
use crate::wire::sctp::Sctp;

/// The role and the RAN UE id of a packet's first message.
#[inline(always)]
fn first_message(sctp: &Sctp<'_>) -> Option<(Role, u32)> {
    let data = sctp.chunks().find_map(|chunk| chunk.data()).filter(|data| data.begins)?;
    let protocol = Protocol::of(data.protocol, sctp.ports)?;
    Some((protocol.message(data.payload)?.role, protocol.peek_ran_id(data.payload)?))
}

impl Transport {
    /// Looks at the first [`PREFETCHED`] frames, and gives a lead for each whole SCTP packet among them.
    #[inline(never)]
    pub fn preload<'a>(
        &self,
        frames: impl Iterator<Item = &'a [u8]>,
        records: &Records,
        leads: &mut Vec<Option<Lead>>,
    ) {
        let mut messages = [None; PREFETCHED];
        leads.clear();
        leads.extend(messages.iter_mut().zip(frames).map(|(message, frame)| {
            let packet = Packet::parse(frame)
                .filter(|packet| packet.protocol == ip::SCTP && packet.fragment.is_none())?;
            let sctp = Sctp::parse(packet.payload)?;
            let route = Route::of(&packet, &sctp, &self.seed);
            self.associations.path_line(&route).hint();
            *message = first_message(&sctp);
            Some(Lead::new(route))
        }));
        leads.iter_mut().flatten().for_each(|lead| self.associations.follow(lead));
        if leads.len() < 2 {
            return;
        }
        let slab = &self.associations.slab;
        for half in leads.iter().flatten().filter_map(|lead| lead.on_path) {
            slab.lines(half.place).take(Association::HOT_LINES).for_each(Line::load);
        }
        let expected = leads.iter().zip(&messages).filter_map(|(lead, &message)| {
            let ((role, ran_id), place) = (message?, lead.as_ref()?.on_path?.place);
            Some(Expected::new(role, place, slab.get(place)?, ran_id))
        });
        self.ues.preload(expected, records);
    }
}
