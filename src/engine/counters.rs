//! A worker's counters, each declared with its description.

use super::event::Outcome;
use crate::types::{Reason, System, described};
use std::ops::{Index, IndexMut};

described! {
    /// A number that only rises.
    Counter {
        RanReceived = "ran_received_frames", "Frames received on the RAN port.";
        CoreReceived = "core_received_frames", "Frames received on the core port.";
        RanSent = "ran_sent_frames", "Frames sent on the RAN port.";
        CoreSent = "core_sent_frames", "Frames sent on the core port.";
        TxDropped = "tx_dropped_frames", "Frames dropped because a TX queue stayed full.";
        Polls = "polls", "Turns of the worker's loop.";
        IdlePolls = "idle_polls", "Turns of the worker's loop that found no work.";
        Steered = "steered_frames", "SCTP frames passed to the worker that holds their association.";
        RingSent = "ring_batches", "Batches sent to other workers.";
        RingFull = "ring_full", "Changes, requests and frames that found the ring to another worker full.";
        HoldTimeouts = "hold_timeouts", "Frames that went on because another worker was late with a record, or too many frames waited.";
        BadChecksums = "bad_checksum_frames", "Frames that were forwarded unread because of an IP, UDP or SCTP checksum.";
        NoBuffer = "no_buffer", "Times that the pool had no mbuf for a new frame.";
        FragmentsMade = "fragments_made", "IP fragments made by enrichment.";
        BackOffs = "back_offs", "Back-offs that began, each for one radio node.";
        DatagramsDropped = "datagrams_dropped", "IP reassemblies given up; their fragments were forwarded.";
        AssociationsEvicted = "associations_evicted", "Associations forgotten at limits.associations.";
        ConnectionsEvicted = "connections_evicted", "UE connections forgotten at limits.connections.";
        ConnectionsExpired = "connections_expired", "UE connections forgotten after limits.connection_ttl_s, or with their association.";
        ProceduresEvicted = "gmm_procedures_evicted", "GMM procedures forgotten at limits.gb_procedures.";
        CellsEvicted = "bssgp_cells_evicted", "Gb cells whose routeing area was forgotten, to make room for another's.";
        RecordsEvicted = "records_evicted", "Records removed to make room.";
        RecordsExpired = "records_expired", "Records removed after limits.record_ttl_s.";
        EventsDropped = "events_dropped", "Events that a watcher was too slow to take.";
    }
}

described! {
    /// A number that rises and falls.
    Gauge {
        Subscribers = "subscribers", "Records that hold a capability. A subscriber on two systems counts twice.";
        ImsiEntries = "imsi_entries", "Records that are filed under an IMSI.";
        TemporaryEntries = "temporary_entries", "Temporary identities that lead to a record.";
        Profiles = "profiles", "Distinct combinations of capabilities and marks.";
        TableOctets = "table_bytes", "Memory mapped for the tables.";
        Associations = "associations", "SCTP associations that are followed.";
        Connections = "connections", "UE connections that are followed.";
        Procedures = "gmm_procedures", "GMM procedures that are followed.";
        ReassemblyOctets = "reassembly_bytes", "Memory that holds incomplete IP datagrams and SCTP messages.";
        HeldFrames = "held_frames", "Frames that wait for another worker's record.";
        RingBacklog = "ring_backlog", "Batches that wait in this worker's ring.";
    }
}

/// The numbers of one worker, or the sum of several.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counters {
    counters: [u64; Counter::COUNT],
    gauges: [u64; Gauge::COUNT],
    /// By system, outcome and reason; the last column is for none.
    events: [[[u64; Reason::COUNT + 1]; Outcome::COUNT]; 3],
}

impl Default for Counters {
    fn default() -> Self {
        Self { counters: [0; _], gauges: [0; _], events: [[[0; _]; _]; _] }
    }
}

impl Counters {
    #[inline]
    pub fn count(&mut self, system: System, outcome: Outcome, reason: Option<Reason>, times: u64) {
        self.events[system as usize][outcome as usize]
            [reason.map_or(Reason::COUNT, |reason| reason as usize)] += times;
    }

    /// The events of one outcome and reason. An `answered` without a reason is a hit; with one, a negative answer.
    pub fn events(&self, system: System, outcome: Outcome, reason: Option<Reason>) -> u64 {
        self.events[system as usize][outcome as usize]
            [reason.map_or(Reason::COUNT, |reason| reason as usize)]
    }

    /// The events of one outcome, whatever their reason.
    pub fn total(&self, system: System, outcome: Outcome) -> u64 {
        self.events[system as usize][outcome as usize].iter().sum()
    }

    pub fn add(&mut self, other: &Self) {
        let events = self.events.as_flattened_mut().as_flattened_mut();
        let mine = self.counters.iter_mut().chain(&mut self.gauges).chain(events);
        let theirs = other
            .counters
            .iter()
            .chain(&other.gauges)
            .chain(other.events.as_flattened().as_flattened());
        mine.zip(theirs).for_each(|(mine, theirs)| *mine += theirs);
    }
}

macro_rules! index_by {
    ($($key:ty => $field:ident),*) => {$(
        impl Index<$key> for Counters {
            type Output = u64;

            #[inline]
            fn index(&self, key: $key) -> &u64 {
                &self.$field[key as usize]
            }
        }

        impl IndexMut<$key> for Counters {
            #[inline]
            fn index_mut(&mut self, key: $key) -> &mut u64 {
                &mut self.$field[key as usize]
            }
        }
    )*};
}
index_by!(Counter => counters, Gauge => gauges);
