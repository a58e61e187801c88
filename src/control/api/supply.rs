//! Whether a record's radio capability would be supplied now, and if not, why.

use super::dispatch::Server;
use crate::cache::{Flags, Found, Record};
use crate::config::{Mode, Policy};
use crate::engine::{Carrier, Evidence, Occasion, decide};
use crate::types::{Access, RADIO, Reason, System};
use serde_json::{Value, json};

const NO_IDENTITY: &str = "No temporary identity is known for the subscriber: none was handed out readably, or bound through the API.";
const IF_IMEISV: &str = "The temporary identity may have changed unseen. The request must continue the NAS sequence, and two of the identity, the tunnel and the Masked IMEISV must match.";
const IF_TUNNEL: &str = "The temporary identity may have changed unseen. The request must continue the NAS sequence, and the identity and the tunnel must match.";
const BY_THE_CORE: &str = "The core supplies this capability itself. If it omits it, the radio node is left to report it once.";

pub fn judge(server: &Server, record: &Record) -> Value {
    let (policy, system) = (server.handle.policy(), record.key.system());
    let withheld = server.handle.trust().withheld(system, record.profile.flags(), record.stamp);
    let is_tap = server.config.mode == Mode::Tap;
    let found = Found::of_record(record);
    let by_identity = Evidence { temporary: found.temporary, ..Evidence::default() };
    let decision = if system == System::Gprs {
        on_gb(record, withheld, is_tap, &policy)
    } else {
        // The next context setup of the record's own phone, with nothing missed before it.
        let at_best = Evidence {
            device: found.device,
            gateway_address: found.profile.facts().gateway.unwrap_or_default(),
            tunnels: found.tracking.tunnels,
            is_followed: found.tracking.count.is_known(),
            ..by_identity
        };
        let access = if record.profile.flags().contains(Flags::NB_IOT) {
            Access::NbIot
        } else {
            found.access()
        };
        let carrier =
            if policy.enrich.context_setup { Carrier::ContextSetup } else { Carrier::Check };
        let occasion = Occasion {
            carrier,
            is_tap,
            access,
            held_access: found.access(),
            withheld,
            now: server.handle.clock().now(),
            ..Occasion::default()
        };
        let decide = |evidence| decide(Ok(&found), &evidence, &occasion, &policy.enrich).map(drop);
        let named = if found.temporary.is_none() && found.tracking.tunnels.is_empty() {
            Err(Reason::NoIdentity)
        } else {
            Ok(())
        };
        let done = if policy.enrich.dry_run { Err(Reason::DryRun) } else { Ok(()) };
        decide(Evidence { is_own: true, ..at_best })
            .and(named)
            .and(done)
            .and_then(|()| decide(at_best))
    };
    let (verdict, reason, explanation) = match decision {
        Err(Reason::NoCapability) if withheld == Some(Reason::Detach) => {
            ("no", withheld, Reason::Detach.help())
        }
        Err(reason @ Reason::NoIdentity) => ("no", Some(reason), NO_IDENTITY),
        Err(reason @ Reason::CoreOmitted) => ("no", Some(reason), BY_THE_CORE),
        Err(reason) => ("no", Some(reason), reason.help()),
        Ok(()) if system == System::Gprs || by_identity.recognises(&found).is_ok() => {
            ("yes", None, "The capability is supplied.")
        }
        Ok(()) if found.device != 0 => ("if_imeisv_matches", Some(Reason::LinkNotShown), IF_IMEISV),
        Ok(()) => ("if_tunnel_matches", Some(Reason::LinkNotShown), IF_TUNNEL),
    };
    json!({"verdict": verdict, "reason": reason, "explanation": explanation})
}

fn on_gb(
    record: &Record,
    withheld: Option<Reason>,
    is_tap: bool,
    policy: &Policy,
) -> Result<(), Reason> {
    let obstacles = [
        record.profile.parts()[RADIO].is_none().then_some(Reason::NoCapability),
        withheld,
        record.temporary().is_none().then_some(Reason::NoIdentity),
        record.imsi().is_none().then_some(Reason::NoImsi),
        (!policy.gb.answer || is_tap).then_some(Reason::Disabled),
    ];
    obstacles.into_iter().flatten().next().map_or(Ok(()), Err)
}
