//! The three call flows, as turns in which one side sends and the other waits (RFC 9260 3.3).

use super::messages::Messages;
use super::template::{Cell, Cells, Field, Pattern, Template, cells, fixed};
use crate::load::Side::{self, Core, Ran};

/// The user data that fits a packet of 1,500 octets beside a SACK.
const CHUNK: usize = 1436;
const FIRST: u8 = 2;
const LAST: u8 = 1;
pub(super) const DATA_HEADER: usize = 16;
const SACK: &str = "03000010 <acknowledged> 00100000 0000 0000";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flow {
    /// The SCTP handshake, and S1 or NG Setup.
    Setup,
    /// An attach or initial registration, with a capability indication and a release.
    Register,
    /// A service request, a context setup that lacks the capability, and a release.
    Service,
}

pub(super) struct Packet {
    pub template: Template,
    /// The INIT alone has a verification tag of zero.
    pub is_init: bool,
    pub takes_tsn: bool,
    pub ends_ue_message: bool,
}

pub(super) struct Turn {
    pub from: Side,
    pub packets: Vec<Packet>,
    /// Whether the appliance should add the capability.
    pub enrichable: bool,
}

/// One system's flows.
pub(super) struct Flows {
    turns: [Vec<Turn>; 3],
    /// The DATA chunk of an enriched context setup.
    pub enriched: Pattern,
    pub scratch: Vec<u8>,
}

fn data(messages: &Messages, flags: u8, stream: u8, part: &[Cell]) -> Cells {
    let length = ((DATA_HEADER + part.len()) as u16).to_be_bytes();
    let sequence = if stream == 0 { fixed(&[0; 2]) } else { Field::StreamSequence.cells(0..2) };
    let padding = fixed(&[0; 3][..part.len().wrapping_neg() % 4]);
    let start = [fixed(&[0, flags]), fixed(&length), Field::Tsn.cells(0..4), fixed(&[0, stream])];
    [&start.concat(), &sequence, &fixed(&[0, 0, 0, messages.ppid]), part, &padding].concat()
}

impl Flows {
    pub(super) fn new(m: &Messages) -> Self {
        let packet = |from, chunks: &[Cell]| Packet {
            template: Template::new(from, m.core, m.port, chunks),
            is_init: false,
            takes_tsn: false,
            ends_ue_message: false,
        };
        let control = |from, chunk: &str| {
            let packet = Packet { is_init: chunk.starts_with("01"), ..packet(from, &cells(chunk)) };
            Turn { from, packets: vec![packet], enrichable: false }
        };
        // Each turn starts by acknowledging the last.
        let on_stream = |stream, from, pdus: &[&Cells]| {
            let (mut packets, mut sack) = (Vec::new(), cells(SACK));
            for pdu in pdus {
                for (index, part) in pdu.chunks(CHUNK).enumerate() {
                    let last = (index + 1) * CHUNK >= pdu.len();
                    let flags = (FIRST * u8::from(index == 0)) | (LAST * u8::from(last));
                    let chunks = [std::mem::take(&mut sack), data(m, flags, stream, part)].concat();
                    packets.push(Packet {
                        takes_tsn: true,
                        ends_ue_message: last && stream > 0,
                        ..packet(from, &chunks)
                    });
                }
            }
            Turn { from, packets, enrichable: false }
        };
        let turn = |from, pdus: &[&Cells]| on_stream(1, from, pdus);
        let setup = vec![
            control(Ran, "01000014 <tag> 00100000 0002 0002 <tsn>"),
            control(Core, "0200001c <tag> 00100000 0002 0002 <tsn> 00070008 c00c1e00"),
            control(Ran, "0a000008 c00c1e00"),
            control(Core, "0b000004"),
            on_stream(0, Ran, &[&m.setup_request]),
            on_stream(0, Core, &[&m.setup_response]),
        ];
        let register = vec![
            turn(Ran, &[&m.register]),
            turn(Core, &[&m.security_command]),
            turn(Ran, &[&m.security_complete]),
            turn(Core, &[&m.accept]),
            turn(Ran, &[&m.indication, &m.context_response, &m.complete]),
            turn(Core, &[&m.release_command]),
            turn(Ran, &[&m.release_complete]),
        ];
        let service = vec![
            turn(Ran, &[&m.service_request]),
            Turn { enrichable: true, ..turn(Core, &[&m.context_setup]) },
            turn(Ran, &[&m.context_response]),
            turn(Core, &[&m.release_command]),
            turn(Ran, &[&m.release_complete]),
        ];
        Self {
            turns: [setup, register, service],
            scratch: Vec::new(),
            enriched: Pattern::new(&data(m, FIRST | LAST, 1, &m.enriched)),
        }
    }

    #[inline(always)]
    pub(super) fn of(&self, flow: Flow) -> &[Turn] {
        &self.turns[flow as usize]
    }

    /// The most frames in one turn. An enriched context setup has no more than an indication's turn.
    pub(super) fn longest_turn(&self) -> usize {
        self.turns.iter().flatten().map(|turn| turn.packets.len()).max().unwrap_or(1)
    }
}
