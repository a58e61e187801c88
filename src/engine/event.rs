//! What the engine reports to those who watch.

use crate::types::{Identity, Imsi, Kind, Reason, Stamp, System, described};
use serde::{Serialize, Serializer};

described! {
    /// What happened.
    Outcome {
        Learned = "learned", "A message carried a capability.";
        Deleted = "deleted", "A stored capability was deleted.";
        Answered = "answered", "A RA-CAPABILITY-UPDATE was answered.";
        Enriched = "enriched", "A capability was added to a core message.";
        Skipped = "skipped", "A message was not learned from, answered or enriched.";
        Forwarded = "forwarded", "A frame or message passed with no other event. Only a trace reports this.";
    }
}

/// How much the engine reports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Detail {
    #[default]
    Off,
    Events,
    /// Events, and a `forwarded` for each other frame or message.
    Trace,
}

/// What an S1 or N2 connection knows of its phone, beside identities. Both are 0 if unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Phone {
    /// The Masked IMEISV.
    pub device: u64,
    /// When the connection was opened, which tells it from the worker's others.
    pub connection: Stamp,
}

/// One decision. It serialises to a line of `replay --json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, schemars::JsonSchema)]
pub struct Event {
    /// The frame's number in a capture, or on a live port its number on `worker`. 0 if no frame caused it.
    pub frame: u64,
    /// None only in a trace, for a frame of no known link.
    #[serde(serialize_with = "interface")]
    #[schemars(with = "Option<String>", extend("enum" = ["gb", "s1", "n2", null]))]
    pub interface: Option<System>,
    #[schemars(with = "String", extend("enum" = Outcome::ALL))]
    pub event: Outcome,
    /// As the specification writes it, such as `INITIAL CONTEXT SETUP REQUEST`; empty if there is none.
    pub message: &'static str,
    pub imsi: Option<Imsi>,
    /// The temporary identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<Identity>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<Kind>,
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "octets")]
    #[schemars(with = "Option<String>", description = "Hex.")]
    pub capability: Option<Vec<u8>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    #[serde(skip)]
    pub phone: Phone,
    #[serde(skip)]
    pub worker: usize,
    #[serde(skip)]
    pub stamp: Stamp,
}

fn interface<S: Serializer>(system: &Option<System>, out: S) -> Result<S::Ok, S::Error> {
    system.map(System::interface).serialize(out)
}

fn octets<S: Serializer>(octets: &Option<Vec<u8>>, out: S) -> Result<S::Ok, S::Error> {
    octets.as_ref().map(hex::encode).serialize(out)
}
