//! The procedures, each as the messages that cross the link (TS 23.401 5.3 and 5.5; TS 23.502 4.2 and 4.9).

use crate::load::Side::{self, Core, Ran};
use crate::load::System::{self, Eps, FiveGs};
use Message::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Procedure {
    /// The SCTP handshake, and S1 or NG Setup.
    NodeSetup,
    /// In 5GS, an initial registration and a PDU session.
    Attach,
    ServiceRequest {
        paged: bool,
    },
    /// A TAU or a mobility registration, which ends in idle with no context setup.
    AreaUpdate {
        new_guti: bool,
        new_capability: bool,
        /// The phone comes from another core node.
        arrival: bool,
    },
    PathSwitch {
        new_gateway: bool,
    },
    Release,
    Heartbeat(Side),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Message {
    Init,
    InitAck,
    CookieEcho,
    CookieAck,
    Heartbeat(Side),
    HeartbeatAck(Side),
    SetupRequest,
    SetupResponse,
    /// To each node of the tracking area.
    Paging,
    /// With the procedure's first NAS message.
    InitialUe,
    AuthenticationRequest,
    AuthenticationResponse,
    SecurityModeCommand,
    SecurityModeComplete,
    /// Ciphered NAS that gives a new GUTI, or is an accept without one.
    DownlinkNas,
    /// Ciphered NAS of this length.
    UplinkNas(u8),
    ContextSetup,
    /// Only if the context setup arrived without the capability.
    Indication,
    ContextSetupResponse,
    SessionSetup,
    SessionSetupResponse,
    PathSwitchRequest,
    PathSwitchAcknowledge,
    ReleaseRequest,
    ReleaseCommand,
    ReleaseComplete,
}

impl Message {
    #[inline(always)]
    pub fn sender(self) -> Side {
        match self {
            Heartbeat(side) | HeartbeatAck(side) => side,
            InitAck | CookieAck | SetupResponse | Paging | AuthenticationRequest => Core,
            SecurityModeCommand | DownlinkNas | ContextSetup | SessionSetup => Core,
            PathSwitchAcknowledge | ReleaseCommand => Core,
            _ => Ran,
        }
    }
}

const EPS_ATTACH: &[Message] = &[
    InitialUe,
    AuthenticationRequest,
    AuthenticationResponse,
    SecurityModeCommand,
    SecurityModeComplete,
    ContextSetup,
    Indication,
    ContextSetupResponse,
    // ATTACH COMPLETE
    UplinkNas(7),
];

const INITIAL_REGISTRATION: &[Message] = &[
    InitialUe,
    AuthenticationRequest,
    AuthenticationResponse,
    SecurityModeCommand,
    SecurityModeComplete,
    ContextSetup,
    Indication,
    ContextSetupResponse,
    // REGISTRATION COMPLETE, and PDU SESSION ESTABLISHMENT REQUEST
    UplinkNas(3),
    UplinkNas(46),
    SessionSetup,
    SessionSetupResponse,
];

const PAGED_SERVICE_REQUEST: &[Message] = &[
    Paging,
    InitialUe,
    ContextSetup,
    Indication,
    ContextSetupResponse,
    // TS 33.501 6.12.3: in 5GS a configuration update gives a new GUTI after each page.
    DownlinkNas,
    UplinkNas(3),
];

impl Procedure {
    /// A side sends its messages together, once all of the other's have come through.
    #[inline(always)]
    pub fn messages(self, system: System) -> &'static [Message] {
        match (self, system) {
            (Self::NodeSetup, _) => {
                &[Init, InitAck, CookieEcho, CookieAck, SetupRequest, SetupResponse]
            }
            (Self::Attach, Eps) => EPS_ATTACH,
            (Self::Attach, FiveGs) => INITIAL_REGISTRATION,
            (Self::ServiceRequest { paged: false }, _) => &PAGED_SERVICE_REQUEST[1..5],
            (Self::ServiceRequest { paged: true }, Eps) => &PAGED_SERVICE_REQUEST[..5],
            (Self::ServiceRequest { paged: true }, FiveGs) => PAGED_SERVICE_REQUEST,
            (Self::AreaUpdate { new_guti: false, .. }, _) => {
                &[InitialUe, DownlinkNas, ReleaseCommand, ReleaseComplete]
            }
            (Self::AreaUpdate { .. }, Eps) => {
                &[InitialUe, DownlinkNas, UplinkNas(2), ReleaseCommand, ReleaseComplete]
            }
            (Self::AreaUpdate { .. }, FiveGs) => {
                &[InitialUe, DownlinkNas, UplinkNas(3), ReleaseCommand, ReleaseComplete]
            }
            (Self::PathSwitch { .. }, _) => &[PathSwitchRequest, PathSwitchAcknowledge],
            (Self::Release, _) => &[ReleaseRequest, ReleaseCommand, ReleaseComplete],
            (Self::Heartbeat(Ran), _) => &[Heartbeat(Ran), HeartbeatAck(Core)],
            (Self::Heartbeat(Core), _) => &[Heartbeat(Core), HeartbeatAck(Ran)],
        }
    }

    /// Whether the core gives the phone a new temporary identity, inside ciphered NAS.
    pub fn changes_guti(self, system: System) -> bool {
        match self {
            Self::Attach => true,
            Self::ServiceRequest { paged } => paged && system == FiveGs,
            Self::AreaUpdate { new_guti, .. } => new_guti,
            _ => false,
        }
    }
}
