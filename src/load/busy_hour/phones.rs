//! The phones and the core's view of them: who does what next, and what each message changes.

use super::call::{Call, Connection, Parts, Phone, Status};
use super::capability::Capabilities;
use super::model::{self, Model, Node};
use super::pools::{Gateways, Tmsis};
use super::procedure::{Message, Procedure};
use crate::load::{Population, System};
use std::collections::VecDeque;

const KEY_SETS: u8 = 7;
const MAX_RAN_ID: u32 = 0xff_ffff;

/// An MME or an AMF.
struct CoreNode {
    tmsis: Tmsis,
    gateways: Gateways,
    last_id: u32,
}

pub(super) struct Phones {
    pub model: Model,
    pub capabilities: Capabilities,
    all: Vec<Phone>,
    /// The connections that are in no procedure, oldest first.
    connected: VecDeque<Connection>,
    most_connected: usize,
    cores: [CoreNode; 2],
    last_ran_ids: Vec<u32>,
    random: fastrand::Rng,
}

impl Phones {
    pub fn new(model: Model, mut random: fastrand::Rng) -> Self {
        let tmsis = model.tmsis_per_phone.map(|each| each * model.subscribers.div_ceil(2));
        let cores = [(); 2].map(|()| CoreNode {
            tmsis: Tmsis::new(tmsis, &mut random),
            gateways: Gateways::default(),
            last_id: random.u32(..),
        });
        let connected = (f64::from(model.subscribers) * model::CONNECTED).ceil() as usize;
        Self {
            model,
            capabilities: Capabilities::new(&model),
            all: vec![Phone::default(); model.subscribers as usize],
            connected: VecDeque::new(),
            most_connected: connected.min(model.subscribers as usize - 1),
            cores,
            last_ran_ids: (0..2 * model.nodes_in_system()).map(|_| random.u32(..1000)).collect(),
            random,
        }
    }

    fn happens(&mut self, share: f64) -> bool {
        self.random.f64() < share
    }

    /// A call that concerns a node, and no phone.
    pub fn node_call(&self, procedure: Procedure, node: Node) -> Call {
        let phone = Phone { node, ..Phone::default() };
        self.call(procedure, Connection { phone, ..Connection::default() })
    }

    #[inline]
    fn call(&self, procedure: Procedure, connection: Connection) -> Call {
        let Model { first, subscribers, phone_models, masked_imeisv, .. } = self.model;
        let before = u32::from(connection.phone.predecessors).wrapping_mul(subscribers);
        let subscriber = (first + connection.place).wrapping_add(before) % Population::MAX;
        Call {
            procedure,
            connection,
            subscriber,
            phone_model: (subscriber.wrapping_mul(0xc2b2_ae35) >> 8) % phone_models,
            capability: self.capabilities.of(subscriber, connection.phone.version),
            shows_imeisv: masked_imeisv,
            site: self.model.site,
            ran_has_capability: false,
            next: 0,
            awaited: 0,
        }
    }

    /// Starts a procedure of the busy hour's mix. Some phone must be idle.
    pub fn start_any(&mut self) -> Call {
        let draw = self.random.f64() * model::PROCEDURES_AN_HOUR;
        let can_switch = !self.connected.is_empty() && self.model.nodes_in_system() > 1;
        if draw < model::PATH_SWITCHES && can_switch {
            return self.start_path_switch();
        }

        let place = loop {
            let place = self.random.usize(..self.all.len());
            if !self.all[place].status.contains(Status::BUSY) {
                break place;
            }
        };
        let draw = draw - model::PATH_SWITCHES - model::SERVICE_REQUESTS;
        if draw >= model::AREA_UPDATES || self.all[place].tmsi == 0 {
            self.start_attach(place)
        } else if draw >= 0.0 {
            self.start_area_update(place)
        } else {
            let paged = self.happens(model::PAGED);
            self.connect(Procedure::ServiceRequest { paged }, place)
        }
    }

    /// How many phones may be in procedures while [`Self::start_any`] finds an idle one, and a connected one.
    pub fn most_calls(&self) -> usize {
        (self.all.len() / 8).max(1)
    }

    /// Starts this phone's service request, or if it is busy any procedure.
    pub fn start_service_request(&mut self, place: usize) -> Call {
        if self.all[place].status.contains(Status::BUSY) {
            return self.start_any();
        }
        self.connect(Procedure::ServiceRequest { paged: false }, place)
    }

    pub fn start_attach(&mut self, place: usize) -> Call {
        let system = [System::Eps, System::FiveGs][place % 2];
        let (node, changed) = (self.any_node(system), self.random.bool());
        let phone = &mut self.all[place];
        phone.node = node;
        // Half of the phones that are switched on again have new software or settings.
        phone.version = phone.version.wrapping_add((phone.tmsi != 0 && changed).into());
        phone.status = Status::empty();
        self.connect(Procedure::Attach, place)
    }

    fn start_area_update(&mut self, place: usize) -> Call {
        let system = self.all[place].node.system();
        let (arrival, new_capability) =
            (self.happens(self.model.arrivals), self.happens(self.model.updates));
        let new_guti =
            arrival || system == System::FiveGs || self.happens(model::TAUS_WITH_NEW_GUTI);
        if arrival {
            self.replace(place, system);
        }

        let node = self.any_node(system);
        let phone = &mut self.all[place];
        phone.node = node;
        if new_capability {
            phone.version = phone.version.wrapping_add(1);
            phone.status = Status::empty();
        } else if system == System::FiveGs {
            // TS 24.501 4.4.6: the update flag is ciphered, so any of these may have had it.
            phone.status.remove(Status::FILLABLE);
        }
        self.connect(Procedure::AreaUpdate { new_guti, new_capability, arrival }, place)
    }

    /// A phone leaves for another core node, and one that comes from there gets its tunnel.
    fn replace(&mut self, place: usize, system: System) {
        let (core, phone) = (&mut self.cores[system as usize], &mut self.all[place]);
        core.tmsis.give_back(phone.tmsi);
        core.gateways.give_back(phone.tunnel);
        let has_tunnel = !(self.model.new_tunnels && system == System::FiveGs);
        *phone = Phone {
            tmsi: self.random.u32(0xc000_0000..),
            tunnel: if has_tunnel {
                core.gateways.take(phone.tunnel.gateway())
            } else {
                phone.tunnel
            },
            uplink_count: self.random.u8(..),
            downlink_count: self.random.u8(..),
            key_set: self.random.u8(..KEY_SETS),
            predecessors: phone.predecessors.wrapping_add(1),
            ..Phone::default()
        };
    }

    fn start_path_switch(&mut self) -> Call {
        let chosen = self.random.usize(..self.connected.len());
        let mut connection = self.connected.swap_remove_back(chosen).unwrap_or_default();
        let (source, nodes) = (connection.phone.node, self.model.nodes_in_system());
        let target = Node::new(source.system(), (source.place() + 1) % nodes);
        (connection.phone.node, connection.ran_id) = (target, self.next_ran_id(target));
        let new_gateway = self.happens(model::GATEWAY_CHANGES);
        self.call(Procedure::PathSwitch { new_gateway }, connection)
    }

    fn any_node(&mut self, system: System) -> Node {
        Node::new(system, self.random.u16(..self.model.nodes_in_system()))
    }

    fn next_ran_id(&mut self, node: Node) -> u32 {
        let last = &mut self.last_ran_ids[usize::from(node.0)];
        *last = (*last + 1) & MAX_RAN_ID;
        *last
    }

    #[inline]
    fn connect(&mut self, procedure: Procedure, place: usize) -> Call {
        self.all[place].status.insert(Status::BUSY);
        let phone = self.all[place];
        let core = &mut self.cores[phone.node.system() as usize];
        core.last_id = core.last_id.wrapping_add(1);
        let (core_id, ran_id) = (core.last_id, self.next_ran_id(phone.node));
        self.call(procedure, Connection { place: place as u32, phone, core_id, ran_id })
    }

    /// Makes the changes that come with sending a message, and gives the parts that it carries.
    #[inline]
    pub fn before_sending(&mut self, call: &mut Call, message: Message) -> Parts {
        let (system, procedure) = (call.node().system(), call.procedure);
        let (core, phone) = (&mut self.cores[system as usize], &mut call.connection.phone);
        let mut new_tunnel = |phone: &mut Phone, gateway| {
            core.gateways.give_back(phone.tunnel);
            phone.tunnel = core.gateways.take(gateway);
        };
        let count = |count: &mut u8| *count = count.wrapping_add(1);
        let kept = phone.status.contains(Status::KEPT_BY_CORE);
        match message {
            Message::InitialUe | Message::UplinkNas(_) => count(&mut phone.uplink_count),
            Message::AuthenticationRequest => {
                phone.key_set = if phone.tmsi == 0 { 0 } else { (phone.key_set + 1) % KEY_SETS };
            }
            Message::SecurityModeCommand => phone.downlink_count = 0,
            Message::SecurityModeComplete => phone.uplink_count = 0,
            Message::DownlinkNas => count(&mut phone.downlink_count),
            Message::ContextSetup => {
                let attaches = procedure == Procedure::Attach;
                if attaches || system == System::FiveGs {
                    count(&mut phone.downlink_count);
                }
                let renews = match system {
                    System::Eps => attaches,
                    System::FiveGs => !attaches && self.model.new_tunnels,
                };
                if renews {
                    new_tunnel(phone, self.random.u32(..));
                }
                if kept {
                    phone.status.insert(Status::FILLABLE);
                }
                return Parts { radio: kept, paging: kept };
            }
            Message::SessionSetup => {
                count(&mut phone.downlink_count);
                new_tunnel(phone, self.random.u32(..));
            }
            Message::Paging => return Parts { radio: false, paging: kept },
            Message::Indication => {
                let keeps = usize::from(call.capability.len) <= self.model.core_keeps;
                phone.status.set(Status::KEPT_BY_CORE, keeps);
                phone.status.insert(Status::FILLABLE);
            }
            Message::PathSwitchAcknowledge
                if procedure == (Procedure::PathSwitch { new_gateway: true }) =>
            {
                new_tunnel(phone, phone.tunnel.gateway() + 1);
            }
            _ => {}
        }
        Parts::default()
    }

    /// Takes a phone back at the end of its procedure. Gives the release that is then due.
    #[inline]
    pub fn finish(&mut self, call: &Call) -> Option<Call> {
        let (system, mut connection) = (call.node().system(), call.connection);
        let (core, phone) = (&mut self.cores[system as usize], &mut connection.phone);
        if call.procedure.changes_guti(system) {
            let old = std::mem::replace(&mut phone.tmsi, core.tmsis.take(&mut self.random));
            if !matches!(call.procedure, Procedure::AreaUpdate { arrival: true, .. }) {
                core.tmsis.give_back(old);
            }
        }

        if let Procedure::Release | Procedure::AreaUpdate { .. } = call.procedure {
            if self.model.new_tunnels && system == System::FiveGs {
                core.gateways.give_back(std::mem::take(&mut phone.tunnel));
            }
            phone.status.remove(Status::BUSY);
            self.all[connection.place as usize] = *phone;
            return None;
        }
        self.connected.push_back(connection);
        if self.connected.len() <= self.most_connected {
            return None;
        }
        self.connected.pop_front().map(|oldest| self.call(Procedure::Release, oldest))
    }
}
