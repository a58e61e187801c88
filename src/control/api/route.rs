//! The routes, and the parameters of a request.

use super::reply::Problem;
use crate::types::{Identity, Kind, Node};
use hyper::body::Bytes;
use hyper::{Method, StatusCode, header, http::request::Parts};
use serde_json::{Value, json};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Health,
    Readiness,
    Metrics,
    Description,
    List,
    GetSubscriber,
    DeleteSubscriber,
    GetCapability,
    PutCapability,
    DeleteCapability,
    Bind,
    BindMany,
    Events,
    Export,
    Import,
    Inventory,
}

/// A route with its method, its path and the names that its query may have.
pub struct Operation {
    pub route: Route,
    method: &'static str,
    pub path: &'static str,
    query: &'static [&'static str],
}

const SUBSCRIBER: &str = "/v1/subscribers/{identity}";
const CAPABILITY: &str = "/v1/subscribers/{identity}/capabilities/{kind}";

#[rustfmt::skip]
static OPERATIONS: [Operation; 16] = {
    use Route::*;
    const fn on(method: &'static str, path: &'static str, query: &'static [&'static str], route: Route) -> Operation {
        Operation { route, method, path, query }
    }
    [
        on("GET", "/healthz", &[], Health),
        on("GET", "/readyz", &[], Readiness),
        on("GET", "/metrics", &[], Metrics),
        on("GET", "/openapi.json", &[], Description),
        on("GET", "/v1/subscribers", &["limit", "cursor"], List),
        on("GET", SUBSCRIBER, &["node"], GetSubscriber),
        on("DELETE", SUBSCRIBER, &["node"], DeleteSubscriber),
        on("GET", CAPABILITY, &["node"], GetCapability),
        on("PUT", CAPABILITY, &["node"], PutCapability),
        on("DELETE", CAPABILITY, &["node"], DeleteCapability),
        on("PUT", "/v1/subscribers/{identity}/identities/{temporary}", &["node"], Bind),
        on("POST", "/v1/bindings", &[], BindMany),
        on("GET", "/v1/events", &["subscriber", "trace", "frames"], Events),
        on("GET", "/v1/export", &["format"], Export),
        on("POST", "/v1/import", &[], Import),
        on("GET", "/v1/inventory", &["band", "rat", "tac", "system", "en_dc"], Inventory),
    ]
};

/// The OpenAPI document, with the lists that the code declares.
pub fn description() -> Value {
    let mut document: Value =
        serde_json::from_str(include_str!("openapi.json")).unwrap_or_default();
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    document["components"]["schemas"]["Kind"]["enum"] = json!(Kind::ALL);
    document
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.strip_suffix('/').unwrap_or(path).split('/')
}

impl Operation {
    pub fn find(head: &Parts) -> Result<&'static Self, Problem> {
        let method = if head.method == Method::HEAD { "GET" } else { head.method.as_str() };
        let here = || OPERATIONS.iter().filter(|operation| operation.fits(head.uri.path()));
        if let Some(operation) = here().find(|operation| operation.method == method) {
            return Ok(operation);
        }
        let allowed = here().map(|operation| operation.method).collect::<Vec<_>>().join(", ");
        Err(if allowed.is_empty() {
            let detail = "there is no such route; /openapi.json lists them";
            Problem::new(StatusCode::NOT_FOUND, "no_route", detail)
        } else {
            let detail = format!("this route takes {allowed}");
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail)
                .with_header(header::ALLOW, allowed)
        })
    }

    fn fits(&self, path: &str) -> bool {
        let mut given = segments(path);
        let same =
            |own: &str| given.next().is_some_and(|given| own == given || own.starts_with('{'));
        segments(self.path).all(same) && given.next().is_none()
    }
}

/// A request that matched a route.
pub struct Call {
    pub operation: &'static Operation,
    pub head: Parts,
    pub query: Vec<(String, String)>,
    pub body: Bytes,
}

impl Call {
    /// A misspelt parameter is refused, since without it a request means something else.
    pub fn new(operation: &'static Operation, head: Parts, body: Bytes) -> Result<Self, Problem> {
        let text = head.uri.query().unwrap_or_default();
        let query: Vec<_> = form_urlencoded::parse(text.as_bytes()).into_owned().collect();
        if let Some((name, _)) =
            query.iter().find(|(name, _)| !operation.query.contains(&name.as_str()))
        {
            let known = match operation.query {
                [] => "none".into(),
                names => names.join(", "),
            };
            return Err(Problem::invalid(format!(
                "unknown parameter {name:?}; this route takes {known}"
            )));
        }
        Ok(Self { operation, head, query, body })
    }

    /// The segment of the path that stands at `placeholder`.
    pub fn segment<T: FromStr<Err: Display>>(&self, placeholder: &str) -> Result<T, Problem> {
        let mut pairs = segments(self.operation.path).zip(segments(self.head.uri.path()));
        let (_, text) = pairs.find(|(own, _)| *own == placeholder).unwrap_or_default();
        let text = percent_encoding::percent_decode_str(text).decode_utf8_lossy();
        text.parse().map_err(Problem::invalid)
    }

    pub fn identity(&self) -> Result<Identity, Problem> {
        self.segment("{identity}")
    }

    pub fn parameter<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Problem> {
        let mut values = self.query.iter().filter(|(given, _)| given == name);
        match (values.next(), values.next()) {
            (None, _) => Ok(None),
            (Some((_, value)), None) => value
                .parse()
                .map(Some)
                .map_err(|cause| Problem::invalid(format!("{name}: {cause}"))),
            _ => Err(Problem::invalid(format!("{name} is given twice"))),
        }
    }

    pub fn number(
        &self,
        name: &str,
        range: RangeInclusive<usize>,
    ) -> Result<Option<usize>, Problem> {
        let Some(text) = self.parameter::<String>(name)? else {
            return Ok(None);
        };
        match text.parse() {
            Ok(number) if range.contains(&number) => Ok(Some(number)),
            _ => Err(Problem::invalid(format!(
                "{name} takes a number from {} to {}",
                range.start(),
                range.end()
            ))),
        }
    }

    pub fn node(&self) -> Result<Option<Node>, Problem> {
        let text = self.parameter::<String>("node")?;
        text.as_deref().map(node).transpose().map_err(Problem::invalid)
    }
}

/// Reads what [`node_text`] writes.
pub fn node(text: &str) -> Result<Node, &'static str> {
    let mut octets = [0; 4];
    if text != "any" {
        hex::decode_to_slice(text, &mut octets).map_err(
            |_| "a node is \"any\" or 8 hexadecimal digits, as a subscriber's record shows it",
        )?;
    }
    Ok(Node(u32::from_be_bytes(octets)))
}

pub fn node_text(node: Node) -> String {
    match node {
        Node::ANY => "any".into(),
        Node(number) => format!("{number:08x}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn the_description_has_exactly_the_routes_and_their_parameters() {
        let document = description();
        let mut described = BTreeSet::new();
        for (path, methods) in document["paths"].as_object().unwrap() {
            for (method, operation) in methods.as_object().unwrap() {
                let parameters = operation["parameters"].as_array().into_iter().flatten();
                let query = parameters
                    .map(|parameter| match parameter["$ref"].as_str() {
                        Some(reference) => document.pointer(&reference[1..]).unwrap(),
                        None => parameter,
                    })
                    .filter(|parameter| parameter["in"] == "query")
                    .map(|parameter| parameter["name"].as_str().unwrap());
                described.insert((method.to_uppercase(), path.as_str(), query.collect::<Vec<_>>()));
            }
        }
        let served =
            OPERATIONS.iter().map(|own| (own.method.to_owned(), own.path, own.query.to_vec()));
        assert_eq!(described, served.collect());
    }
}
