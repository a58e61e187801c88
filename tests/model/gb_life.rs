//! What a phone, a BSS and an SGSN do (TS 23.060 6.5 to 6.9).
//!
//! The first SGSN gives out each P-TMSI once in every routeing area. The second has two addresses,
//! and the third one VLAN each way: see [`crate::frames::udp`].

use crate::bssgp::{self, Gmm, Stated};
use crate::frames::Path;
use crate::script::{Lease, Message, NODES, Script, Step, Temporary, octets};

/// A phone under one TLLI in one cell.
struct Link<'a, 'b> {
    script: &'a mut Script<'b>,
    tlli: u32,
}

pub fn live(script: &mut Script<'_>) {
    if !script.who.attached {
        return attach(script);
    }
    let tlli = script.who.temporary.unwrap().value;
    let mut link = Link { script, tlli };
    match link.script.core.rng.u8(..24) {
        0 => {
            link.up(Gmm::Detach);
            link.script.who.attached = false;
        }
        1 => link.script.purge(),
        2 => {
            link.script.change_phone();
            attach(script);
        }
        3 => {
            link.script.change_capability();
            link.update();
        }
        4 => link.update(),
        5..=7 => move_on(script),
        8 | 9 => {
            let new = new_p_tmsi(link.script);
            link.down(Gmm::Reallocation(new));
            link.take_up(new);
        }
        10 if link.script.one_in(3) => link.script.delete_by_api(),
        _ => {
            link.up(Gmm::UserData);
            link.ask(true);
            link.down(Gmm::UserData);
        }
    }
}

fn is_unique_by_area(path: Path) -> bool {
    path.node == 0
}

/// Such an SGSN's second routeing area draws on the P-TMSIs of a node of its own.
fn new_p_tmsi(script: &mut Script<'_>) -> Temporary {
    let path = script.who.path;
    if is_unique_by_area(path) && bssgp::area(path)[5] == 1 {
        script.who.path.node = NODES;
    }
    let new = script.new_temporary();
    script.who.path = path;
    new
}

/// Takes the foreign TLLI of the phone's P-TMSI in a cell, unless another phone there has it.
fn foreign(script: &mut Script<'_>, path: Path) -> Option<u32> {
    let tlli = script.who.temporary?.value & 0xbfff_ffff;
    script.core.leases.insert(Lease::Tlli(path, tlli)).then_some(tlli)
}

/// So few that phones in different cells often have the same one.
fn random(script: &mut Script<'_>, path: Path) -> u32 {
    let mut count = 0;
    let pick = |rng: &mut fastrand::Rng| {
        count += 1;
        0x7800_0000 + rng.u32(..=count)
    };
    script.core.lease(pick, |tlli| Lease::Tlli(path, tlli))
}

fn attach(script: &mut Script<'_>) {
    if !script.who.attached && script.one_in(3) {
        script.change_phone();
    }
    let (old, path) = (script.who.path, script.core.any_path());
    let by_p_tmsi = script.one_in(2).then(|| foreign(script, path)).flatten();
    // A phone may also give its IMSI under a foreign TLLI, whose bits are another phone's P-TMSI.
    let by_imsi = |script: &mut Script<'_>| {
        let tlli = script.one_in(3).then(|| foreign(script, path)).flatten();
        tlli.unwrap_or_else(|| random(script, path))
    };
    let tlli = by_p_tmsi.unwrap_or_else(|| by_imsi(script));
    script.who.path = path;
    let (imsi, capability) = (script.who.imsi, script.who.phone.capability);
    let p_tmsi = by_p_tmsi.and(script.who.temporary);
    let mut link = Link { script, tlli };
    link.up(Gmm::AttachRequest { imsi, p_tmsi, old, capability });
    if p_tmsi.is_some() && !link.script.who.known {
        link.send_down(Gmm::IdentityRequest, Stated::default());
        link.up(Gmm::IdentityResponse(imsi));
    }
    link.authenticate();
    let new = new_p_tmsi(link.script);
    link.down(Gmm::AttachAccept(new));
    link.take_up(new);
    link.script.push(Step::Free(Lease::Tlli(path, tlli)));
}

fn move_on(script: &mut Script<'_>) {
    let (old, path) = (script.who.path, script.core.any_path());
    if bssgp::area(old) == bssgp::area(path) {
        script.who.path = path;
        let tlli = script.who.temporary.unwrap().value;
        return Link { script, tlli }.up(Gmm::UserData);
    }
    let Some(tlli) = foreign(script, path) else {
        return;
    };
    if script.one_in(4) {
        script.change_capability();
    }
    script.who.path = path;
    let capability = script.who.phone.capability;
    let mut link = Link { script, tlli };
    link.up(Gmm::UpdateRequest { old, capability });
    if link.script.one_in(2) {
        link.authenticate();
    }
    if path.node != old.node || is_unique_by_area(path) || link.script.one_in(2) {
        let new = new_p_tmsi(link.script);
        link.down(Gmm::UpdateAccept(Some(new)));
        link.take_up(new);
    } else {
        link.down(Gmm::UpdateAccept(None));
        link.tlli |= 0x4000_0000;
        link.up(Gmm::UserData);
    }
    link.script.push(Step::Free(Lease::Tlli(path, tlli)));
}

/// Claims the identities of the script's subscriber, and fails to authenticate.
pub fn impersonate(script: &mut Script<'_>) {
    let (old, imsi, capability) = (script.who.path, script.who.imsi, script.who.phone.capability);
    let p_tmsi = script.who.temporary.filter(|_| script.one_in(2));
    let local = p_tmsi.filter(|_| script.one_in(2));
    let tlli = local.map_or_else(|| random(script, old), |p_tmsi| p_tmsi.value);
    let mut link = Link { script, tlli };
    if local.is_some() && link.script.one_in(2) {
        link.up(Gmm::UpdateRequest { old, capability });
    } else {
        link.up(Gmm::AttachRequest { imsi, p_tmsi, old, capability });
    }
    if local.is_none() {
        link.down(Gmm::Challenge);
        if link.script.one_in(2) {
            link.down(Gmm::Reject);
        }
        link.script.push(Step::Free(Lease::Tlli(old, tlli)));
    }
}

impl Link<'_, '_> {
    fn message(&self, uplink: bool, octets: Vec<u8>, name: String) -> Message {
        Message {
            path: self.script.who.path,
            uplink,
            octets,
            name: format!("{:x} {name}", self.tlli),
            truth: None,
        }
    }

    fn llc(&self, gmm: Gmm) -> Vec<u8> {
        gmm.llc(self.script.who.path, self.script.who.phone.ciphers)
    }

    fn up(&mut self, gmm: Gmm) {
        let octets = bssgp::ul_unitdata(self.script.who.path, self.tlli, &self.llc(gmm));
        self.script.push(Step::Send(self.message(true, octets, format!("{gmm:x?}"))));
    }

    fn stated(&self) -> Stated {
        let capability =
            self.script.core.network.describes.then_some(self.script.who.phone.capability);
        let zeros = self.script.who.path.ran % 2 == 1;
        Stated { imsi: Some(self.script.who.imsi), capability, zeros, old_tlli: None }
    }

    fn down(&mut self, gmm: Gmm) {
        self.send_down(gmm, self.stated());
    }

    fn send_down(&mut self, gmm: Gmm, stated: Stated) {
        let octets = bssgp::dl_unitdata(self.script.who.path, self.tlli, stated, &self.llc(gmm));
        self.script.push(Step::Send(self.message(false, octets, format!("{gmm:x?} {stated:x?}"))));
    }

    /// The BSS asks for the capability of a phone that it has heard from.
    fn ask(&mut self, counts: bool) {
        let request = bssgp::request(self.script.who.path, self.tlli, self.script.core.rng.u8(..));
        let ack = bssgp::answer(
            &request,
            self.script.who.imsi,
            &octets(self.script.who.phone.capability, false),
        );
        let truth = Some(self.script.truth(counts));
        self.script.push(Step::Pause);
        self.script.push(Step::Send(Message {
            truth,
            ..self.message(true, request, "RA-CAPABILITY-UPDATE".into())
        }));
        if counts && self.script.core.network.stores {
            self.script.push(Step::OnMiss(self.message(
                false,
                ack,
                "RA-CAPABILITY-UPDATE-ACK".into(),
            )));
        }
    }

    fn may_ask(&mut self) {
        if self.script.one_in(3) {
            self.ask(false);
        }
    }

    fn authenticate(&mut self) {
        self.may_ask();
        self.down(Gmm::Challenge);
        self.may_ask();
        self.up(Gmm::Response);
    }

    /// A routeing area update within the area.
    fn update(&mut self) {
        let (old, capability) = (self.script.who.path, self.script.who.phone.capability);
        self.up(Gmm::UpdateRequest { old, capability });
        self.may_ask();
        self.down(Gmm::UpdateAccept(None));
    }

    /// The phone changes to the TLLI of a new P-TMSI.
    fn take_up(&mut self, new: Temporary) {
        self.may_ask();
        let old_tlli = Some(std::mem::replace(&mut self.tlli, new.value));
        self.up(Gmm::Complete);
        self.may_ask();
        self.send_down(Gmm::UserData, Stated { old_tlli, ..self.stated() });
        self.script.adopt(new, new.value.into());
    }
}
