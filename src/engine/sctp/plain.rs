//! The short way for a run of usual frames: IPv4, of a settled association, with a SACK, the next DATA
//! chunk or both. One loop that calls nothing checks them and follows their TSNs, and lists the
//! chunks that need more. A second reads those.

use super::association::Half;
use super::chunked::{Chunked, Origin};
use super::delivery::{Application, Coming, Incoming, is_ready};
use super::reader::{MessageReader, admit};
use super::route;
use super::transport::Transport;
use crate::engine::counters::Counter;
use crate::engine::frame::{Frame, Outlet, Output, Side};
use crate::engine::store::Records;
use crate::memory::{CrcInstruction, Line, move_front};
use crate::wire::ap::{Pdu, Protocol, Role, protocol_of};
use crate::wire::aper::Scratch;
use crate::wire::plain_sctp::PlainSctp;
use crate::wire::sctp::Data;
use crate::wire::{likely, usually};
use arrayvec::ArrayVec;
use std::vec::Drain;

pub const LONGEST_RUN: usize = 128;
const MOST_TASKS: usize = 2 * LONGEST_RUN;

/// Fewer cache misses cost no more when they are needed than they would before.
const FEWEST_TO_PREFETCH: usize = 3;

/// A chunk that is still to be read, with the number of its frame in the run.
#[repr(u8)]
enum Task<'a> {
    Message(u8, Chunked<'a>),
    /// A message that matters only if one before it has grown.
    Response(u8, Chunked<'a>),
    Piece(u8, Half, &'static Protocol, Data<'a>),
    /// With its cumulative TSN and its window.
    Sack(Half, u32, u32),
    /// The frame's association is this other worker's.
    Steer(u8, usize),
}

type Tasks<'a> = ArrayVec<Task<'a>, MOST_TASKS>;

enum Diversion {
    /// By so many new frames.
    Replaced(usize),
    Steered(usize),
}

/// The layers that a run goes through.
pub struct Layers<'a, A> {
    pub transport: &'a mut Transport,
    pub application: &'a mut A,
    pub records: &'a mut Records,
    pub trusts_checksums: bool,
    /// Whether a whole run may go to any other worker.
    pub may_steer: bool,
}

pub struct PlainRun<F> {
    /// The frames that take the place of those that have grown.
    made: Vec<F>,
    /// The frames that do not simply go on, by their number in the run.
    diverted: Vec<(u8, Diversion)>,
    crc: Option<CrcInstruction>,
}

impl<F> Default for PlainRun<F> {
    fn default() -> Self {
        Self {
            made: Vec::with_capacity(1024),
            diverted: Vec::with_capacity(MOST_TASKS),
            crc: CrcInstruction::detect(),
        }
    }
}

impl<F: Frame> PlainRun<F> {
    /// Reads and sends on usual frames at the front, and gives their number. The frame after them may
    /// have been looked at, but nothing was done that may not be done again.
    #[inline(always)]
    pub fn take(
        &mut self,
        frames: &mut Drain<'_, F>,
        first: Origin,
        mut layers: Layers<'_, impl Application>,
        out: &mut Output<F>,
        mut steer: impl FnMut(usize, F, Origin),
    ) -> usize {
        let Some(crc) = self.crc else { return 0 };
        let (run, mut tasks) = (&frames.as_slice()[..frames.len().min(LONGEST_RUN)], Tasks::new());
        let is_simple = !layers.trusts_checksums
            && first.side != Side::Unknown
            && layers.records.outboxes.workers() == 1;
        let count = if is_simple {
            check::<F, true>(run, first.side, crc, &out.pool, &mut layers, &mut tasks)
        } else {
            check::<F, false>(run, first.side, crc, &out.pool, &mut layers, &mut tasks)
        };
        if tasks.len() >= FEWEST_TO_PREFETCH && !layers.trusts_checksums {
            prefetch(&tasks, layers.transport, layers.application, layers.records);
        }
        self.read(
            &tasks,
            first,
            layers.transport,
            layers.application,
            layers.records,
            &mut out.pool,
        );
        drop(tasks);

        let (mut made, mut gone) = (self.made.drain(..), 0);
        for (at, diversion) in self.diverted.drain(..) {
            move_front(frames, usize::from(at) - gone, out.onward(first.side));
            gone = usize::from(at) + 1;
            let Some(frame) = frames.next() else { break };
            match diversion {
                Diversion::Replaced(count) => {
                    move_front(&mut made, count, out.onward(first.side));
                    out.spent.push(frame);
                }
                Diversion::Steered(worker) => steer(worker, frame, first.later(at)),
            }
        }
        move_front(frames, count - gone, out.onward(first.side));
        count
    }

    #[inline(never)]
    fn read(
        &mut self,
        mut tasks: &[Task<'_>],
        first: Origin,
        Transport { associations, reader, .. }: &mut Transport,
        application: &mut impl Application,
        records: &mut Records,
        pool: &mut F::Pool,
    ) {
        while let Some(task) = tasks.split_off_first() {
            let (mut at, mut found) = match *task {
                Task::Message(at, ref found) => (at, found),
                Task::Response(at, ref found) => match associations.slab.get(found.half.place()) {
                    Some(association) if !association.growth.is_idle() => (at, found),
                    _ => continue,
                },
                Task::Piece(at, half, protocol, data) => {
                    reader.read_piece(
                        associations,
                        half,
                        protocol,
                        data,
                        first.later(at),
                        application,
                        records,
                    );
                    continue;
                }
                Task::Steer(at, worker) => {
                    self.diverted.push((at, Diversion::Steered(worker)));
                    continue;
                }
                Task::Sack(half, acknowledged, window) => {
                    let Some(association) = associations.slab.get_mut(half.place()) else {
                        continue;
                    };
                    if first.side == Side::Unknown {
                        association.windows[half.reverse()].advertise(window);
                    }
                    association.acknowledge_growth(half, acknowledged, &reader.growing.radio_nodes);
                    continue;
                }
            };
            let MessageReader { scratch, growing, .. } = reader;
            let (mut scratch, mut pdu) =
                (Scratch(scratch), Pdu::unread(found.protocol, found.data.payload));
            let (is_read, mut is_repeat) = (pdu.read(&mut scratch), false);
            while let Some(association) = likely(associations.slab.get_mut(found.half.place())) {
                let origin = first.later(at);
                let Some(peers) = admit(association, found, is_read, origin, records) else {
                    break;
                };
                let (pdu, number) = (&pdu, origin.number);
                application.deliver(
                    Incoming {
                        pdu,
                        association,
                        is_repeat,
                        found,
                        number,
                        scratch,
                        peers,
                        growing,
                    },
                    records,
                );
                if growing.rewriter.has_grown() {
                    let before = self.made.len();
                    if growing
                        .rewriter
                        .emit(found.frame, &mut Outlet { pool, frames: &mut self.made })
                    {
                        self.diverted.push((at, Diversion::Replaced(self.made.len() - before)));
                    } else {
                        records.outboxes.reporter.counters[Counter::NoBuffer] += 1;
                    }
                }

                // A page that goes to several radio nodes is parsed once.
                if found.message.role != Role::Paging {
                    break;
                }
                match tasks {
                    [Task::Message(next, same), later @ ..]
                        if std::ptr::eq(same.message, found.message)
                            && same.data.payload == found.data.payload
                            && pdu.is_short() =>
                    {
                        (at, found, tasks, scratch, is_repeat) =
                            (*next, same, later, Scratch(&mut []), true)
                    }
                    _ => break,
                }
            }
        }
    }
}

#[inline(never)]
fn prefetch(
    tasks: &[Task<'_>],
    transport: &Transport,
    application: &impl Application,
    records: &Records,
) {
    let coming = tasks.iter().filter_map(|task| {
        let (half, protocol, message, data) = match *task {
            Task::Message(_, Chunked { half, protocol, message, data, .. }) => {
                (half, protocol, message, data)
            }
            Task::Piece(_, half, protocol, data) if data.begins() => {
                (half, protocol, protocol.message(data.payload)?, data)
            }
            _ => return None,
        };
        if message.role == Role::Paging {
            return None;
        }
        let association = transport.associations.slab.get(half.place())?;
        Some(Coming { protocol, role: message.role, octets: data.payload, association })
    });
    application.prefetch(coming, records);
}

/// Lists the tasks of the usual frames at the front, and gives the number of those frames.
///
/// `IS_SIMPLE`: there is one worker, it verifies checksums, and the frames are of one side.
#[inline(never)]
fn check<'a, F: Frame, const IS_SIMPLE: bool>(
    frames: &'a [F],
    side: Side,
    crc: CrcInstruction,
    pool: &F::Pool,
    layers: &mut Layers<'_, impl Application>,
    tasks: &mut Tasks<'a>,
) -> usize {
    let Layers {
        transport: Transport { associations, seed, steering, runs, .. },
        application,
        records,
        trusts_checksums,
        may_steer,
    } = layers;
    *runs += 1;
    let (now, has_other_workers) = (records.now, !IS_SIMPLE && records.outboxes.workers() > 1);
    // Where frames of both sides come together, a SACK must not overtake a message that grows.
    let is_mixed = !IS_SIMPLE && side == Side::Unknown;
    for (at, frame) in frames.iter().enumerate() {
        let mut check_one = || {
            let mut packet = PlainSctp::parse(frame.head())?;
            let flow =
                route::flow_of(packet.addresses(), packet.vlans, packet.ports_and_tag(), seed);
            let Some(half) = associations.of_flow(flow) else {
                usually(has_other_workers && *may_steer)?;
                let holder =
                    steering.holder(route::hash_of_ports_and_tag(seed, packet.ports_and_tag()))?;
                usually(holder != records.outboxes.me)?;
                list(tasks, Task::Steer(at as u8, holder));
                return Some(());
            };
            if IS_SIMPLE || !*trusts_checksums {
                usually(packet.header_is_intact())?;
                usually(frame.sctp_is_verified(pool) || packet.crc_is_right(crc))?;
            }
            let association = likely(associations.slab.get_mut(half.place()))?;
            usually(association.is_settled)?;
            usually(!(has_other_workers && association.is_held))?;
            association.last_seen = now;
            Line::of(&association.peers).hint();

            if let Some((acknowledged, window)) = packet.take_sack() {
                let is_of_radio_node =
                    association.peers.is_none_or(|peers| usize::from(peers.uplink) == half.own());
                let (is_deferred, sent) =
                    (is_mixed && is_of_radio_node, &mut association.windows[half.reverse()]);
                usually(sent.note_usual_acknowledgement(acknowledged))?;
                if !is_deferred {
                    sent.advertise(window);
                }
                if is_deferred || association.growth.awaits_acknowledgement() && is_of_radio_node {
                    list(tasks, Task::Sack(half, acknowledged, window));
                }
                if packet.chunks.is_empty() {
                    return Some(());
                }
            }

            let data = packet.only_data()?;
            usually(association.windows[half.own()].is_next(data.tsn()))?;
            let protocol = protocol_of(data.protocol(), [0; 2])?;
            if has_other_workers && side != Side::Ran {
                // What a message needs depends on those before it.
                let is_first = std::mem::replace(&mut association.last_run, *runs) != *runs;
                if data.begins() && protocol.is_downlink(data.payload) {
                    usually(
                        is_first
                            && is_ready(
                                protocol,
                                data.payload,
                                half,
                                association,
                                *application,
                                records,
                            ),
                    )?;
                }
            }
            association.windows[half.own()].see_next(data.tsn());
            if !data.is_whole() {
                list(tasks, Task::Piece(at as u8, half, protocol, data));
            } else if let Some(message) = protocol.message(data.payload) {
                let found = || Chunked { protocol, message, half, data, frame: frame.head() };
                if message.role != Role::ContextSetupResponse {
                    list(tasks, Task::Message(at as u8, found()));
                } else if is_mixed || !association.growth.is_idle() {
                    list(tasks, Task::Response(at as u8, found()));
                }
            }
            Some(())
        };
        if check_one().is_none() {
            return at;
        }
    }
    frames.len()
}

/// As `push`, which is not inlined.
#[inline(always)]
fn list<'a>(tasks: &mut Tasks<'a>, task: Task<'a>) {
    assert!(tasks.try_push(task).is_ok(), "a frame has two tasks at most");
}
