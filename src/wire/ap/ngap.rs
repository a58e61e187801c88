//! NGAP's procedure codes and IE ids (TS 38.413 9.4.7).

use super::protocol::{
    Field, Message, Place, Places, Protocol, Role, down, either, index_fields, index_messages, up,
};
use crate::types::System;

const MESSAGES: &[Message] = &[
    down(0, 0, Role::CoreConfiguration, "AMF CONFIGURATION UPDATE"),
    down(0, 4, Role::DownlinkNas, "DOWNLINK NAS TRANSPORT"),
    either(9, Role::ErrorIndication, "ERROR INDICATION"),
    up(0, 12, Role::HandoverRequired, "HANDOVER REQUIRED"),
    down(0, 13, Role::HandoverRequest, "HANDOVER REQUEST"),
    up(1, 13, Role::HandoverAcknowledge, "HANDOVER REQUEST ACKNOWLEDGE"),
    up(2, 13, Role::Abandon, "HANDOVER FAILURE"),
    down(0, 14, Role::ContextSetup, "INITIAL CONTEXT SETUP REQUEST"),
    up(1, 14, Role::ContextSetupResponse, "INITIAL CONTEXT SETUP RESPONSE"),
    up(2, 14, Role::ContextSetupFailure, "INITIAL CONTEXT SETUP FAILURE"),
    up(0, 15, Role::InitialUe, "INITIAL UE MESSAGE"),
    either(20, Role::Reset, "NG RESET"),
    up(0, 21, Role::Setup, "NG SETUP REQUEST"),
    down(1, 21, Role::CoreConfiguration, "NG SETUP RESPONSE"),
    down(0, 24, Role::Paging, "PAGING"),
    up(0, 25, Role::PathSwitch, "PATH SWITCH REQUEST"),
    down(1, 25, Role::Downlink, "PATH SWITCH REQUEST ACKNOWLEDGE"),
    down(2, 25, Role::Abandon, "PATH SWITCH REQUEST FAILURE"),
    down(0, 26, Role::Downlink, "PDU SESSION RESOURCE MODIFY REQUEST"),
    down(0, 28, Role::Downlink, "PDU SESSION RESOURCE RELEASE COMMAND"),
    down(0, 29, Role::Downlink, "PDU SESSION RESOURCE SETUP REQUEST"),
    up(0, 35, Role::ConfigurationUpdate, "RAN CONFIGURATION UPDATE"),
    down(0, 36, Role::Abandon, "REROUTE NAS REQUEST"),
    down(0, 40, Role::Downlink, "UE CONTEXT MODIFICATION REQUEST"),
    up(1, 41, Role::ReleaseComplete, "UE CONTEXT RELEASE COMPLETE"),
    down(0, 43, Role::Check, "UE RADIO CAPABILITY CHECK REQUEST"),
    up(1, 43, Role::CheckResponse, "UE RADIO CAPABILITY CHECK RESPONSE"),
    up(0, 44, Role::Indication, "UE RADIO CAPABILITY INFO INDICATION"),
    up(0, 46, Role::UplinkNas, "UPLINK NAS TRANSPORT"),
    down(0, 56, Role::InformationTransfer, "UE INFORMATION TRANSFER"),
    down(1, 60, Role::IdMapping, "UE RADIO CAPABILITY ID MAPPING RESPONSE"),
    down(0, 65, Role::ConnectionEstablishment, "CONNECTION ESTABLISHMENT INDICATION"),
];

pub static NGAP: Protocol = Protocol {
    system: System::FiveGs,
    ppid: 60,
    port: 38_412,
    messages: index_messages(MESSAGES),
    fields: index_fields(&[
        (10, Field::CoreId),
        (15, Field::Cause),
        (18, Field::InactiveAssistance),
        (19, Field::CriticalityDiagnostics),
        (26, Field::STmsi),
        (28, Field::CoreNode),
        (30, Field::Voice),
        (34, Field::MaskedImeisv),
        (38, Field::Nas),
        (40, Field::NewCoreId),
        (48, Field::OldAmf),
        (64, Field::ModifiedBearers),
        (71, Field::ContextBearers),
        (73, Field::HandoverBearers),
        (74, Field::AddedBearers),
        (77, Field::SwitchedBearers),
        (85, Field::RanId),
        (88, Field::ResetType),
        (96, Field::ServedCoreNodes),
        (100, Field::SourceCoreId),
        (101, Field::Container),
        (102, Field::SupportedTas),
        (103, Field::PagingAreas),
        (115, Field::PagingIdentity),
        (117, Field::Radio),
        (118, Field::Paging),
        (119, Field::Security),
        (121, Field::Location),
        (202, Field::NbIot),
        (203, Field::NbIot),
        (204, Field::NbIot),
        (228, Field::CapabilityInfoRequest),
        (264, Field::CapabilityId),
        (265, Field::OtherFormat),
        (328, Field::QmcActivation),
        (329, Field::QmcDeactivation),
        (330, Field::Qmc),
    ]),
    places: Places {
        context_setup: Place::new(117, &[10, 85, 48, 110, 18, 28, 71, 0, 119, 94, 108, 36]),
        check: Place::new(117, &[10, 85]),
        downlink_nas: Place::new(
            117,
            &[10, 85, 48, 83, 38, 36, 31, 110, 0, 177, 205, 206, 209, 222],
        ),
        information_transfer: Place::new(117, &[26, 210]),
        paging: Place::new(118, &[115, 50, 103, 52]),
    },
};

pub static PAGING_IN_CONTEXT_SETUP: Place =
    Place::new(118, &[10, 85, 48, 110, 18, 28, 71, 0, 119, 94, 108, 36, 117, 31, 34, 38, 24, 91]);

/// It is only ever replaced.
pub static INACTIVE_ASSISTANCE: Place = Place::new(18, &[]);
