//! How the appliance is: its health, readiness, metrics, recent rates and backed-off radio nodes.

use super::call::Call;
use super::dispatch::{Lane, Server};
use super::gate::{Access, Caller};
use super::history::{Rates, SPAN_S};
use super::operation::{Content, Operation, Route};
use super::reply::{self, Causes, Problem, Reply};
use super::values::Time;
use crate::control::metrics::{self, Snapshot, Usage};
use crate::engine::Harm;
use crate::runtime::Stopped;
use axum::http::Method;
use schemars::{JsonSchema, json_schema};
use serde::Serialize;
use std::net::IpAddr;

const USUAL_SPAN_S: usize = 300;

pub fn operations() -> Vec<Operation> {
    let get = |path, id, summary| Route::new(Method::GET, path, id, summary);
    vec![
        get("/healthz", "getHealth", "Tells that the workers run, and which alarms are raised")
            .access(Access::Anyone)
            .lane(Lane::Immediate)
            .json("The workers run.", health),
        get("/readyz", "getReadiness", "Tells whether the appliance has finished starting")
            .access(Access::Anyone)
            .lane(Lane::Immediate)
            .json("Nothing is awaited.", readiness),
        get("/metrics", "getMetrics", "Gives the Prometheus metrics")
            .access(Access::Monitor)
            .lane(Lane::Watching)
            .reply("Prometheus's text format.", &[Content::of::<String>("text/plain")], scrape),
        get("/v1/rates", "getRates", "Gives the rates of frames, hits and misses over time")
            .lane(Lane::Watching)
            .parameter_with("seconds", "How far back to go.", |_| {
                json_schema!({"type": "integer", "minimum": 1, "maximum": SPAN_S, "default": USUAL_SPAN_S})
            })
            .json("Up to 100 intervals, the oldest first.", rates),
        get("/v1/radio-nodes", "listRadioNodes", "Lists the radio nodes that are backed off, and why")
            .lane(Lane::Watching)
            .json("The nodes, by address.", radio_nodes),
    ]
}

#[derive(Serialize, JsonSchema)]
struct Health {
    #[schemars(extend("const" = "ok"))]
    status: &'static str,
    /// The cause of each raised alarm. A caller without a token gets null for each cause.
    alarms: Causes,
}

#[derive(Serialize, JsonSchema)]
struct Readiness {
    #[schemars(extend("const" = "ready"))]
    status: &'static str,
}

fn health(server: &Server, call: &Call) -> Result<Health, Problem> {
    if server.handle.is_stopped() {
        return Err(Stopped.into());
    }
    let raised = server.board.alarms().into_iter().filter_map(|(name, cause)| Some((name, cause?)));
    Ok(Health { status: "ok", alarms: causes(raised, call.caller) })
}

fn readiness(server: &Server, call: &Call) -> Result<Readiness, Problem> {
    health(server, call)?;
    let waiting = server.board.waiting();
    if waiting.is_empty() {
        return Ok(Readiness { status: "ready" });
    }
    let parts = waiting.iter().map(|(part, _)| *part).collect::<Vec<_>>().join(", ");
    let problem = Problem::unavailable("not_ready", format!("not ready yet: {parts}"));
    Err(problem.with_waiting(causes(waiting, call.caller)))
}

/// A cause may name a path or a server, so a caller without a token gets only the names.
fn causes(named: impl IntoIterator<Item = (&'static str, String)>, caller: Caller) -> Causes {
    let shown = |(name, cause)| (name, (caller != Caller::Stranger).then_some(cause));
    named.into_iter().map(shown).collect()
}

fn scrape(server: &Server, _: &Call) -> Result<Reply, Problem> {
    let watchers = server.watchers.count();
    let usage = Usage { watchers, ..server.usage().clone() };
    let snapshot = Snapshot::take(&server.config, &server.handle, &server.board, usage)?;
    Ok(reply::whole(metrics::CONTENT_TYPE, metrics::exposition(&snapshot)))
}

fn rates(server: &Server, call: &Call) -> Result<Rates, Problem> {
    Ok(server.history().rates(call.number("seconds", 1..=SPAN_S)?.unwrap_or(USUAL_SPAN_S)))
}

#[derive(Serialize, JsonSchema)]
struct RadioNodes {
    backed_off: Vec<RadioNode>,
}

#[derive(Serialize, JsonSchema)]
struct RadioNode {
    address: IpAddr,
    /// The innermost VLAN, or null if untagged.
    vlan: Option<u16>,
    /// What came of the enriched message.
    #[schemars(with = "String", extend("enum" = Harm::ALL))]
    cause: Harm,
    /// The cause, for people.
    explanation: &'static str,
    /// The most octets that are still added to a message, or null if that is not limited.
    max_octets: Option<u32>,
    /// Whether it is still sent what takes IP fragments.
    fragments: bool,
    since: Time,
    until: Time,
}

fn radio_nodes(server: &Server, _: &Call) -> Result<RadioNodes, Problem> {
    let nodes = server.handle.backed_off().into_iter().map(|node| RadioNode {
        address: node.address,
        vlan: (node.vlan != 0).then_some(node.vlan),
        cause: node.cause,
        explanation: node.cause.help(),
        max_octets: node.max_octets,
        fragments: node.fragments,
        since: Time(node.since),
        until: Time(node.until),
    });
    Ok(RadioNodes { backed_off: nodes.collect() })
}
