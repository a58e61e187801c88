//! What S1AP and NGAP have in common, and the shape of the table that holds what differs.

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
    /// The E-RABs or PDU sessions of a context setup. An E-RAB may hold its NAS PDU.
    ContextBearers,
    /// Those that are added later, taken along in a handover, moved by a path switch, or modified.
    AddedBearers,
    HandoverBearers,
    SwitchedBearers,
    ModifiedBearers,
    STmsi,
    PagingIdentity,
    PagingIndex,
    PagingAreas,
    /// GUAMI, or GUMMEI.
    CoreNode,
    ServedCoreNodes,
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
    CapabilityInfoRequest,
    /// Core Network Assistance Information for RRC INACTIVE.
    InactiveAssistance,
    Voice,
    QmcActivation,
    QmcDeactivation,
    Container,
    ResetType,
    SupportedTas,
    Cause,
    CriticalityDiagnostics,
    /// Any IE that only NB-IoT uses.
    NbIot,
}

/// A bit for each [`Field`].
#[derive(Clone, Copy)]
pub(super) struct Fields(pub u64);

impl Fields {
    #[inline(always)]
    pub fn of<const N: usize>(fields: [Field; N]) -> Self {
        const { assert!((Field::NbIot as u32) < u64::BITS) };
        Self(fields.into_iter().fold(0, |bits, field| bits | 1 << field as u32))
    }
}

/// Above every IE id in the tables.
const IDS: usize = 512;

/// What a message means to the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    InitialUe,
    UplinkNas,
    Indication,
    CheckResponse,
    ContextSetupResponse,
    ContextSetupFailure,
    /// From either end.
    ErrorIndication,
    ReleaseComplete,
    HandoverRequired,
    HandoverAcknowledge,
    PathSwitch,
    /// A radio node lists its tracking areas.
    Setup,
    ConfigurationUpdate,
    /// A core node lists its GUMMEIs or GUAMIs.
    CoreConfiguration,
    /// From either end.
    Reset,
    ContextSetup,
    Check,
    ConnectionEstablishment,
    DownlinkNas,
    InformationTransfer,
    IdMapping,
    Paging,
    HandoverRequest,
    /// Ends the connection at the core: a reroute, or the refusal of a handover.
    Abandon,
    /// Any other core message that may carry NAS, a tunnel or a new id.
    Downlink,
}

impl Role {
    pub const COUNT: usize = Self::Downlink as usize + 1;

    /// Whether it matters only as the answer to a message that has grown.
    #[inline]
    pub fn only_answers(self) -> bool {
        matches!(
            self,
            Self::ContextSetupResponse | Self::ContextSetupFailure | Self::ErrorIndication
        )
    }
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

pub(super) const fn up(outcome: u8, procedure: u8, role: Role, name: &'static str) -> Message {
    Message { outcome, procedure, role, name, uplink: Some(true) }
}

pub(super) const fn down(outcome: u8, procedure: u8, role: Role, name: &'static str) -> Message {
    Message { outcome, procedure, role, name, uplink: Some(false) }
}

pub(super) const fn either(procedure: u8, role: Role, name: &'static str) -> Message {
    Message { outcome: 0, procedure, role, name, uplink: None }
}

/// An IE that enrichment writes, and those that come before it in its message's object set.
pub struct Place {
    pub(super) id: u16,
    after: [bool; IDS],
}

impl Place {
    pub(super) const fn new(id: u16, mut after: &[usize]) -> Self {
        let mut place = Self { id, after: [false; _] };
        while let [earlier, rest @ ..] = after {
            (place.after[*earlier], after) = (true, rest);
        }
        place
    }

    #[inline(always)]
    pub(super) fn comes_after(&self, id: usize) -> bool {
        self.after.get(id) == Some(&true)
    }
}

/// Where each message that can carry a capability has it.
pub(super) struct Places {
    pub context_setup: Place,
    /// Also that of CONNECTION ESTABLISHMENT INDICATION.
    pub check: Place,
    pub downlink_nas: Place,
    pub information_transfer: Place,
    pub paging: Place,
}

type Messages = [[Option<&'static Message>; 256]; 8];

pub struct Protocol {
    pub system: System,
    /// SCTP's payload protocol identifier.
    pub ppid: u32,
    pub port: u16,
    /// By the PDU's choice, and its procedure code.
    pub(super) messages: Messages,
    pub(super) fields: [Option<Field>; IDS],
    pub(super) places: Places,
}

pub(super) const fn index_messages(list: &'static [Message]) -> Messages {
    let (mut table, mut index): (Messages, _) = ([[None; _]; _], 0);
    while index < list.len() {
        table[list[index].outcome as usize][list[index].procedure as usize] = Some(&list[index]);
        index += 1;
    }
    table
}

pub(super) const fn index_fields(list: &[(usize, Field)]) -> [Option<Field>; IDS] {
    let (mut table, mut index) = ([None; IDS], 0);
    while index < list.len() {
        table[list[index].0] = Some(list[index].1);
        index += 1;
    }
    table
}

impl Protocol {
    #[inline(always)]
    pub fn is_ngap(&self) -> bool {
        self.system == System::FiveGs
    }

    /// The kind of a PDU, from its first two octets, if it is of interest.
    #[inline(always)]
    pub fn message(&self, pdu: &[u8]) -> Option<&'static Message> {
        let &[choice, procedure] = pdu.first_chunk()?;
        self.messages[usize::from(choice >> 5)][usize::from(procedure)]
    }

    /// Whether a PDU is of interest, and only the core sends it.
    #[inline(always)]
    pub fn is_downlink(&self, pdu: &[u8]) -> bool {
        self.message(pdu).is_some_and(|message| message.uplink == Some(false))
    }

    /// Where a message has its radio capability, or PAGING its paging capability.
    #[inline(always)]
    pub fn place(&self, role: Role) -> &Place {
        match role {
            Role::ContextSetup => &self.places.context_setup,
            Role::DownlinkNas => &self.places.downlink_nas,
            Role::InformationTransfer => &self.places.information_transfer,
            Role::Paging => &self.places.paging,
            _ => &self.places.check,
        }
    }
}
