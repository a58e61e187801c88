//! Reads and writes one subscriber, by any identity.

use super::call::Call;
use super::dispatch::Server;
use super::operation::{Content, Operation, Route};
use super::reply::{self, Candidate, JSON, OCTETS, Problem, Reply};
use super::values::NodeName;
use super::view;
use crate::cache::Change;
use crate::runtime::{Handle, Subscriber};
use crate::types::{Identity, Imsi, Key, Kind, Node, QMC_CONFIG, System, TemporarySchema};
use crate::wire::qmc;
use axum::http::{Method, StatusCode, header};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

const SUBSCRIBER: &str = "/v1/subscribers/{identity}";
const CAPABILITY: &str = "/v1/subscribers/{identity}/capabilities/{kind}";
const BINDING: &str = "/v1/subscribers/{identity}/identities/{temporary}";
const NODE: &str = "The node of a temporary identity, as a record shows it.";

pub fn operations() -> Vec<Operation> {
    let about = |method, path, id, summary| {
        Route::new(method, path, id, summary)
            .parameter::<Identity>("identity", "An IMSI or a temporary identity.")
            .parameter::<NodeName>("node", NODE)
    };
    let capability = |method, id, summary| {
        about(method, CAPABILITY, id, summary).parameter::<Kind>("kind", "Which capability.")
    };
    let octets = Content(
        OCTETS,
        |_| json_schema!({"type": "string", "format": "binary", "description": "The value of the IE, without type or length."}),
    );
    vec![
        about(Method::GET, SUBSCRIBER, "getSubscriber", "Gives all that is held of a subscriber")
            .json("The subscriber.", get),
        about(
            Method::DELETE,
            SUBSCRIBER,
            "deleteSubscriber",
            "Removes a subscriber's records on every system, if there are any",
        )
        .change(delete),
        capability(Method::GET, "getCapability", "Gives a capability's octets").reply(
            "The octets as they were stored.",
            &[octets],
            get_capability,
        ),
        capability(
            Method::PUT,
            "putCapability",
            "Sets a capability, and makes the record if it is absent",
        )
        .body(octets)
        .change(put_capability),
        capability(Method::DELETE, "deleteCapability", "Removes a capability, if it is there")
            .change(delete_capability),
        Route::new(
            Method::PUT,
            BINDING,
            "bind",
            "Binds a temporary identity to an IMSI, in place of its former one on that system",
        )
        .parameter::<Imsi>("identity", "The subscriber.")
        .parameter::<TemporarySchema>("temporary", "The identity that it was given.")
        .parameter::<NodeName>("node", NODE)
        .change(bind),
        Route::new(
            Method::POST,
            "/v1/bindings",
            "bindMany",
            "Makes many bindings, or none if one is invalid",
        )
        .body(Content::of::<Vec<Binding>>(JSON))
        .change(bind_many),
    ]
}

/// Whom a request is about.
#[derive(Clone, Copy)]
enum Whom {
    Imsi(Imsi),
    /// A temporary identity whose IMSI is not known. There may be no record under it.
    Nameless(Key),
}

impl Whom {
    fn of(handle: &Handle, call: &Call) -> Result<Self, Problem> {
        let (identity, node) = (call.identity()?, call.node()?);
        if let Identity::Imsi(imsi) = identity {
            return match node {
                Some(_) => {
                    Err(Problem::invalid("node goes with a temporary identity, not with an IMSI"))
                }
                None => Ok(Self::Imsi(imsi)),
            };
        }
        let node_of =
            |found: &Subscriber| found.record.temporary().map_or(Node::ANY, |key| key.node);
        let mut found = handle.get(identity)?;
        found.retain(|found| view::is_present(&found.record));
        if let Some(node) = node {
            // As on the wire, a binding for any node serves a node that has no record of its own.
            let own = found.iter().any(|found| node_of(found) == node);
            found.retain(|found| node_of(found) == if own { node } else { Node::ANY });
        }
        found.sort_by_key(node_of);
        let key = match &found[..] {
            [] => temporary(identity, node)?,
            [first, others @ ..]
                if others.iter().all(|other| other.record.key == first.record.key) =>
            {
                first.record.key
            }
            several => {
                let nodes: Vec<_> =
                    several.iter().map(|found| NodeName(node_of(found)).to_string()).collect();
                let detail = format!(
                    "the identity names {} subscribers, at the nodes {}; name one of the nodes, or use the IMSI",
                    nodes.len(),
                    nodes.join(", ")
                );
                let candidates = several.iter().map(|found| Candidate {
                    node: NodeName(node_of(found)),
                    imsi: found.record.imsi(),
                });
                let problem = Problem::new(StatusCode::CONFLICT, "ambiguous", detail);
                return Err(problem.with_candidates(candidates.collect()));
            }
        };
        Ok(key.as_imsi().map_or(Self::Nameless(key), Self::Imsi))
    }

    /// None if only the IMSI could lead to a record on that system.
    fn key(self, system: System) -> Option<Key> {
        match self {
            Self::Imsi(imsi) => Some(Key::imsi(system, imsi)),
            Self::Nameless(key) => (key.system() == system).then_some(key),
        }
    }

    /// At least one record, and at most one for each system.
    fn records(self, handle: &Handle) -> Result<Vec<Subscriber>, Problem> {
        let mut found = handle.get(match self {
            Self::Imsi(imsi) => Identity::Imsi(imsi),
            Self::Nameless(key) => key.identity(),
        })?;
        found.retain(|Subscriber { record, .. }| {
            view::is_present(record) && self.key(record.key.system()) == Some(record.key)
        });
        if found.is_empty() {
            let detail = "no record is held under this identity";
            return Err(Problem::new(StatusCode::NOT_FOUND, "unknown_subscriber", detail));
        }
        Ok(found)
    }
}

fn temporary(identity: Identity, node: Option<Node>) -> Result<Key, Problem> {
    Key::of_temporary(identity, node.unwrap_or(Node::ANY)).ok_or_else(|| {
        Problem::invalid("a temporary identity starts with tlli-, p-tmsi-, s-tmsi- or 5g-s-tmsi-")
    })
}

fn get(server: &Server, call: &Call) -> Result<view::Subscriber, Problem> {
    let records = Whom::of(&server.handle, call)?.records(&server.handle)?;
    Ok(view::Subscriber::of(server, &records))
}

fn delete(server: &Server, call: &Call) -> Result<(), Problem> {
    let whom = Whom::of(&server.handle, call)?;
    let keys = System::ALL.into_iter().filter_map(|system| whom.key(system));
    server.write(keys.map(|key| Change::Remove { key, before: u64::MAX }).collect())
}

fn get_capability(server: &Server, call: &Call) -> Result<Reply, Problem> {
    let kind: Kind = call.segment("{kind}")?;
    let records = Whom::of(&server.handle, call)?.records(&server.handle)?;
    let found = records.iter().find(|found| found.record.key.system() == kind.system());
    match found.and_then(|found| found.record.profile.get(kind)) {
        Some(octets) => Ok(reply::whole(OCTETS, octets.to_vec())),
        None => {
            let detail = format!("the subscriber has no {kind} capability");
            Err(Problem::new(StatusCode::NOT_FOUND, "no_capability", detail))
        }
    }
}

fn put_capability(server: &Server, call: &Call) -> Result<(), Problem> {
    let kind: Kind = call.segment("{kind}")?;
    let whom = Whom::of(&server.handle, call)?;
    check_capability(kind, call)?;
    let key = whom.key(kind.system()).ok_or_else(|| {
        let detail = format!(
            "{kind} is not of this identity's system, and its IMSI is not known; use the IMSI"
        );
        Problem::new(StatusCode::CONFLICT, "other_system", detail)
    })?;
    let capability = Some(server.handle.store().intern(&call.body)?);
    server.write(vec![Change::Set { key, kind, capability }])
}

fn check_capability(kind: Kind, call: &Call) -> Result<(), Problem> {
    // Hex or JSON taken for octets would be supplied to the radio network as a capability.
    let stated = call.head.headers.get(header::CONTENT_TYPE);
    let stated = stated.map_or(Some(OCTETS), |value| value.to_str().ok()?.split(';').next());
    if !stated.is_some_and(|stated| stated.trim().eq_ignore_ascii_case(OCTETS)) {
        return Err(Problem::unsupported(format!(
            "send the capability's own octets, with Content-Type: {OCTETS}"
        )));
    }
    match call.body.len() {
        0 => Err(Problem::invalid("the body is empty; to remove a capability, use DELETE")),
        length if length > kind.max_len() => {
            let most = kind.max_len();
            Err(Problem::too_large(format!("{kind} takes at most {most} octets, not {length}")))
        }
        _ if kind.part() == QMC_CONFIG => qmc::configurations(&call.body)
            .map(drop)
            .map_err(|cause| Problem::invalid(format!("{kind}: {cause}"))),
        _ => Ok(()),
    }
}

fn delete_capability(server: &Server, call: &Call) -> Result<(), Problem> {
    let kind: Kind = call.segment("{kind}")?;
    let key = Whom::of(&server.handle, call)?.key(kind.system());
    let change = key.map(|key| Change::Set { key, kind, capability: None });
    server.write(change.into_iter().collect())
}

fn bind(server: &Server, call: &Call) -> Result<(), Problem> {
    let Identity::Imsi(imsi) = call.identity()? else {
        return Err(Problem::invalid(
            "a temporary identity is bound to an IMSI; name the subscriber by it",
        ));
    };
    let temporary = temporary(call.segment("{temporary}")?, call.node()?)?;
    server.write(vec![Change::Bind { temporary, imsi }])
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Binding {
    #[schemars(with = "Imsi")]
    imsi: Identity,
    #[schemars(with = "TemporarySchema")]
    temporary: Identity,
    #[schemars(with = "Option<NodeName>", skip_serializing_if = "Option::is_none")]
    node: Option<String>,
}

impl Binding {
    fn parse(self) -> Result<(Key, Imsi), &'static str> {
        let NodeName(node) = self.node.as_deref().unwrap_or("any").parse()?;
        match (Key::of_temporary(self.temporary, node), self.imsi) {
            (Some(temporary), Identity::Imsi(imsi)) => Ok((temporary, imsi)),
            _ => Err("imsi must be an IMSI, and temporary a temporary identity"),
        }
    }
}

fn bind_many(server: &Server, call: &Call) -> Result<(), Problem> {
    let bindings: Vec<Binding> = serde_json::from_slice(&call.body).map_err(|cause| {
        Problem::invalid(format!(
            r#"{cause}; send [{{"imsi": "001010000000001", "temporary": "s-tmsi-01c0000001"}}]"#
        ))
    })?;
    let (mut changes, mut owners) = (Vec::new(), std::collections::HashMap::new());
    for (index, binding) in bindings.into_iter().enumerate() {
        let refuse = |cause| Problem::invalid(format!("binding {}: {cause}", index + 1));
        let (temporary, imsi) = binding.parse().map_err(refuse)?;
        // Two IMSIs may be on different workers, whose order is open.
        if owners.insert(temporary, imsi).is_some_and(|other| other != imsi) {
            return Err(refuse(
                "an earlier binding gives its temporary identity to another IMSI; send the two in separate requests",
            ));
        }
        changes.push(Change::Bind { temporary, imsi });
    }
    server.write(changes)
}
