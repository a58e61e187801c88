//! What associations, and their setup and configuration messages, show of the network.

use super::topology::{MOST_SERVED, Topology};
use crate::engine::mail::ue::Fact;
use crate::engine::sctp::Delivery;
use crate::engine::store::Records;
use crate::types::{Access, Area, Node};
use crate::wire::ap::values::{self, CoreNode, Location, Tai};
use crate::wire::ap::{Field, Role, setup};

/// Takes in an association's addresses, and brings its notes up to date.
#[cold]
pub fn survey(delivery: &mut Delivery<'_, '_>, topology: &mut Topology, records: &mut Records) {
    let (association, core) = (&mut *delivery.association, delivery.core);
    if std::mem::take(&mut association.notes.has_news) {
        topology.announce(
            &Fact::CoreNode { node: core.0, vlans: association.vlans },
            &mut records.outboxes,
        );
        for (address, vlans) in association.other_core_addresses() {
            let node = records.scopes.core(address, vlans).0;
            topology.announce(&Fact::CoreNode { node, vlans }, &mut records.outboxes);
            topology.announce(&Fact::SameCoreNode(core.0, node), &mut records.outboxes);
        }
    }
    (association.notes.core_pool, association.notes.version) =
        (topology.pool_of(core), topology.version);
}

/// TS 36.413 8.7.3 and TS 38.413 8.7.1: a setup ends the UE connections, and lists the tracking areas.
pub fn radio_node(delivery: &mut Delivery<'_, '_>, topology: &mut Topology, records: &mut Records) {
    delivery.association.resets += u32::from(delivery.message().role == Role::Setup);
    let Some(list) = delivery.pdu.get_long(Field::SupportedTas, &mut delivery.scratch) else {
        return;
    };
    let (system, mut has_nb_iot) = (delivery.system(), false);
    let read =
        setup::supported_areas(delivery.pdu.protocol, list, |Tai { plmn, tac }, is_nb_iot| {
            has_nb_iot |= is_nb_iot;
            let (area, access) = (
                Area::new(system, plmn, tac),
                if is_nb_iot { Access::NbIot } else { Access::Wideband },
            );
            topology.note_same_access(Access::Like(area), access, &mut records.outboxes);
            topology.announce(&Fact::Area(area, access), &mut records.outboxes);
        });
    delivery.association.notes.is_wideband = read.is_ok() && !has_nb_iot;
}

pub fn core_node(delivery: &Delivery<'_, '_>, topology: &mut Topology, records: &mut Records) {
    let list = delivery.pdu.get(Field::ServedCoreNodes);
    if let Some(Ok(served)) =
        list.map(|list| setup::served_core_nodes(delivery.pdu.protocol, list, MOST_SERVED))
    {
        let (is_complete, served) = (
            served.len() < MOST_SERVED,
            served.iter().map(|node| (node.core_pool, node.code)).collect(),
        );
        topology.announce(
            &Fact::Serves { node: delivery.core.0, served, is_complete },
            &mut records.outboxes,
        );
    }
}

/// The GUAMI or GUMMEI with which the core serves a phone, if the message has it.
#[inline(always)]
pub fn serving_node(
    delivery: &mut Delivery<'_, '_>,
    topology: &mut Topology,
    records: &mut Records,
) -> Option<CoreNode> {
    let serving = values::core_node(delivery.pdu.protocol, delivery.pdu.get(Field::CoreNode)?)?;
    let both = serving.core_pool << 16 | u64::from(serving.code);
    if std::mem::replace(&mut delivery.association.notes.served, both) != both {
        note_served(delivery.core, serving, topology, records);
    }
    Some(serving)
}

pub fn note_served(
    node: Node,
    CoreNode { core_pool, code }: CoreNode,
    topology: &mut Topology,
    records: &mut Records,
) {
    if !topology.serves(node, core_pool, code) {
        topology.announce(
            &Fact::Serves { node: node.0, served: vec![(core_pool, code)], is_complete: false },
            &mut records.outboxes,
        );
    }
}

/// The access at the place that a message names, if it names one.
#[inline(always)]
pub fn access_of(
    delivery: &mut Delivery<'_, '_>,
    topology: &Topology,
    records: &Records,
) -> Option<Access> {
    let (protocol, value) = (delivery.pdu.protocol, delivery.pdu.get(Field::Location)?);
    Some(match values::location(protocol, value) {
        Location::Non3gpp => Access::Non3gpp,
        Location::Nr => {
            delivery.association.notes.is_wideband = true;
            Access::Wideband
        }
        Location::Eutra(tai) => access_in(|| tai, delivery, topology, records),
    })
}

/// The access of a tracking area of the message's radio node.
#[inline(always)]
pub fn access_in(
    tai: impl FnOnce() -> Option<Tai>,
    delivery: &Delivery<'_, '_>,
    topology: &Topology,
    records: &Records,
) -> Access {
    let (listed, is_wideband) =
        (&records.policy.learn.nb_iot_tacs, delivery.association.notes.is_wideband);
    if is_wideband && listed.is_empty() {
        return Access::Wideband;
    }
    let area = match tai() {
        Some(Tai { tac, .. }) if listed.contains(&tac) => return Access::NbIot,
        _ if is_wideband => return Access::Wideband,
        Some(Tai { plmn, tac }) => Area::new(delivery.system(), plmn, tac),
        None => Area(delivery.home().serial),
    };
    match topology.resolve(Access::Like(area)) {
        Access::Like(_) if !listed.is_empty() => Access::Wideband,
        access => access,
    }
}
