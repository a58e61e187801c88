//! Values that the API writes in a form of its own.

use crate::types::{Node, Stamp};
use schemars::JsonSchema;
use serde::{Serialize, Serializer};
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

/// The core node at which a temporary identity is valid.
#[derive(Clone, Copy, JsonSchema)]
#[schemars(rename = "Node", extend("pattern" = "^(any|[0-9a-f]{8})$"))]
pub struct NodeName(#[schemars(with = "String")] pub Node);

impl FromStr for NodeName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut octets = [0; 4];
        if text != "any" {
            hex::decode_to_slice(text, &mut octets).map_err(
                |_| "a node is \"any\" or 8 hexadecimal digits, as a subscriber's record shows it",
            )?;
        }
        Ok(Self(Node(u32::from_be_bytes(octets))))
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Node::ANY => out.write_str("any"),
            Node(number) => write!(out, "{number:08x}"),
        }
    }
}

impl Serialize for NodeName {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

/// RFC 3339, in UTC.
#[derive(Clone, Copy, JsonSchema)]
#[schemars(extend("format" = "date-time"))]
pub struct Time(#[schemars(with = "String")] pub Stamp);

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(self.0);
        out.collect_str(&humantime::format_rfc3339_micros(time))
    }
}
