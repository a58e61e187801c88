//! S1AP (TS 36.413) and NGAP (TS 38.413). They share their shape; two tables hold what differs.

mod insert;
mod ngap;
mod s1ap;
pub mod values;

pub use insert::Addition;
pub use ngap::NGAP;
pub use s1ap::S1AP;

use super::Octets;
use super::aper::{self, Scratch};
use crate::types::System;

/// An IE that is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    CoreId,
    RanId,
    NewCoreId,
    SourceCoreId,
    OldAmf,
    Nas,
    /// E-RAB To Be Setup List, which holds the NAS PDU of an S1 context setup.
    Bearers,
    STmsi,
    PagingIdentity,
    /// GUAMI, or GUMMEI.
    CoreNode,
    MaskedImeisv,
    Security,
    /// TAI, or User Location Information.
    Location,
    Radio,
    Paging,
    PagingNr,
    OtherFormat,
    Qmc,
    CapabilityId,
    Voice,
    QmcActivation,
    QmcDeactivation,
    Container,
    ResetType,
    SupportedTas,
    /// Any IE that only NB-IoT uses.
    NbIot,
}

const FIELDS: usize = Field::NbIot as usize + 1;
/// Above every IE id in the tables.
const IDS: usize = 512;

/// What a message means to the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    InitialUe,
    UplinkNas,
    Indication,
    CheckResponse,
    ReleaseComplete,
    HandoverRequired,
    HandoverAcknowledge,
    PathSwitch,
    /// A radio node lists its tracking areas.
    Setup,
    ConfigurationUpdate,
    /// From either end.
    Reset,
    ContextSetup,
    Check,
    ConnectionEstablishment,
    InformationTransfer,
    IdMapping,
    Paging,
    HandoverRequest,
    /// Ends the connection at the core: a reroute, or the refusal of a handover.
    Abandon,
    /// Any other core message that may carry NAS, a capability or a new id.
    Downlink,
}

/// A kind of message.
#[derive(Debug, PartialEq, Eq)]
pub struct Message {
    /// 0 for an initiating message, 1 for a successful outcome, 2 for an unsuccessful one.
    outcome: u8,
    procedure: u8,
    pub role: Role,
    pub name: &'static str,
    /// None if either end may send it.
    pub uplink: Option<bool>,
}

const fn up(outcome: u8, procedure: u8, role: Role, name: &'static str) -> Message {
    Message { outcome, procedure, role, name, uplink: Some(true) }
}

const fn down(outcome: u8, procedure: u8, role: Role, name: &'static str) -> Message {
    Message { outcome, procedure, role, name, uplink: Some(false) }
}

const fn either(procedure: u8, role: Role, name: &'static str) -> Message {
    Message { outcome: 0, procedure, role, name, uplink: None }
}

/// An IE that enrichment adds, and those that come before it in its message's object set.
struct Place {
    id: u16,
    after: [bool; IDS],
}

impl Place {
    const fn new(id: u16, mut after: &[usize]) -> Self {
        let mut place = Self { id, after: [false; _] };
        while let [earlier, rest @ ..] = after {
            (place.after[*earlier], after) = (true, rest);
        }
        place
    }
}

pub struct Protocol {
    pub system: System,
    /// SCTP's payload protocol identifier.
    pub ppid: u32,
    pub port: u16,
    messages: [[Option<&'static Message>; 128]; 3],
    fields: [Option<Field>; IDS],
    context_setup: Place,
    check: Place,
    paging: Place,
}

const fn index_messages(list: &'static [Message]) -> [[Option<&'static Message>; 128]; 3] {
    let (mut table, mut index) = ([[None; 128]; 3], 0);
    while index < list.len() {
        table[list[index].outcome as usize][list[index].procedure as usize] = Some(&list[index]);
        index += 1;
    }
    table
}

const fn index_fields(list: &[(usize, Field)]) -> [Option<Field>; IDS] {
    let (mut table, mut index) = ([None; IDS], 0);
    while index < list.len() {
        table[list[index].0] = Some(list[index].1);
        index += 1;
    }
    table
}

impl Protocol {
    /// The protocol of a DATA chunk. Some stacks send the identifier as 0 or in their own byte order.
    #[inline]
    pub fn of(ppid: u32, ports: [u16; 2]) -> Option<&'static Self> {
        let names = |protocol: &&Self| protocol.ppid == ppid || protocol.ppid == ppid.swap_bytes();
        let named = [&S1AP, &NGAP].into_iter().find(names);
        named.or_else(|| {
            [&S1AP, &NGAP].into_iter().find(|protocol| ppid == 0 && ports.contains(&protocol.port))
        })
    }

    #[inline]
    pub fn is_ngap(&self) -> bool {
        self.system == System::FiveGs
    }

    /// The kind of a PDU, from its first two octets, if it is of interest.
    #[inline]
    pub fn message(&self, pdu: &[u8]) -> Option<&'static Message> {
        let &[choice, procedure] = pdu.first_chunk()?;
        *self.messages.get(usize::from(choice >> 5))?.get(usize::from(procedure))?
    }

    /// The RAN UE id, where it is the PDU's first or second IE. The PDU may be cut off after it.
    #[inline(always)]
    pub fn peek_ran_id(&self, pdu: &[u8]) -> Option<u32> {
        let mut rest = Octets(pdu.get(if *pdu.get(3)? < 0x80 { 7 } else { 8 }..)?);
        for _ in 0..2 {
            let [high, low, _criticality] = rest.array()?;
            let value = rest.lv()?;
            if self.fields.get(usize::from(u16::from_be_bytes([high, low])))
                == Some(&Some(Field::RanId))
            {
                return values::ue_id(value, false).map(|id| id as u32);
            }
        }
        None
    }
}

/// A PDU with the values of the IEs that are read.
pub struct Pdu<'a> {
    /// The choice, the procedure code and the criticality.
    head: [u8; 3],
    body: &'a [u8],
    /// Stray octets after the PDU.
    trailer: &'a [u8],
    values: [Option<&'a [u8]>; FIELDS],
    /// Whether every IE could be read, and none twice. If not, the earlier ones still are.
    pub is_whole: bool,
}

impl<'a> Pdu<'a> {
    pub const EMPTY: Self =
        Self { head: [0; 3], body: &[], trailer: &[], values: [None; FIELDS], is_whole: false };

    /// None if not even the PDU's own length holds.
    #[inline]
    pub fn parse(protocol: &Protocol, octets: &'a [u8], scratch: &mut Scratch<'a>) -> Option<Self> {
        let mut pdu = Self::EMPTY;
        pdu.read(protocol, octets, scratch)?;
        Some(pdu)
    }

    /// As [`Self::parse`], into an empty PDU, which is too large to move for each message.
    #[inline(always)]
    pub fn read(
        &mut self,
        protocol: &Protocol,
        octets: &'a [u8],
        scratch: &mut Scratch<'a>,
    ) -> Option<&Self> {
        let mut rest = Octets(octets);
        (self.head, self.body) = (rest.array()?, aper::take(&mut rest, scratch)?);
        self.trailer = rest.0;
        self.is_whole = self.read_ies(protocol, scratch).is_some();
        Some(self)
    }

    #[inline(always)]
    fn read_ies(&mut self, protocol: &Protocol, scratch: &mut Scratch<'a>) -> Option<()> {
        let mut rest = Octets(self.body.get(1..)?);
        for _ in 0..rest.u16()? {
            let [high, low, _criticality] = rest.array()?;
            let value = aper::take(&mut rest, scratch)?;
            if let Some(&Some(field)) =
                protocol.fields.get(usize::from(u16::from_be_bytes([high, low])))
            {
                let place = &mut self.values[field as usize];
                if place.is_some() && field != Field::NbIot {
                    return None;
                }
                *place = Some(value);
            }
        }
        Some(())
    }

    /// An IE's value, still in aligned PER.
    #[inline(always)]
    pub fn get(&self, field: Field) -> Option<&'a [u8]> {
        self.values[field as usize]
    }

    #[inline(always)]
    pub fn has(&self, field: Field) -> bool {
        self.get(field).is_some()
    }

    /// The octets of an IE that is an OCTET STRING; none if it is absent or cut off.
    #[inline]
    pub fn string(&self, field: Field, scratch: &mut Scratch<'a>) -> Option<&'a [u8]> {
        aper::take(&mut Octets(self.get(field)?), scratch)
    }
}
