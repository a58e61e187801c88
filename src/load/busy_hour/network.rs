//! Runs the procedures over the associations, and judges what the appliance added to them.

use super::call::{Call, Parts, Status};
use super::capability::Capabilities;
use super::model::{Model, Node, PROCEDURES_A_HEARTBEAT};
use super::per::Writer;
use super::phones::Phones;
use super::procedure::{Message, Procedure};
use super::sctp::{Arrival, Associations};
use super::{ngap, s1ap};
use crate::load::{FrameKind, Side, Sink, System, Tally, Traffic, ip};
use std::collections::VecDeque;

/// The most frames that one side of a call sends at once: the longest indication, and what follows it.
const LONGEST_TURN: usize = 14;

/// What the transactions of a [`BusyHour`] are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Each association is set up in turn.
    Setup,
    /// Each subscriber attaches in turn.
    Teach,
    /// Each subscriber makes a service request in turn.
    WarmUp,
    /// Service requests, path switches, area updates and attaches, of random subscribers.
    Mix,
}

/// The network's traffic. Releases, heartbeats and SACKs follow from the transactions, and are not any.
pub struct BusyHour {
    phones: Phones,
    associations: Associations,
    calls: Vec<Call>,
    free: Vec<u32>,
    /// The calls whose next messages are to be sent.
    ready: VecDeque<u32>,
    writer: Writer,
    phase: Phase,
    /// The transactions of this phase so far.
    started: u64,
    /// The most frames in flight.
    window: usize,
}

#[inline(always)]
fn write(call: &Call, message: Message, parts: Parts, from: &Capabilities, out: &mut Writer) {
    out.clear();
    match call.node().system() {
        System::Eps => s1ap::write(call, message, parts, from, out),
        System::FiveGs => ngap::write(call, message, parts, from, out),
    }
}

#[inline(always)]
fn frame_kind(message: Message, status: Status) -> FrameKind {
    let (kept, fillable) =
        (status.contains(Status::KEPT_BY_CORE), status.contains(Status::FILLABLE));
    match message {
        Message::Heartbeat(_) | Message::HeartbeatAck(_) => FrameKind::Heartbeat,
        Message::InitialUe => FrameKind::InitialUeMessage,
        Message::DownlinkNas | Message::UplinkNas(_) => FrameKind::NasTransport,
        Message::ContextSetup if kept => FrameKind::SetupWithCapability,
        Message::ContextSetup if fillable => FrameKind::SetupToFill,
        Message::ContextSetup => FrameKind::SetupNotToFill,
        Message::ContextSetupResponse => FrameKind::SetupResponse,
        Message::Indication => FrameKind::Indication,
        Message::Paging if fillable && !kept => FrameKind::PagingToFill,
        Message::Paging => FrameKind::PagingNotToFill,
        Message::PathSwitchRequest | Message::PathSwitchAcknowledge => FrameKind::PathSwitch,
        Message::ReleaseRequest | Message::ReleaseCommand | Message::ReleaseComplete => {
            FrameKind::Release
        }
        _ => FrameKind::Other,
    }
}

impl BusyHour {
    /// A network in [`Phase::Setup`], which has at most `window` frames in flight.
    ///
    /// `seed` also gives the tags and TSNs, so use a new one for each run against the same appliance.
    pub fn new(model: Model, window: usize, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            associations: Associations::new(&model, &mut random),
            phones: Phones::new(model, random),
            calls: Vec::new(),
            free: Vec::new(),
            ready: VecDeque::new(),
            writer: Writer::new(),
            phase: Phase::Setup,
            started: 0,
            window,
        }
    }

    /// The number of transactions in a phase. The mix has no end.
    pub fn length(&self, phase: Phase) -> u64 {
        match phase {
            Phase::Setup => self.associations.count().into(),
            Phase::Teach | Phase::WarmUp => self.phones.model.subscribers.into(),
            Phase::Mix => u64::MAX,
        }
    }

    /// Sets what the next transactions are. None may be under way.
    pub fn enter(&mut self, phase: Phase) {
        if phase != self.phase {
            (self.phase, self.started) = (phase, 0);
        }
    }

    pub fn set_window(&mut self, window: usize) {
        self.window = window;
    }

    fn calls_under_way(&self) -> usize {
        self.calls.len() - self.free.len()
    }

    #[inline(always)]
    fn has_room(&self) -> bool {
        let in_flight = self.associations.in_flight();
        in_flight == 0 || in_flight + LONGEST_TURN <= self.window
    }

    #[inline(always)]
    fn add(&mut self, call: Call) -> u32 {
        let slot = self.free.pop().unwrap_or(self.calls.len() as u32);
        match self.calls.get_mut(slot as usize) {
            Some(place) => *place = call,
            None => self.calls.push(call),
        }
        self.ready.push_back(slot);
        slot
    }

    /// Starts a transaction, and gives its call.
    #[inline]
    fn start(&mut self) -> u32 {
        let (number, nodes) = (self.started, u64::from(self.associations.count()));
        self.started += 1;
        let call = match self.phase {
            Phase::Setup => {
                return self.add(self.phones.node_call(Procedure::NodeSetup, Node(number as u16)));
            }
            Phase::Teach => self.phones.start_attach(number as usize),
            Phase::WarmUp => self.phones.start_service_request(number as usize),
            Phase::Mix => self.phones.start_any(),
        };

        // Timers run as on associations of 1,000 subscribers, whatever the size and speed of the run.
        // There a procedure starts every 144 ms, which serves as the delay of a SACK.
        self.associations.expire_timers(Node((number % nodes) as u16));
        if self.started.is_multiple_of(PROCEDURES_A_HEARTBEAT) {
            let beat = number / PROCEDURES_A_HEARTBEAT;
            let procedure = Procedure::Heartbeat([Side::Ran, Side::Core][beat as usize % 2]);
            self.add(self.phones.node_call(procedure, Node((beat / 2 % nodes) as u16)));
        }
        self.add(call)
    }

    /// Sends SACKs and then messages, as far as the window lets it. True if nothing is left.
    #[inline]
    fn send_what_is_due(&mut self, sink: &mut impl Sink, tally: &mut Tally) -> bool {
        while self.has_room() {
            if self.associations.sacks_due() > 0 {
                self.associations.send_sack(sink, tally);
            } else if let Some(slot) = self.ready.pop_front() {
                self.take_turn(slot, sink, tally);
            } else {
                return true;
            }
        }
        false
    }

    /// Sends a call's messages up to the other side's next.
    #[inline]
    fn take_turn(&mut self, slot: u32, sink: &mut impl Sink, tally: &mut Tally) {
        let Self { phones, associations, writer, .. } = self;
        let call = &mut self.calls[slot as usize];
        let node = call.node();
        let messages = &call.procedure.messages(node.system())[usize::from(call.next)..];
        let from = messages[0].sender();
        for &message in messages.iter().take_while(|message| message.sender() == from) {
            call.next += 1;
            if message == Message::Indication {
                if call.ran_has_capability {
                    continue;
                }
                tally.taught += 1;
            }

            let parts = phones.before_sending(call, message);
            sink.announce(frame_kind(message, call.phone().status));
            writer.clear();
            if associations.write_control(node, message, writer) {
                associations.send_control((node, from, slot), writer, sink, tally);
                call.awaited += 1;
                continue;
            }
            write(call, message, parts, &phones.capabilities, writer);
            if message == Message::Paging {
                // A page fits one chunk, whose headers leave it as it is.
                for node in node.area(phones.model.nodes_in_system()) {
                    associations.send_message((node, from, slot), false, writer, sink, tally);
                    call.awaited += 1;
                }
            } else {
                let ue_associated = call.procedure != Procedure::NodeSetup;
                associations.send_message((node, from, slot), ue_associated, writer, sink, tally);
                call.awaited += 1;
            }
        }
    }

    #[inline]
    fn finish(&mut self, slot: u32, tally: &mut Tally) {
        let call = &self.calls[slot as usize];
        if !matches!(call.procedure, Procedure::Release | Procedure::Heartbeat(_)) {
            tally.complete(Some(slot));
        }
        let release = match call.procedure {
            Procedure::NodeSetup | Procedure::Heartbeat(_) => None,
            _ => self.phones.finish(call),
        };
        self.free.push(slot);
        if let Some(release) = release {
            self.add(release);
        }
    }
}

/// The parts that a rewritten message has, if it is the core's own with this phone's present ones added.
#[inline(never)]
fn parts_added(
    call: &Call,
    message: Message,
    rewritten: &[u8],
    capabilities: &Capabilities,
    scratch: &mut Writer,
) -> Option<Parts> {
    let parts = |radio, paging| Parts { radio, paging };
    let allowed: &[Parts] = match (message, call.node().system()) {
        // TS 23.401 5.11.2: the setup of an attach has none.
        _ if call.procedure == Procedure::Attach => &[],
        _ if call.phone().status.contains(Status::KEPT_BY_CORE) => &[],
        (Message::Paging, _) => &[parts(false, true)],
        (Message::ContextSetup, System::Eps) => &[parts(true, false)],
        (Message::ContextSetup, System::FiveGs) => {
            &[parts(true, true), parts(true, false), parts(false, true)]
        }
        _ => &[],
    };
    allowed.iter().copied().find(|&parts| {
        write(call, message, parts, capabilities, scratch);
        scratch.message() == rewritten
    })
}

impl Traffic for BusyHour {
    #[inline]
    fn send(&mut self, count: usize, sink: &mut impl Sink, tally: &mut Tally) -> usize {
        let most_calls = if matches!(self.phase, Phase::WarmUp | Phase::Mix) {
            self.phones.most_calls()
        } else {
            usize::MAX
        };
        let mut started = 0;
        while self.send_what_is_due(sink, tally)
            && started < count
            && self.started < self.length(self.phase)
            && self.calls_under_way() < most_calls
        {
            tally.start(Some(self.start()));
            started += 1;
        }
        started
    }

    #[inline]
    fn receive(&mut self, side: Side, frame: &[u8], tally: &mut Tally) {
        if !ip::is_ours(frame) {
            tally.foreign += 1;
            return;
        }
        let Some(Arrival { call: slot, rewritten }) = self.associations.receive(side, frame, tally)
        else {
            return;
        };
        let call = &mut self.calls[slot as usize];
        let system = call.node().system();
        let messages = call.procedure.messages(system);
        // A message that may be filled is the only one of its turn.
        let message = messages[usize::from(call.next) - 1];

        let mut added = Parts::default();
        if let Some(rewritten) = rewritten {
            match parts_added(call, message, rewritten, &self.phones.capabilities, &mut self.writer)
            {
                Some(parts) => added = parts,
                None => tally.wrong(rewritten),
            }
        }

        let status = call.phone().status;
        let (kept, fillable) =
            (status.contains(Status::KEPT_BY_CORE), status.contains(Status::FILLABLE));
        let fills = &mut tally.fills[system as usize];
        if message == Message::ContextSetup {
            call.ran_has_capability =
                kept || added.radio || fillable && self.phones.model.assume_filled;
            if !kept {
                fills.setups.count(fillable, added.radio);
                *if added.radio { &mut tally.answered } else { &mut tally.unanswered } += 1;
            }
        } else if message == Message::Paging && !kept {
            fills.pages.count(fillable, added.paging);
        }

        call.awaited -= 1;
        if call.awaited > 0 {
            return;
        }
        if usize::from(call.next) < messages.len() {
            self.ready.push_back(slot);
        } else {
            self.finish(slot, tally);
        }
    }

    fn waiting(&self) -> usize {
        self.ready.len()
    }

    fn wind_down(&mut self) -> usize {
        let unfinished = self.calls_under_way().max(self.associations.in_flight());
        if unfinished == 0 {
            for node in 0..self.associations.count() {
                self.associations.expire_timers(Node(node));
            }
        }
        unfinished + self.associations.sacks_due()
    }
}
