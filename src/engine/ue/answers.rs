//! Tells SCTP what a radio node's message says of one that has grown.

use super::unfollowed;
use crate::engine::sctp::{Answer, Delivery, Harm, ReplyKey};
use crate::engine::store::Records;
use crate::wire::ap::{Field, Role, values};

#[inline(always)]
pub fn note_answer(role: Role, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
    let pdu = delivery.pdu;
    let answer = match role {
        Role::ContextSetupResponse | Role::CheckResponse => Answer::Success,
        Role::ReleaseComplete => Answer::Release,
        Role::ContextSetupFailure | Role::ErrorIndication => match pdu
            .get(Field::Cause)
            .map(|value| values::cause(pdu.protocol, value))
        {
            _ if pdu.has(Field::CriticalityDiagnostics) => {
                Answer::Failure { harm: Harm::Refused, is_vague: false }
            }
            Some(values::Cause::Other) => Answer::Failure { harm: Harm::Failed, is_vague: false },
            Some(values::Cause::Unspecified) if role == Role::ContextSetupFailure => {
                Answer::Failure { harm: Harm::Failed, is_vague: true }
            }
            _ => Answer::Failure { harm: Harm::Refused, is_vague: false },
        },
        Role::InitialUe | Role::UplinkNas | Role::Indication => Answer::Reply,
        _ => return,
    };
    let key = if role == Role::InitialUe {
        unfollowed::s_tmsi_of(pdu).map(|guti| ReplyKey::Paged(guti.s_tmsi as u32))
    } else {
        pdu.ran_id().map(ReplyKey::Connection)
    };
    if key.is_some() || role == Role::ErrorIndication {
        delivery.answers(key, answer, records);
    }
}
