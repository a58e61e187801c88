//! How these values are written in JSON, for the API's OpenAPI document.

use super::{Identity, Imsi, Kind, Reason, System};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use std::borrow::Cow;

/// Stands for an [`Identity`] that is no IMSI.
pub struct TemporarySchema;

macro_rules! schemas {
    ($($type:ty as $name:literal = |$generator:pat_param| $schema:tt;)*) => {$(
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                $name.into()
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )*};
}

schemas! {
    Imsi as "Imsi" = |_| {
        "type": "string",
        "description": "A response gives the bare digits.",
        "pattern": "^(imsi-)?[0-9]{6,15}$",
        "examples": ["imsi-001010000000001"],
    };
    TemporarySchema as "Temporary" = |_| {
        "type": "string",
        "pattern": "^((tlli|p-tmsi)-[0-9a-f]{8}|s-tmsi-[0-9a-f]{10}|5g-s-tmsi-[0-9a-f]{12})$",
        "examples": ["s-tmsi-01c0000001"],
    };
    Identity as "Identity" = |generator| {
        "oneOf": [generator.subschema_for::<Imsi>(), generator.subschema_for::<TemporarySchema>()],
    };
    Kind as "Kind" = |_| {"type": "string", "description": "A kind of capability.", "enum": Kind::ALL};
    System as "System" = |_| {"type": "string", "enum": System::ALL};
    Reason as "Reason" = |_| {"type": "string", "enum": Reason::ALL};
}
