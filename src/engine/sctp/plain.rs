//! The short way through the usual packet: SACKs, and whole messages in turn, of a settled association.
//! At any other chunk, the general way takes over.

use super::association::{Association, Half};
use super::radio_nodes::RadioNodes;
use crate::types::Stamp;
use crate::wire::ap::{Message, NGAP, Protocol, Role, S1AP};
use crate::wire::sctp::chunk;

const DATA_HEADER: usize = 16;
const HEARTBEAT: u8 = 4;
const HEARTBEAT_ACK: u8 = 5;

/// Why the short way has stopped.
pub enum Stop<'a> {
    End,
    /// At a message of interest, which has been counted as seen. Its chunk began `left` octets from the end.
    Message {
        protocol: &'static Protocol,
        message: &'static Message,
        octets: &'a [u8],
        tsn: u32,
        left: usize,
    },
    /// At a chunk that it has not read.
    Other,
}

/// Reads chunks off the front. With `only_control`, it reads no DATA.
#[inline(always)]
pub fn read<'a>(
    chunks: &mut &'a [u8],
    association: &mut Association,
    half: Half,
    only_control: bool,
    radio_nodes: &RadioNodes,
    now: Stamp,
) -> Stop<'a> {
    association.last_seen = now;
    while let Some(header) = chunks.first_chunk::<DATA_HEADER>() {
        let word = |at: usize| u32::from_be_bytes(header.as_chunks().0[at]);
        let len = usize::from(u16::from_be_bytes([header[2], header[3]]));
        let Some((whole, rest)) =
            chunks.split_at_checked((len + 3) & !3).filter(|_| len >= DATA_HEADER)
        else {
            break;
        };
        if header[0] == chunk::SACK {
            association.note_sack(half, word(1), word(2), radio_nodes);
        } else if header[0] == chunk::DATA && header[1] & 3 == 3 && !only_control {
            let protocol = match word(3) {
                18 => &S1AP,
                60 => &NGAP,
                _ => break,
            };
            if !association.windows[half.own()].see_in_turn(word(1)) {
                break;
            }
            let octets = &whole[DATA_HEADER..len];
            if let Some(message) = protocol.message(octets)
                && (message.role != Role::ContextSetupResponse || !association.growth.is_idle())
            {
                let left = std::mem::replace(chunks, rest).len();
                return Stop::Message { protocol, message, octets, tsn: word(1), left };
            }
        } else if !matches!(header[0], HEARTBEAT | HEARTBEAT_ACK) {
            break;
        }
        *chunks = rest;
    }
    if chunks.is_empty() { Stop::End } else { Stop::Other }
}
