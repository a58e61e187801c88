//! The reference core's knowledge, and the steps in which it writes a procedure down.

use crate::frames::Path;
use crate::nas::Security;
use capcache::cache::Change;
use capcache::types::{Imsi, Key, Node, System};
use fastrand::Rng;
use std::collections::{BTreeSet, VecDeque};

pub const NODES: u8 = 3;
pub const RADIO_NODES: u8 = 4;
/// Two further radio nodes, which only some networks have.
pub const NB_IOT: u8 = RADIO_NODES;
pub const N3IWF: u8 = RADIO_NODES + 1;
/// What is added to the number of a phone's capability on NB-IoT.
pub const NARROWBAND: u8 = 100;
pub const SUBSCRIBERS: usize = 24;
/// So few temporary identities that each is soon used again, and at several nodes at once.
const TEMPORARIES: u32 = 2 * SUBSCRIBERS as u32 + 4;
/// Only impostors have this capability.
pub const FORGED: u8 = 0xff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ciphering {
    Never,
    Always,
    /// By phone.
    Mixed,
}

/// A kind of network.
#[derive(Clone, Copy, Debug)]
pub struct Network {
    pub system: System,
    pub ciphering: Ciphering,
    /// S1 and N2: the core sends the Masked IMEISV. Gb: it puts the capability in DL-UNITDATA.
    pub describes: bool,
    /// The core tells the API of each temporary identity.
    pub binds: bool,
    /// The core supplies the capability itself, until it loses it.
    pub stores: bool,
    pub hazards: &'static [Hazard],
}

/// What makes an S1 or N2 network harder to follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hazard {
    /// All phones have one Masked IMEISV, and their own capabilities.
    Twins,
    /// The gateway gives a new tunnel at each service request (TS 23.502 4.2.3.2).
    NewTunnels,
    /// Whole procedures take links that the appliance is not on.
    OutOfSight,
    /// Some messages go around the appliance.
    MissedMessages,
    /// Phones spend time on the other system, and come back with a mapped GUTI.
    OtherSystem,
    NbIot,
    Non3gpp,
    /// Half of the radio nodes reach each core node at another address.
    TwoAddresses,
    /// The associations are older than the appliance.
    SetupsNotSeen,
}

impl Network {
    pub fn has(&self, hazard: Hazard) -> bool {
        self.hazards.contains(&hazard)
    }
}

/// What stayed in clear of a phone's state at the end of a procedure.
#[derive(Clone, Copy, Debug)]
pub struct Trace {
    pub imsi: Imsi,
    pub temporary: Option<Temporary>,
    pub tunnel: Option<Tunnel>,
    pub security: Security,
}

#[derive(Clone, Copy, Debug)]
pub struct Phone {
    pub device: u64,
    pub security: u16,
    pub capability: u8,
    pub ciphers: bool,
}

/// The octets of a numbered capability. Those for paging differ from the radio capability's.
pub fn octets(capability: u8, for_paging: bool) -> Vec<u8> {
    let mut octets = vec![capability; 6 + usize::from(capability % 7)];
    octets[0] = 1 + u8::from(for_paging);
    octets
}

/// A number that only one phone has at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lease {
    Temporary(Temporary),
    Tlli(Path, u32),
    RanId(Path, u16),
    CoreId(u8, u16),
    Tunnel(Tunnel),
}

/// The core's end of a GTP-U tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tunnel {
    pub gateway: u8,
    pub teid: u8,
}

/// A P-TMSI, M-TMSI or 5G-TMSI.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Temporary {
    pub node: u8,
    pub value: u32,
}

#[derive(Clone, Debug)]
pub struct Subscriber {
    pub imsi: Imsi,
    /// Its SUCI is not under the null scheme.
    pub concealed: bool,
    pub phone: Phone,
    pub path: Path,
    pub attached: bool,
    /// What the SIM holds, and whether the core still knows it.
    pub temporary: Option<Temporary>,
    pub known: bool,
    pub core_has_capability: bool,
    pub security: Security,
    pub tunnel: Option<Tunnel>,
    /// Something of it has passed unseen, and no context setup of it has been seen since.
    pub is_stranger: bool,
    /// Every capability that it has had.
    pub past: BTreeSet<u8>,
    pub past_temporaries: BTreeSet<u32>,
}

/// What the appliance may supply for a message.
#[derive(Clone, Copy, Debug)]
pub struct Truth {
    pub imsi: Imsi,
    /// None if the procedure forbids any.
    pub capability: Option<u8>,
    pub for_paging: bool,
    /// Whether it counts toward the hit rate.
    pub counts: bool,
}

#[derive(Clone, Debug)]
pub struct Message {
    pub path: Path,
    pub uplink: bool,
    pub octets: Vec<u8>,
    pub name: String,
    pub truth: Option<Truth>,
}

#[derive(Debug)]
pub enum Step {
    Send(Message),
    /// It goes around the appliance.
    Bypass(Message),
    /// Sent only if the appliance did not supply the message before.
    OnMiss(Message),
    Api(Change),
    Free(Lease),
    /// Time passes on the air, and the rings run empty.
    Pause,
}

/// What all core nodes know.
pub struct Core {
    pub network: Network,
    pub rng: Rng,
    pub leases: BTreeSet<Lease>,
    /// Identities whose phone left without a word on the link.
    pub abandoned: BTreeSet<Temporary>,
    pub traces: Vec<Trace>,
}

impl Core {
    pub fn new_phone(&mut self) -> Phone {
        let ciphers = match self.network.ciphering {
            Ciphering::Mixed => self.rng.bool(),
            ciphering => ciphering == Ciphering::Always,
        };
        let (model, twins) = (self.rng.u64(..100_000_000), self.network.has(Hazard::Twins));
        let device = format!("35{:08}ffff01", if twins { 1 } else { model });
        Phone {
            device: u64::from_str_radix(&device, 16).unwrap(),
            security: 0xc000 | self.rng.u16(..2) << 13 & if twins { 0 } else { !0 },
            capability: self.rng.u8(..40),
            ciphers,
        }
    }

    pub fn new_subscriber(&mut self, number: usize) -> Subscriber {
        let phone = self.new_phone();
        Subscriber {
            imsi: format!("00101{number:010}").parse().unwrap(),
            concealed: self.network.system == System::FiveGs && self.rng.bool(),
            phone,
            path: self.any_path(),
            attached: false,
            temporary: None,
            known: false,
            core_has_capability: false,
            security: Security::default(),
            tunnel: None,
            is_stranger: false,
            past: [phone.capability].into(),
            past_temporaries: BTreeSet::new(),
        }
    }

    /// On Gb a cell has one SGSN; an eNB or gNB reaches every node.
    pub fn any_path(&mut self) -> Path {
        let (ran, node) = (self.rng.u8(..RADIO_NODES), self.rng.u8(..NODES));
        let first_cell = if self.network.system == System::Gprs { node * RADIO_NODES } else { 0 };
        Path { ran: first_cell + ran, node }
    }

    /// The first number that `pick` gives and nobody has.
    pub fn lease<T: Copy>(
        &mut self,
        mut pick: impl FnMut(&mut Rng) -> T,
        lease: impl Fn(T) -> Lease,
    ) -> T {
        loop {
            let number = pick(&mut self.rng);
            if self.leases.insert(lease(number)) {
                return number;
            }
        }
    }
}

/// One subscriber's next procedure, as it is written down.
pub struct Script<'a> {
    pub core: &'a mut Core,
    pub who: &'a mut Subscriber,
    pub steps: &'a mut VecDeque<Step>,
}

impl Script<'_> {
    pub fn one_in(&mut self, count: u8) -> bool {
        self.core.rng.u8(..count) == 0
    }

    pub fn push(&mut self, step: Step) {
        self.steps.push_back(step);
    }

    pub fn truth(&self, counts: bool) -> Truth {
        Truth {
            imsi: self.who.imsi,
            capability: Some(self.who.phone.capability),
            for_paging: false,
            counts,
        }
    }

    pub fn change_capability(&mut self) {
        self.who.phone.capability = self.core.rng.u8(..40);
        self.who.past.insert(self.who.phone.capability);
    }

    pub fn change_phone(&mut self) {
        self.who.phone = self.core.new_phone();
        self.who.past.insert(self.who.phone.capability);
    }

    pub fn new_temporary(&mut self) -> Temporary {
        let (node, network) = (self.who.path.node, self.core.network);
        // "The risk that remains" in docs/conformance.md: an identity that goes unseen to a phone that
        // had it before, or from one that left without a word where no Masked IMEISV tells them apart.
        let (hidden, mut shunned) = (
            network.system != System::Gprs && self.who.phone.ciphers,
            BTreeSet::<Temporary>::new(),
        );
        if hidden && network.hazards.is_empty() {
            shunned
                .extend(self.who.past_temporaries.iter().map(|&value| Temporary { node, value }));
        }
        if hidden && network.ciphering == Ciphering::Mixed && !network.describes {
            shunned.extend(&self.core.abandoned);
        }
        // A core that binds names no node, so its nodes' identities must differ.
        let first = 0xc000_0100 + if network.binds { 0x100 * u32::from(node) } else { 0 };
        let pick = |rng: &mut Rng| {
            let mut all = (first + rng.u32(..TEMPORARIES)..).map(|value| Temporary { node, value });
            all.find(|temporary| !shunned.contains(temporary)).unwrap()
        };
        let new = self.core.lease(pick, Lease::Temporary);
        if !hidden {
            self.core.abandoned.remove(&new);
        }
        self.who.past_temporaries.insert(new.value);
        new
    }

    /// The subscriber has `new` from here on.
    pub fn adopt(&mut self, new: Temporary, key_value: u64) {
        self.give_up_temporary();
        (self.who.temporary, self.who.known, self.who.attached) = (Some(new), true, true);
        if self.core.network.binds {
            let temporary = Key::temporary(self.core.network.system, key_value, Node::ANY);
            self.push(Step::Api(Change::Bind { temporary, imsi: self.who.imsi }));
        }
    }

    pub fn give_up_temporary(&mut self) {
        if let (Some(old), true) = (self.who.temporary, std::mem::take(&mut self.who.known)) {
            self.push(Step::Free(Lease::Temporary(old)));
        }
    }

    /// A gateway hands out the lowest TEID that is free.
    pub fn new_tunnel(&mut self) -> Tunnel {
        let gateway = self.core.rng.u8(..2);
        let mut all = (1..=u8::MAX).map(|teid| Tunnel { gateway, teid });
        let new = self.core.lease(|_| all.next().unwrap(), Lease::Tunnel);
        self.give_up_tunnel();
        *self.who.tunnel.insert(new)
    }

    pub fn give_up_tunnel(&mut self) {
        if let Some(old) = self.who.tunnel.take() {
            self.push(Step::Free(Lease::Tunnel(old)));
        }
    }

    /// The phone does not name its temporary identity again.
    pub fn abandon(&mut self) {
        self.core.abandoned.extend(self.who.temporary.filter(|_| self.who.known));
    }

    /// The core forgets the subscriber, and says so on no link.
    pub fn purge(&mut self) {
        self.abandon();
        if self.core.network.binds {
            self.delete_by_api();
        }
        self.give_up_temporary();
        self.give_up_tunnel();
        self.who.attached = false;
    }

    pub fn delete_by_api(&mut self) {
        let key = Key::imsi(self.core.network.system, self.who.imsi);
        self.push(Step::Api(Change::Remove { key, before: u64::MAX }));
    }
}
