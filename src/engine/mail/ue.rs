//! What workers ask and tell each other about S1 and N2.

use super::phone::PhoneContext;
use crate::cache::{Found, Locator};
use crate::types::{Access, Area, Key, Node, Stamp, System};
use serde::{Deserialize, Serialize};
use std::num::NonZeroU64;

#[derive(Debug)]
pub enum WorkerMessage {
    Fetch { locator: Locator, ticket: u32 },
    Fetched { ticket: u32, found: Option<Found>, version: u32 },
    Seek(Source),
    Sought(Source, Sought),
    Learned(Fact),
}

impl WorkerMessage {
    pub fn wanted_record(&self) -> Option<Locator> {
        if let Self::Fetch { locator, .. } = *self { Some(locator) } else { None }
    }
}

/// How a connection names the one that it continues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    /// A handover: a hash of the transparent container, which the core passes on untouched.
    Container(NonZeroU64),
    /// A path switch.
    CoreId { system: System, core: Node, id: u64 },
    /// The core answers on another association of the radio node, which `radio_node` is a hash of.
    RanId { system: System, core: Node, radio_node: u64, id: u32, core_id: Option<u64> },
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Sought {
    #[default]
    Nothing,
    /// A core node that may be the same one has a connection with that id, and it has this record.
    Possible(Key),
    /// The connection has ended, or is to end, and had been open since then.
    Found(PhoneContext, Stamp),
}

/// Something that the wire has shown of the network itself. The state folder stores these.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    CoreNode {
        node: u32,
        vlans: u64,
    },
    /// Two addresses were seen as one end of an association.
    SameCoreNode(u32, u32),
    /// GUMMEIs or GUAMIs, each a pool and a code: all that the node serves, or one more.
    Serves {
        node: u32,
        served: Vec<(u64, u16)>,
        is_complete: bool,
    },
    /// The node has chosen a real cipher for some phone.
    Ciphers(u32),
    Area(Area, Access),
    /// Whether the gateway with this hash of its address keeps a phone's tunnel through idle.
    KeepsTunnels(u32, bool),
}
