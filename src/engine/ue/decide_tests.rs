//! The rules of `decide`, a row each. Each row changes one thing in a setup that is filled.

use super::decide::{Carrier, Evidence, Occasion, decide};
use super::statistics::Gateway;
use super::topology::CoreRelation;
use crate::cache::{Facts, Flags, Found, Guti, Parts, Profile, Record, Store, Tracking};
use crate::config::Enrich;
use crate::types::Reason::{self, *};
use crate::types::{Access, Area, Imsi, Key, NasCount, Node, SECOND, System, Tunnel, Tunnels};
use std::sync::Arc;

const DEVICE: u64 = 0x3512_3456_78ff_ff01;
const POOL: u64 = 0xf110_0001;
const DAY: u64 = 86_400 * SECOND;

/// A ciphered phone's context setup, in which everything matches its record.
struct Case {
    system: System,
    flags: Flags,
    guti: Guti,
    evidence: Evidence,
    occasion: Occasion,
    policy: Enrich,
}

type Row = (&'static str, fn(&mut Case), Result<(), Reason>);

fn tunnel(teid: u32) -> Tunnels {
    Tunnels([Tunnel::new(1, teid), None])
}

fn imsi() -> Imsi {
    "001010000000001".parse().unwrap()
}

impl Case {
    fn new() -> Self {
        let evidence = Evidence {
            temporary: Some(Key::temporary(System::Eps, 1, Node(1))),
            core_pool: Some(POOL),
            device: DEVICE,
            security: Some(0xe000),
            count: NasCount::new(8),
            tunnels: tunnel(1),
            gateway: Gateway::Keeps,
            gateway_address: 1,
            ..Evidence::default()
        };
        let (flags, guti, occasion) = (
            Flags::GUTI_MAY_HAVE_CHANGED,
            Guti::MayHaveChanged,
            Occasion { now: 10 * DAY, ..Occasion::default() },
        );
        Self { system: System::Eps, flags, guti, evidence, occasion, policy: Enrich::default() }
    }

    fn new_identity(&mut self) -> &mut Self {
        self.evidence.temporary = Some(Key::temporary(self.system, 2, Node(1)));
        self
    }

    fn no_imeisv(&mut self) -> &mut Self {
        self.evidence.device = 0;
        self
    }

    fn no_tunnel(&mut self) -> &mut Self {
        self.evidence.tunnels = Tunnels::default();
        self
    }

    fn shared_imeisv(&mut self) -> &mut Self {
        self.evidence.device_is_shared = true;
        self
    }

    fn on_n2(&mut self) -> &mut Self {
        (self.system, self.evidence.temporary) =
            (System::FiveGs, Some(Key::temporary(System::FiveGs, 1, Node(1))));
        self
    }

    /// The identity was handed out readably, and nothing else is known.
    fn readable(&mut self) -> &mut Self {
        (self.flags, self.evidence.count) = (Flags::GUTI_CONFIRMED, NasCount::UNKNOWN);
        self.no_imeisv().no_tunnel()
    }

    fn page(&mut self) -> &mut Self {
        let paging_index = (self.system == System::Eps).then(|| imsi().paging_index());
        self.evidence =
            Evidence { temporary: self.evidence.temporary, paging_index, ..Evidence::default() };
        (self.occasion.carrier, self.guti) = (Carrier::Page, Guti::Unchanged);
        self
    }

    fn decision(&self) -> Result<(), Reason> {
        let (store, mut parts) = (Store::new(1 << 20), Parts::default());
        [parts[0], parts[1]] = [&b"radio"[..], b"paging"].map(|octets| store.intern(octets).ok());
        let facts = Facts {
            flags: self.flags,
            security: Some(0xe000),
            core_pool: Some(POOL),
            area: None,
            gateway: Some(1),
        };
        let mut tracking = Tracking {
            tunnels: tunnel(1),
            count: NasCount::new(7),
            ..Tracking::reported_at(10 * DAY)
        };
        tracking.set_guti(self.guti);
        let (key, link) =
            (Key::imsi(self.system, imsi()), Some(Key::temporary(self.system, 1, Node(1))));
        let record = Record {
            key,
            link,
            device: DEVICE,
            stamp: 0,
            profile: Arc::new(Profile::new(parts, facts)),
            tracking,
        };
        let found = Found::of_record(&record);
        let held = decide(Ok(&found), &self.evidence, &self.occasion, &self.policy)?;
        assert_eq!(held.radio().map(|radio| &**radio), Some(&b"radio"[..]));
        Ok(())
    }
}

fn check(rows: &[Row]) {
    for (name, change, expected) in rows {
        let mut case = Case::new();
        change(&mut case);
        assert_eq!(case.decision(), *expected, "{name}");
    }
}

#[test]
#[rustfmt::skip]
fn under_ciphering_the_count_follows_and_two_things_match() {
    check(&[
        ("all match",                  |_| (), Ok(())),
        ("tunnel and identity",        |c| _ = c.no_imeisv(), Ok(())),
        ("tunnel and IMEISV",          |c| _ = c.new_identity(), Ok(())),
        ("identity and IMEISV",        |c| _ = c.no_tunnel(), Ok(())),
        ("the tunnel alone",           |c| _ = c.new_identity().no_imeisv(), Err(LinkNotShown)),
        ("the identity alone",         |c| _ = c.no_tunnel().no_imeisv(), Err(LinkNotShown)),
        ("the IMEISV alone",           |c| _ = c.no_tunnel().new_identity(), Err(LinkNotShown)),
        ("a message was missed",       |c| c.evidence.count = NasCount::new(9), Err(SequenceGap)),
        ("a message is repeated",      |c| c.evidence.count = NasCount::new(7), Err(SequenceGap)),
        ("another tunnel",             |c| c.evidence.tunnels = tunnel(2), Err(TunnelDiffers)),
        ("... where tunnels change",   |c| (c.evidence.tunnels, c.evidence.gateway) = (tunnel(2), Gateway::Changes), Ok(())),
        ("a tunnel met there by luck", |c| c.new_identity().evidence.gateway = Gateway::Changes, Err(LinkNotShown)),
        ("... or at another gateway",  |c| c.new_identity().evidence.gateway_address = 2, Err(LinkNotShown)),
        ("no GUTI can have been sent", |c| c.new_identity().guti = Guti::Unchanged, Err(LinkNotShown)),
    ]);
}

#[test]
#[rustfmt::skip]
fn an_imeisv_that_phones_share_counts_for_less() {
    check(&[
        ("with a kept tunnel",         |c| _ = c.on_n2().shared_imeisv().new_identity(), Ok(())),
        ("with an untried UPF's",      |c| c.on_n2().shared_imeisv().new_identity().evidence.gateway = Gateway::Untried, Err(LinkNotShown)),
        ("with an untried S-GW's",     |c| c.shared_imeisv().new_identity().evidence.gateway = Gateway::Untried, Ok(())),
        ("with a doubtful identity",   |c| _ = c.shared_imeisv().no_tunnel(), Err(LinkNotShown)),
        ("with an unchanged one",      |c| c.shared_imeisv().no_tunnel().guti = Guti::Unacknowledged, Ok(())),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_readable_allocation_or_the_cores_word_is_enough() {
    check(&[
        ("handed out readably",        |c| _ = c.readable(), Ok(())),
        ("bound through the API",      |c| c.readable().flags = Flags::BOUND | Flags::GUTI_MAY_HAVE_CHANGED, Ok(())),
        ("at a node that is unknown",  |c| c.readable().evidence.core = CoreRelation::Unknown, Err(LinkNotShown)),
        ("a whole GUTI from there",    |c| (c.readable().evidence.core, c.evidence.roams) = (CoreRelation::OtherNode, true), Ok(())),
    ]);
}

#[test]
#[rustfmt::skip]
fn whatever_differs_vetoes() {
    check(&[
        ("IMEISV",                     |c| c.readable().evidence.device = DEVICE + 1, Err(ImeisvDiffers)),
        ("security capabilities",      |c| c.evidence.security = Some(0xc000), Err(SecurityDiffers)),
        ("pool",                       |c| c.evidence.core_pool = Some(POOL + 1), Err(IdentityDiffers)),
        ("GUMMEI or GUAMI",            |c| c.evidence.core = CoreRelation::OtherNode, Err(IdentityDiffers)),
        ("named network",              |c| (c.evidence.core, c.evidence.roams) = (CoreRelation::OtherNetwork, true), Err(IdentityDiffers)),
        ("NB-IoT",                     |c| c.occasion.access = Access::NbIot, Err(NoCapability)),
        ("learned on NB-IoT",          |c| c.occasion.held_access = Access::NbIot, Err(NoCapability)),
        ("an area of unknown access",  |c| c.occasion.access = Access::Like(Area(1)), Err(AccessUnknown)),
        ("... where it was learned",   |c| [c.occasion.access, c.occasion.held_access] = [Access::Like(Area(1)); 2], Ok(())),
        ("non-3GPP access",            |c| c.occasion.access = Access::Non3gpp, Err(Non3gpp)),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_page_needs_its_identity_and_its_index() {
    check(&[
        ("both",                       |c| _ = c.page(), Ok(())),
        ("another index",              |c| c.page().evidence.paging_index = Some(999), Err(IdentityDiffers)),
        ("the GUTI may have changed",  |c| c.page().guti = Guti::MayHaveChanged, Err(LinkNotShown)),
        ("N2 has no index",            |c| _ = c.on_n2().page(), Err(LinkNotShown)),
        ("... and needs none if shown", |c| c.on_n2().page().flags = Flags::GUTI_CONFIRMED, Ok(())),
    ]);
}

#[test]
#[rustfmt::skip]
fn the_message_the_record_and_the_policy_may_each_forbid() {
    check(&[
        ("the core sends it",          |c| c.occasion.has_capability = true, Err(HasCapability)),
        ("... truncated",              |c| (c.occasion.has_capability, c.occasion.is_truncated) = (true, true), Ok(())),
        ("... or its id",              |c| c.occasion.has_capability_id = true, Err(HasCapabilityId)),
        ("the core asks for a report", |c| c.occasion.requests_report = true, Err(ReportRequested)),
        ("the procedure deletes",      |c| c.occasion.procedure_forbids = true, Err(ProcedureForbids)),
        ("the core has dropped it",    |c| c.flags |= Flags::SUPPLIED, Err(CoreOmitted)),
        ("the record is in doubt",     |c| c.occasion.withheld = Some(Unconfirmed), Err(Unconfirmed)),
        ("it is 17 hours old",         |c| c.occasion.now += DAY * 17 / 24, Ok(())),
        ("it is a day old",            |c| c.occasion.now += DAY, Err(Refresh)),
        ("... in a Check",             |c| (c.occasion.now, c.occasion.carrier) = (11 * DAY, Carrier::Check), Ok(())),
        ("... in control-plane CIoT",  |c| (c.occasion.now, c.occasion.carrier) = (11 * DAY, Carrier::ConnectionEstablishment), Err(Refresh)),
        ("a tap",                      |c| c.occasion.is_tap = true, Err(Disabled)),
        ("switched off",               |c| c.policy.context_setup = false, Err(Disabled)),
    ]);
}
