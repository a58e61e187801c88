//! Whether a record's radio capability would be supplied now, and if not, why.

use super::dispatch::Server;
use crate::cache::{Flags, Record};
use crate::config::Mode;
use crate::types::{NB_IOT_RADIO, RADIO, Reason, System};
use serde_json::{Value, json};

pub fn judge(server: &Server, record: &Record) -> Value {
    let (verdict, reason, explanation) = match obstacle(server, record) {
        None => ("yes", None, "The capability is supplied."),
        Some(Reason::LinkNotShown) if record.device != 0 && record.key.system() != System::Gprs => {
            (
                "if_imeisv_matches",
                Some(Reason::LinkNotShown),
                "The temporary identity may have changed unseen, so the core's message must carry the same Masked IMEISV.",
            )
        }
        Some(Reason::NoIdentity) => (
            "no",
            Some(Reason::NoIdentity),
            "No temporary identity is known for the subscriber: none was handed out readably, or bound through the API.",
        ),
        Some(reason) => ("no", Some(reason), reason.help()),
    };
    json!({"verdict": verdict, "reason": reason, "explanation": explanation})
}

fn obstacle(server: &Server, record: &Record) -> Option<Reason> {
    let (system, flags, policy) =
        (record.key.system(), record.profile.flags(), server.handle.policy());
    let gb = system == System::Gprs;
    let part = if flags.contains(Flags::NB_IOT) { NB_IOT_RADIO } else { RADIO };
    let enabled =
        if gb { policy.gb.answer } else { policy.enrich.context_setup || policy.enrich.check };
    let obstacles = [
        flags.contains(Flags::DETACHED).then_some(Reason::Detach),
        record.profile.parts()[part].is_none().then_some(Reason::NoCapability),
        server.handle.trust().withheld(system, flags, record.stamp),
        record.temporary().is_none().then_some(Reason::NoIdentity),
        (gb && record.imsi().is_none()).then_some(Reason::NoImsi),
        (!enabled || server.config.mode == Mode::Tap).then_some(Reason::Disabled),
        (!gb && policy.enrich.dry_run).then_some(Reason::DryRun),
        (!gb && !flags.intersects(Flags::SHOWN | Flags::BOUND)).then_some(Reason::LinkNotShown),
    ];
    obstacles.into_iter().flatten().next()
}
