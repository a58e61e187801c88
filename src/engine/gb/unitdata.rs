//! A UNITDATA that took the short way in, at the owner of its TLLI.

use super::gmm;
use super::procedures::Procedures;
use super::record::TlliRecord;
use super::topology::Topology;
use crate::cache::Hash;
use crate::engine::event::Outcome;
use crate::engine::mail::gb::Unitdata;
use crate::engine::reporter::About;
use crate::engine::store::Records;
use crate::types::{Kind, System};

/// Does what [`gmm::observe`] would. Outside a procedure, that is nearly always to move a stamp.
#[inline(always)]
pub fn apply(
    unitdata: &Unitdata,
    hash: Hash,
    topology: &Topology,
    procedures: &mut Procedures,
    records: &mut Records,
) {
    let Unitdata { key, cause, sighting, .. } = unitdata;
    if !records.outboxes.reporter.is_watched()
        && procedures.get(*key, records.now).is_none()
        && records.shard.sight((*key, hash), *cause, sighting, &mut records.outboxes)
    {
        let learned = u64::from(sighting.capability().is_some());
        records.outboxes.reporter.counters.count(System::Gprs, Outcome::Learned, None, learned);
    } else {
        observe(unitdata, topology, procedures, records);
    }
}

#[inline(never)]
fn observe(
    unitdata: &Unitdata,
    topology: &Topology,
    procedures: &mut Procedures,
    records: &mut Records,
) {
    let (mut seen, nobody) = (unitdata.observation(), About::nobody(System::Gprs, &unitdata.cause));
    if let Some(capability) = unitdata.sighting.capability() {
        let about = About { imsi: seen.imsi, temporary: Some(seen.key), ..nobody };
        records.take_in(about, Kind::Gprs, capability, &mut seen.parts, &mut seen.clear);
    }
    gmm::observe(&mut TlliRecord { key: seen.key, seen: &seen, topology, records, procedures });
}
