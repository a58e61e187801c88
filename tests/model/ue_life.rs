//! What a phone, the RAN and an MME or AMF do (TS 23.401 5.3 and 5.5, TS 23.502 4.2 and 4.9).

use crate::ap::{Ap, Ie};
use crate::frames::Path;
use crate::nas::{Name, Nas, Security, s_tmsi};
use crate::script::{
    Ciphering, Hazard, Lease, Message, N3IWF, NARROWBAND, NB_IOT, NODES, RADIO_NODES, Script, Step,
    Temporary, Trace, Truth,
};
use capcache::types::System;

#[derive(Clone, Copy)]
struct Ids {
    path: Path,
    ran: u16,
    core: u16,
}

/// A phone's signalling connection.
struct Connection<'a, 'b> {
    script: &'a mut Script<'b>,
    ids: Ids,
}

/// S1 SETUP or NG SETUP, between every radio node and every core node.
pub fn set_up_links(script: &mut Script<'_>) {
    let network = script.core.network;
    let further = [(NB_IOT, Hazard::NbIot), (N3IWF, Hazard::Non3gpp)];
    let further = further.into_iter().filter(|(_, hazard)| network.has(*hazard));
    let radio_nodes = (0..RADIO_NODES).chain(further.map(|(ran, _)| ran));
    for (ran, node) in radio_nodes.flat_map(|ran| (0..NODES).map(move |node| (ran, node))) {
        let (path, areas) = (Path { ran, node }, [Ie::RadioNode(ran), Ie::SupportedArea(ran)]);
        script.push(Step::Send(message(script, path, Ap::SetupRequest, &areas)));
        script.push(Step::Send(message(script, path, Ap::SetupResponse, &[Ie::ServedNode(node)])));
    }
}

/// One procedure, of which the appliance may see only a part, or nothing.
pub fn live(script: &mut Script<'_>) {
    let network = script.core.network;
    let out_of_sight = network.has(Hazard::OutOfSight) && script.one_in(5);
    let missed = network.has(Hazard::MissedMessages) && script.one_in(6);
    act(script);
    if out_of_sight {
        script.steps.retain(|step| !matches!(step, Step::Send(_) | Step::OnMiss(_)));
    } else if missed {
        for step in script.steps.iter_mut() {
            if let (Step::Send(message) | Step::OnMiss(message), 0) =
                (&*step, script.core.rng.u8(..4))
            {
                *step = Step::Bypass(message.clone());
            }
        }
    }
    script.who.is_stranger |= out_of_sight || missed;
    let who = &script.who;
    let (temporary, tunnel) = (who.temporary, who.tunnel);
    script.core.traces.push(Trace { imsi: who.imsi, temporary, tunnel, security: who.security });
}

/// Leaves out "The risk that remains" in docs/conformance.md: a request whose sequence number
/// happens to follow that of a record which has its tunnel or TMSI, and nothing that differs.
fn avoid_coincidence(script: &mut Script<'_>) {
    let Script { who, core, .. } = script;
    let renews = core.network.has(Hazard::NewTunnels);
    let follows = |trace: &Trace, count: u8| {
        let (tmsi, tunnel) = (trace.temporary == who.temporary, trace.tunnel == who.tunnel);
        let alike = who.is_stranger && (tmsi || tunnel) || renews && tmsi && trace.imsi != who.imsi;
        alike
            && trace.security.key_set == who.security.key_set
            && trace.security.count % 32 == count % 32
    };
    let mut counts = (0..32).map(|skipped| who.security.count.wrapping_add(skipped));
    match counts.find(|&count| !core.traces.iter().any(|trace| follows(trace, count))) {
        Some(count) => who.security.count = count,
        None => who.security.key_set = (who.security.key_set + 1) % 7,
    }
}

fn act(script: &mut Script<'_>) {
    if !script.who.attached {
        if script.one_in(3) {
            script.change_phone();
        }
        return attach(script);
    }
    let guti = script.who.temporary.unwrap();
    let network = script.core.network;
    match script.core.rng.u8(..24) {
        0 => {
            let mut connection = Connection::open(script, Nas::Detach(guti));
            connection.release();
            script.give_up_tunnel();
            script.who.attached = false;
        }
        1 => script.purge(),
        2 => {
            script.change_phone();
            attach(script);
        }
        3 => update(script, true),
        4..=6 => update(script, false),
        7 if script.one_in(3) => script.delete_by_api(),
        8..=11 if may_page(script, guti) => {
            page(script, guti);
            serve(script, guti);
        }
        12 if network.has(Hazard::OtherSystem) => come_back(script),
        13 | 14 if network.has(Hazard::Non3gpp) => use_wlan(script, guti),
        _ => serve(script, guti),
    }
}

/// A page has no sequence number to show an unseen update. That an abandoned identity has gone to
/// another phone shows only in S1's index, which a readably linked record may not have learned.
fn may_page(script: &Script<'_>, guti: Temporary) -> bool {
    let network = script.core.network;
    let has_index = network.system == System::Eps && network.ciphering == Ciphering::Always;
    !script.who.is_stranger && (has_index || !script.core.abandoned.contains(&guti))
}

/// A radio node for a phone in idle.
fn any_cell(script: &mut Script<'_>) -> Path {
    let path = script.core.any_path();
    let narrow = script.core.network.has(Hazard::NbIot) && script.one_in(3);
    if narrow { Path { ran: NB_IOT, ..path } } else { path }
}

fn permanent_name(script: &Script<'_>) -> Name {
    if script.who.concealed { Name::Concealed } else { Name::Imsi(script.who.imsi) }
}

fn attach(script: &mut Script<'_>) {
    let (permanent, guti) =
        (permanent_name(script), script.who.temporary.filter(|_| script.one_in(2)));
    if guti.is_none() && script.who.concealed {
        // Nothing on the link says whose former identity and record this registration ends.
        script.purge();
    } else if guti.is_none() {
        script.abandon();
    }
    (script.who.path, script.who.core_has_capability) = (any_cell(script), false);
    let mut connection = Connection::open(script, Nas::Attach(guti.map_or(permanent, Name::Guti)));
    if guti.is_some() && !connection.script.who.known {
        connection.nas(Ap::DownlinkNas, Nas::IdentityRequest);
        connection.nas(Ap::UplinkNas, Nas::IdentityResponse(permanent));
    }
    connection.nas(Ap::DownlinkNas, Nas::Challenge);
    let key_set = guti.map_or(0, |_| (connection.script.who.security.key_set + 1) % 7);
    connection.script.who.security = Security { key_set, count: 0 };
    connection.nas(Ap::DownlinkNas, Nas::SecurityMode);
    connection.nas(Ap::UplinkNas, Nas::SecurityModeComplete);
    // The gateway may hand out the same TEID again.
    if connection.script.who.tunnel.is_none() || connection.script.one_in(2) {
        connection.script.new_tunnel();
    }
    let new = connection.script.new_temporary();
    connection.set_up(Some(Nas::AttachAccept(new)), true);
    connection.complete(new);
    connection.carry_on();
}

/// A tracking area update or a mobility registration from idle, at any core node.
fn update(script: &mut Script<'_>, new_capability: bool) {
    let (guti, path) = (script.who.temporary.unwrap(), any_cell(script));
    if new_capability {
        script.change_capability();
    }
    script.who.path.ran = path.ran;
    if script.one_in(3) {
        script.who.path = path;
    }
    let moved = script.who.path.node != guti.node;
    script.who.core_has_capability &= !moved && !new_capability;
    let mut connection = Connection::open(script, Nas::Update { guti, new_capability });
    let new = (moved || connection.script.one_in(2)).then(|| connection.script.new_temporary());
    let active = connection.script.one_in(2);
    if active {
        connection.set_up(Some(Nas::UpdateAccept(new)), new_capability);
    } else {
        connection.nas(Ap::DownlinkNas, Nas::UpdateAccept(new));
    }
    if let Some(new) = new {
        connection.complete(new);
    }
    if active { connection.carry_on() } else { connection.release() }
}

fn serve(script: &mut Script<'_>, guti: Temporary) {
    script.who.path.ran = any_cell(script).ran;
    script.who.core_has_capability &= !script.one_in(8);
    let mut connection = Connection::open(script, Nas::Service(guti));
    if connection.script.core.network.has(Hazard::NewTunnels) {
        connection.script.new_tunnel();
    }
    connection.set_up(None, false);
    connection.carry_on();
}

/// The capability has changed on the other system. The mapped GUTI may look like a native one.
fn come_back(script: &mut Script<'_>) {
    script.change_capability();
    script.abandon();
    (script.who.path, script.who.core_has_capability) = (any_cell(script), false);
    let value = 0xc000_0100 + script.core.rng.u32(..50);
    let mapped = Temporary { node: script.core.rng.u8(..2 * NODES), value };
    script.who.is_stranger = true;
    let mut connection = Connection::open(script, Nas::Return(mapped));
    let new = connection.script.new_temporary();
    if connection.script.one_in(2) {
        connection.set_up(Some(Nas::UpdateAccept(Some(new))), true);
    } else {
        connection.nas(Ap::DownlinkNas, Nas::UpdateAccept(Some(new)));
    }
    connection.complete(new);
    connection.release();
}

/// Non-3GPP access has the same GUTI, and its own NAS counts (TS 33.501 6.4.2.2).
fn use_wlan(script: &mut Script<'_>, guti: Temporary) {
    let before = script.who.clone();
    (script.who.path.ran, script.who.security.count) = (N3IWF, script.core.rng.u8(..8));
    let request = if script.one_in(2) { Nas::Attach(Name::Guti(guti)) } else { Nas::Service(guti) };
    let mut connection = Connection::open(script, request);
    let ies = [Ie::CoreNode(guti.node), Ie::Security(before.phone.security)];
    let ies: Vec<Ie> = ies.into_iter().chain(connection.masked_imeisv()).collect();
    connection.send(Ap::ContextSetup, &ies);
    connection.send(Ap::ContextSetupResponse, &[]);
    connection.release();
    *script.who = before;
}

fn page(script: &mut Script<'_>, guti: Temporary) {
    let on_s1 = script.core.network.system == System::Eps;
    let by_imsi = on_s1 && script.one_in(4);
    let name = if by_imsi { Ie::PagedImsi(script.who.imsi) } else { Ie::Paged(guti) };
    let ran = script.who.path.ran;
    let ies = [Ie::IdentityIndex(script.who.imsi), name, Ie::PagedArea(ran)];
    for _ in 0..2 {
        // The model's phones have no paging capability for NB-IoT.
        let truth =
            Some(Truth { for_paging: true, ..script.truth(true) }).filter(|_| ran != NB_IOT);
        script.push(Step::Send(Message {
            truth,
            ..message(script, script.who.path, Ap::Paging, &ies[usize::from(!on_s1)..])
        }));
        script.push(Step::Pause);
    }
}

/// Claims the identities of the script's subscriber, reports a capability, and fails to authenticate.
pub fn impersonate(script: &mut Script<'_>) {
    let permanent = permanent_name(script);
    let claim = match (script.who.temporary, script.core.rng.u8(..4)) {
        (Some(guti), 0) => Nas::Attach(Name::Guti(guti)),
        (Some(guti), 1) => Nas::Service(guti),
        (Some(guti), 2) => Nas::Update { guti, new_capability: false },
        _ => Nas::Attach(permanent),
    };
    let mut connection = Connection::open(script, claim);
    if connection.script.one_in(2) {
        connection.nas(Ap::DownlinkNas, Nas::IdentityRequest);
        connection.nas(Ap::UplinkNas, Nas::IdentityResponse(permanent));
    }
    connection.nas(Ap::DownlinkNas, Nas::Challenge);
    connection.script.push(Step::Send(connection.indication()));
    if connection.script.one_in(2) {
        connection.nas(Ap::DownlinkNas, Nas::Reject);
    }
    connection.release();
}

fn message(script: &Script<'_>, path: Path, ap: Ap, ies: &[Ie]) -> Message {
    let shown = ies.iter().filter_map(|ie| match ie {
        Ie::Nas(_) => None,
        Ie::Session(tunnel, _) => Some(Ie::Session(*tunnel, None)),
        _ => Some(ie.clone()),
    });
    let shown: Vec<Ie> = shown.collect();
    Message {
        path,
        uplink: ap.is_uplink(),
        octets: ap.octets(script.core.network.system, ies),
        name: format!("{ap:?} {shown:x?}"),
        truth: None,
    }
}

/// Few ids, so that other phones soon have them.
fn new_ids(script: &mut Script<'_>, path: Path) -> Ids {
    let pick = |rng: &mut fastrand::Rng| rng.u16(256..400);
    let ran = script.core.lease(pick, |id| Lease::RanId(path, id));
    Ids { path, ran, core: script.core.lease(pick, |id| Lease::CoreId(path.node, id)) }
}

impl<'a, 'b> Connection<'a, 'b> {
    fn open(script: &'a mut Script<'b>, request: Nas) -> Self {
        avoid_coincidence(script);
        let ids = new_ids(script, script.who.path);
        let mut connection = Self { script, ids };
        let mut ies = vec![Ie::RanId(ids.ran), Ie::Nas(connection.encode(request, true))];
        ies.push(Ie::Location(ids.path.ran));
        if let Nas::Service(guti) | Nas::Detach(guti) = request {
            ies.push(Ie::STmsi(guti));
        }
        connection
            .send_with(message(connection.script, ids.path, Ap::InitialUe, &ies), Some(request));
        connection
    }

    fn encode(&mut self, nas: Nas, first: bool) -> Vec<u8> {
        let five_gs = self.script.core.network.system == System::FiveGs;
        let Script { who, core, .. } = self.script;
        nas.octets(five_gs, who.phone.ciphers, first, &mut who.security, &mut core.rng)
    }

    fn message(&self, ap: Ap, ies: &[Ie]) -> Message {
        let ids = [Ie::CoreId(self.ids.core), Ie::RanId(self.ids.ran)];
        message(self.script, self.ids.path, ap, &[&ids, ies].concat())
    }

    fn send_with(&mut self, mut message: Message, nas: Option<Nas>) {
        if let Some(nas) = nas {
            let hidden = if self.script.who.phone.ciphers { " *" } else { "" };
            message.name += &format!(" {nas:x?}{hidden}, then {:?}", self.script.who.security);
        }
        self.script.push(Step::Send(message));
    }

    fn send(&mut self, ap: Ap, ies: &[Ie]) {
        self.send_with(self.message(ap, ies), None);
    }

    fn nas(&mut self, ap: Ap, nas: Nas) {
        let ies = [Ie::Nas(self.encode(nas, false))];
        self.send_with(self.message(ap, &ies), Some(nas));
    }

    fn indication(&self) -> Message {
        let ies = [Ie::Radio(self.capability()), Ie::ForPaging(self.capability())];
        self.message(Ap::Indication, &ies[..if self.ids.path.ran == NB_IOT { 1 } else { 2 }])
    }

    fn capability(&self) -> u8 {
        let narrow = self.ids.path.ran == NB_IOT;
        self.script.who.phone.capability.saturating_add(if narrow { NARROWBAND } else { 0 })
    }

    fn truth(&self, counts: bool) -> Truth {
        Truth { capability: Some(self.capability()), ..self.script.truth(counts) }
    }

    fn masked_imeisv(&self) -> Option<Ie> {
        self.script.core.network.describes.then_some(Ie::MaskedImeisv(self.script.who.phone.device))
    }

    /// A RAN that is given no capability asks the phone, and reports it.
    fn set_up(&mut self, nas: Option<Nas>, forbidden: bool) {
        let (phone, network) = (self.script.who.phone, self.script.core.network);
        let has_it = std::mem::replace(&mut self.script.who.core_has_capability, network.stores);
        let (ngap, octets) =
            (network.system == System::FiveGs, nas.map(|nas| self.encode(nas, false)));
        let ies = [
            ngap.then_some(Ie::CoreNode(self.ids.path.node)),
            self.script.who.tunnel.map(|tunnel| Ie::Session(tunnel, octets.clone())),
            Some(Ie::Security(phone.security)),
            has_it.then_some(Ie::Radio(self.capability())),
            self.masked_imeisv(),
            octets.filter(|_| ngap).map(Ie::Nas),
        ];
        let mut setup =
            self.message(Ap::ContextSetup, &ies.into_iter().flatten().collect::<Vec<_>>());
        let capability = Some(self.capability()).filter(|_| !forbidden);
        setup.truth = Some(Truth { capability, ..self.truth(!forbidden && !has_it) });
        self.script.who.is_stranger = false;
        self.send_with(setup, nas);
        if !has_it {
            self.script.push(Step::OnMiss(self.indication()));
        }
        self.send(Ap::ContextSetupResponse, &[]);
    }

    fn complete(&mut self, new: Temporary) {
        self.nas(Ap::UplinkNas, Nas::Complete);
        self.script.adopt(new, s_tmsi(new));
        self.script.push(Step::Pause);
    }

    /// What happens while the phone is connected, up to its release.
    fn carry_on(&mut self) {
        while self.script.one_in(2) {
            match self.script.core.rng.u8(..8) {
                // NB-IoT has no handover.
                0..=3 if self.ids.path.ran == NB_IOT => {}
                0 | 1 => self.hand_over(),
                2 | 3 => self.switch_path(),
                4 => {
                    let new = self.script.new_temporary();
                    self.nas(Ap::DownlinkNas, Nas::Reallocation(new));
                    self.complete(new);
                }
                5 => {
                    let truth = Some(self.truth(false));
                    self.send_with(Message { truth, ..self.message(Ap::Check, &[]) }, None);
                    self.send(Ap::CheckResponse, &[]);
                }
                // A ciphered update on a connection cannot be seen: see docs/conformance.md.
                6 if !self.script.who.phone.ciphers && self.script.one_in(2) => self.update(true),
                _ => self.script.push(Step::Pause),
            }
        }
        self.release();
    }

    fn update(&mut self, new_capability: bool) {
        if new_capability {
            self.script.change_capability();
        }
        let guti = self.script.who.temporary.unwrap();
        self.nas(Ap::UplinkNas, Nas::Update { guti, new_capability });
        let new = self.script.new_temporary();
        self.nas(Ap::DownlinkNas, Nas::UpdateAccept(Some(new)));
        self.complete(new);
        self.script.who.core_has_capability = false;
        if new_capability && self.script.one_in(2) {
            self.script.push(Step::Send(self.indication()));
        }
    }

    fn hand_over(&mut self) {
        let (source, mut path) = (self.ids, self.script.core.any_path());
        if !self.script.one_in(3) {
            path.node = source.path.node;
        }
        let (target, container) =
            (new_ids(self.script, path), Ie::Container(self.script.core.rng.u64(..)));
        self.send(Ap::HandoverRequired, std::slice::from_ref(&container));
        let mut ies =
            vec![Ie::CoreId(target.core), container, Ie::Security(self.script.who.phone.security)];
        let moves = path.node != source.path.node && self.script.one_in(2);
        let tunnel = if moves { Some(self.script.new_tunnel()) } else { self.script.who.tunnel };
        ies.extend(tunnel.map(Ie::HandoverSession));
        ies.extend(self.masked_imeisv());
        self.send_with(message(self.script, path, Ap::HandoverRequest, &ies), None);
        self.ids = target;
        self.send(Ap::HandoverAcknowledge, &[]);
        self.script.push(Step::Pause);
        self.ids = source;
        self.release();
        (self.ids, self.script.who.path) = (target, path);
        if path.node != source.path.node {
            self.update(false);
        }
    }

    fn switch_path(&mut self) {
        let source = self.ids;
        let path = Path { ran: self.script.core.any_path().ran, ..source.path };
        let ran = self.script.core.lease(|rng| rng.u16(256..400), |id| Lease::RanId(path, id));
        let ies = [
            Ie::RanId(ran),
            Ie::SourceCoreId(source.core),
            Ie::Location(path.ran),
            Ie::Security(self.script.who.phone.security),
        ];
        self.send_with(message(self.script, path, Ap::PathSwitch, &ies), None);
        (self.ids, self.script.who.path) = (Ids { path, ran, ..source }, path);
        let moved = self.script.one_in(4).then(|| Ie::SwitchedSession(self.script.new_tunnel()));
        self.send(Ap::PathSwitchAcknowledge, moved.as_slice());
        self.script.push(Step::Pause);
        self.script.push(Step::Free(Lease::RanId(source.path, source.ran)));
    }

    fn release(&mut self) {
        let Ids { path, ran, core } = self.ids;
        self.send(Ap::ReleaseComplete, &[]);
        self.script.push(Step::Free(Lease::RanId(path, ran)));
        self.script.push(Step::Free(Lease::CoreId(path.node, core)));
    }
}
