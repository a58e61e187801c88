//! Whether a capability is supplied on S1 or N2, and if not, why. These functions are pure.

use super::statistics::Gateway;
use super::topology::CoreRelation;
use crate::cache::{Blob, Flags, Found, Guti, Profile, Tracking};
use crate::config::Enrich;
use crate::types::{
    Access, Imsi, Key, Kind, NB_IOT_RADIO, NasCount, RADIO, Reason, Stamp, System, Tunnels,
    devices_differ, same_core_pool,
};

/// In the order of NGAP's UE Radio Capability for Paging.
pub const NGAP_PAGING: [Kind; 3] =
    [Kind::FiveGsPagingNr, Kind::FiveGsPagingEutra, Kind::FiveGsNbIotPaging];

/// What a message and its connection show of the phone, beside one record.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// The connection has already shown that the record is its phone's.
    pub is_own: bool,
    pub imsi: Option<Imsi>,
    pub temporary: Option<Key>,
    /// The pool of that identity.
    pub core_pool: Option<u64>,
    pub core: CoreRelation,
    /// The identity is of another core node than the serving one, and says so.
    pub roams: bool,
    /// The Masked IMEISV; 0 if unknown.
    pub device: u64,
    /// Phones with that Masked IMEISV have different capabilities.
    pub device_is_shared: bool,
    pub security: Option<u64>,
    /// That of the phone's request.
    pub count: NasCount,
    /// The record's count has been kept in step with this connection since its request.
    pub is_followed: bool,
    pub tunnels: Tunnels,
    pub gateway: Gateway,
    /// A hash of that gateway's address.
    pub gateway_address: u32,
    /// The UE Identity Index of an S1 page.
    pub paging_index: Option<u16>,
}

impl Evidence {
    #[inline(always)]
    pub fn names(&self, record: &Found) -> bool {
        self.temporary.zip(record.temporary).is_some_and(|(own, held)| own.id() == held.id())
            || self.imsi.is_some() && self.imsi == record.imsi
    }

    /// Whether no uplink NAS message has passed unseen, and so no capability update has.
    #[inline(always)]
    pub fn follows(&self, record: &Found) -> bool {
        self.is_followed || self.count.follows(record.tracking.count)
    }

    /// Whether a tunnel is the record's. None if either has none, or the gateway does not keep them.
    #[inline(always)]
    pub fn has_tunnel_of(&self, record: &Found) -> Option<bool> {
        let held = record.tracking.tunnels;
        (self.gateway != Gateway::Changes && !self.tunnels.is_empty() && !held.is_empty())
            .then(|| held.shares_one_with(self.tunnels))
    }

    /// What shows that the record is of another phone, or may be.
    #[inline(always)]
    pub fn veto(&self, record: &Found) -> Option<Reason> {
        let facts = record.profile.facts();
        let other_index = |index| {
            !facts.flags.contains(Flags::BOUND)
                && record.paging_index().is_some_and(|own| own != index)
        };
        let other_core = match self.core {
            CoreRelation::OtherNetwork => true,
            _ if self.imsi.is_some() => false,
            core => {
                core == CoreRelation::OtherNode && !self.roams
                    || matches!((facts.core_pool, self.core_pool), (Some(a), Some(b)) if a != b && !same_core_pool(a, b))
            }
        };
        if other_core
            || record.imsi.zip(self.imsi).is_some_and(|(a, b)| a != b)
            || matches!(self.paging_index, Some(index) if other_index(index))
        {
            Some(Reason::IdentityDiffers)
        } else if devices_differ(record.device, self.device) {
            Some(Reason::ImeisvDiffers)
        } else {
            facts
                .security
                .zip(self.security)
                .is_some_and(|(a, b)| a != b)
                .then_some(Reason::SecurityDiffers)
        }
    }

    #[inline(always)]
    pub fn is_in_scope(&self, record: &Found) -> bool {
        self.core == CoreRelation::Same
            || self.roams && self.core_pool.is_some() && record.profile.facts().core_pool.is_some()
    }

    /// Whether a readable allocation, or the core's word, shows that the identity is the record's.
    #[inline(always)]
    pub fn is_vouched(&self, record: &Found) -> bool {
        let flags = record.profile.flags();
        if self.imsi.is_some() {
            self.imsi == record.imsi
                && (!flags.contains(Flags::GUTI_MAY_HAVE_CHANGED) || flags.contains(Flags::BOUND))
        } else {
            flags.intersects(Flags::VOUCHED) && self.names(record) && self.is_in_scope(record)
        }
    }

    /// Whether the record is that of the phone, with nothing missed in between.
    #[inline(always)]
    pub fn recognises(&self, record: &Found) -> Result<(), Reason> {
        if self.is_own {
            return Ok(());
        }
        if let Some(veto) = self.veto(record) {
            return Err(veto);
        }
        if self.is_vouched(record) {
            return Ok(());
        }

        // Under ciphering, a temporary identity may have changed unseen and gone to another phone.
        let (guti, same_identity) = (record.tracking.guti(), self.names(record));
        let still_has_identity = guti != Guti::MayHaveChanged && self.is_in_scope(record);
        if self.paging_index.is_some() {
            let is_shown =
                same_identity && still_has_identity && self.paging_index == record.paging_index();
            return if is_shown { Ok(()) } else { Err(Reason::LinkNotShown) };
        }
        let same_device = record.device != 0 && self.device != 0;
        // TS 23.401 5.3.4.1: an S-GW keeps the tunnel. A UPF has to show that it does.
        let keeps_tunnels = self.gateway == Gateway::Keeps
            || self.gateway == Gateway::Untried && record.key.system() == System::Eps;
        let is_shown = match self.has_tunnel_of(record) {
            Some(true) if same_identity => true,
            Some(true) => {
                record.profile.facts().gateway == Some(self.gateway_address)
                    && same_device
                    && guti != Guti::Unchanged
                    && (keeps_tunnels || !self.device_is_shared)
            }
            Some(false) if same_identity => return Err(Reason::TunnelDiffers),
            Some(false) => false,
            // The record has none, as when its phone has left and its tunnel has gone to another.
            None if keeps_tunnels && !self.tunnels.is_empty() => false,
            None => same_identity && same_device && (still_has_identity || !self.device_is_shared),
        };
        match (is_shown, self.follows(record)) {
            (false, _) => Err(Reason::LinkNotShown),
            (true, false) => Err(Reason::SequenceGap),
            (true, true) => Ok(()),
        }
    }
}

/// A core message that can carry a capability.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Carrier {
    #[default]
    ContextSetup,
    /// A UE RADIO CAPABILITY MATCH or CHECK REQUEST.
    Check,
    ConnectionEstablishment,
    /// DOWNLINK NAS TRANSPORT or UE INFORMATION TRANSFER. A core that holds the capability may leave it out of these.
    Optional,
    Page,
}

/// The message, and how things stand as it passes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Occasion {
    pub carrier: Carrier,
    pub has_capability: bool,
    /// It has only the start of the record's capability.
    pub is_truncated: bool,
    pub has_capability_id: bool,
    pub is_malformed: bool,
    pub requests_report: bool,
    /// The running NAS procedure has deleted the capability.
    pub procedure_forbids: bool,
    pub is_tap: bool,
    pub access: Access,
    /// The access of the record's ordinary radio capability.
    pub held_access: Access,
    /// Why the record is not supplied, whoever asks.
    pub withheld: Option<Reason>,
    pub now: Stamp,
}

impl Occasion {
    /// Why the message is left alone, whatever is held.
    #[inline(always)]
    pub fn bar(&self, policy: &Enrich) -> Option<Reason> {
        let is_enabled = match self.carrier {
            Carrier::Check => policy.check,
            Carrier::Page => policy.paging,
            _ => policy.context_setup,
        };
        Some(match self {
            Self { has_capability: true, is_truncated: false, .. } => Reason::HasCapability,
            Self { has_capability_id: true, .. } => Reason::HasCapabilityId,
            Self { is_malformed: true, .. } => Reason::Malformed,
            Self { access: Access::Non3gpp, .. } => Reason::Non3gpp,
            _ if self.is_tap || !is_enabled => Reason::Disabled,
            Self { requests_report: true, .. } => Reason::ReportRequested,
            Self { procedure_forbids: true, .. } => Reason::ProcedureForbids,
            _ => return None,
        })
    }

    /// The record's capabilities for the phone's access. TS 23.401 5.11.2, TS 23.501 5.4.4.1: NB-IoT has its own.
    #[inline(always)]
    pub fn capabilities<'a>(&self, record: &'a Found) -> Result<Capabilities<'a>, Reason> {
        let (profile, system, access) = (&*record.profile, record.key.system(), self.access);
        let has_its_own = || profile.parts()[NB_IOT_RADIO].is_some();
        let is_filed_as_nb_iot = match (access, self.held_access) {
            (Access::NbIot, held) => held != Access::NbIot || has_its_own(),
            (access, held) if access == held => false,
            (Access::Wideband, Access::NbIot) => return Err(Reason::NoCapability),
            _ => {
                return Err(if profile.is_empty() {
                    Reason::NoCapability
                } else {
                    Reason::AccessUnknown
                });
            }
        };
        Ok(Capabilities { profile, system, access, is_filed_as_nb_iot })
    }

    /// Whether the core has supplied this phone's capability before, and has dropped it for a reason that was not seen.
    #[inline(always)]
    pub fn shows_deletion(&self, record: &Found, evidence: &Evidence) -> bool {
        record.profile.flags().contains(Flags::SUPPLIED)
            && !(self.has_capability
                || self.has_capability_id
                || self.is_malformed
                || self.procedure_forbids)
            && !matches!(self.carrier, Carrier::Optional | Carrier::Page)
            && evidence.core == CoreRelation::Same
            && self.capabilities(record).is_ok_and(|held| held.radio().is_some())
    }
}

#[inline(always)]
pub fn radio_kind(system: System, is_nb_iot: bool) -> Kind {
    match (system, is_nb_iot) {
        (System::Eps, true) => Kind::EpsNbIot,
        (System::FiveGs, true) => Kind::FiveGsNbIot,
        _ => Kind::radio(system),
    }
}

/// What a record holds for one access.
#[derive(Clone, Copy, Debug)]
pub struct Capabilities<'a> {
    profile: &'a Profile,
    system: System,
    access: Access,
    is_filed_as_nb_iot: bool,
}

impl<'a> Capabilities<'a> {
    #[inline(always)]
    pub fn radio(&self) -> Option<&'a Blob> {
        self.profile.parts()[if self.is_filed_as_nb_iot { NB_IOT_RADIO } else { RADIO }].as_ref()
    }

    /// On N2 in the order of [`NGAP_PAGING`]. S1 has only the first.
    #[inline(always)]
    pub fn paging(&self) -> [Option<(Kind, &'a Blob)>; 3] {
        let part = |kind| Some((kind, self.profile.get(kind)?));
        let [nr, eutra, nb_iot] = NGAP_PAGING;
        match (self.system, self.access) {
            (System::FiveGs, Access::NbIot) => [None, None, part(nb_iot)],
            (System::FiveGs, Access::Wideband) => [part(nr), part(eutra), None],
            (System::FiveGs, _) => [part(nr), part(eutra), part(nb_iot)],
            _ => [
                part(if self.is_filed_as_nb_iot { Kind::EpsNbIotPaging } else { Kind::EpsPaging }),
                None,
                None,
            ],
        }
    }

    #[inline(always)]
    pub fn paging_octets(&self) -> [Option<&'a [u8]>; 3] {
        let ([nr, eutra, nb_iot], octets) = (self.paging(), |(_, blob): (Kind, &'a Blob)| &**blob);
        [nr.map(octets), eutra.map(octets), nb_iot.map(octets)]
    }
}

/// The age, in seconds, at which a record's capability is asked for again. It is spread over the last quarter of the period.
#[inline]
pub fn refresh_age(key: Key, policy: &Enrich) -> u32 {
    let spread = key.id().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48;
    policy.refresh_s - ((u64::from(policy.refresh_s) * spread) >> 18) as u32
}

/// The capabilities to supply. They have the one that the carrier needs.
#[inline(always)]
pub fn decide<'a>(
    record: Result<&'a Found, Reason>,
    evidence: &Evidence,
    occasion: &Occasion,
    policy: &Enrich,
) -> Result<Capabilities<'a>, Reason> {
    if let Some(bar) = occasion.bar(policy) {
        return Err(bar);
    }
    let record = record?;
    evidence.recognises(record)?;
    let held = occasion.capabilities(record)?;
    let is_held = if occasion.carrier == Carrier::Page {
        held.paging().iter().any(Option::is_some)
    } else {
        held.radio().is_some()
    };
    let age = Tracking::seconds(occasion.now).saturating_sub(record.tracking.reported);
    let can_be_refreshed =
        matches!(occasion.carrier, Carrier::ContextSetup | Carrier::ConnectionEstablishment)
            && !occasion.is_truncated
            && policy.refresh_s != 0;
    match occasion.withheld {
        _ if !is_held => Err(Reason::NoCapability),
        _ if occasion.shows_deletion(record, evidence) => Err(Reason::CoreOmitted),
        Some(reason) => Err(reason),
        None if can_be_refreshed && age >= refresh_age(record.key, policy) => Err(Reason::Refresh),
        None => Ok(held),
    }
}
