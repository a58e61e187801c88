//! Takes a request through the gate and the limits to its handler.

use super::call::Call;
use super::dispatch::{Lane, Server};
use super::gate::{Access, Caller, Gate};
use super::operation::{Content, Operation, Route};
use super::reply::{self, JSON, Problem, Reply};
use super::{body, bulk, events, health, list, openapi, page, subscribers};
use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::header::{self, HeaderValue};
use axum::http::{Method, StatusCode, request::Parts};
use axum::routing::MethodRouter;
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

const MIB: usize = 1 << 20;
const LONGEST_BODY: usize = MIB;
const LONGEST_IMPORT: usize = 16 * MIB;

static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    let description =
        Route::new(Method::GET, "/openapi.json", "getDescription", "Gives this document")
            .lane(Lane::Watching)
            .reply("OpenAPI 3.1.", &[Content::of::<Map<String, Value>>(JSON)], |_, _| {
                reply::json(&openapi::document(&OPERATIONS))
            });
    let groups = [
        vec![description],
        page::operations(),
        health::operations(),
        list::operations(),
        subscribers::operations(),
        events::operations(),
        bulk::operations(),
    ];
    groups.into_iter().flatten().collect()
});

/// The API as one listener serves it.
struct Listener {
    server: Arc<Server>,
    gate: Gate,
}

pub fn router(server: Arc<Server>, gate: Gate) -> anyhow::Result<Router> {
    let mut paths = BTreeMap::<_, Vec<_>>::new();
    for operation in OPERATIONS.iter() {
        paths.entry(operation.route.path).or_default().push(operation);
    }

    let mut router = Router::new();
    for (path, operations) in paths {
        let allowed: Vec<_> = operations.iter().map(|own| own.route.method.as_str()).collect();
        let allowed = allowed.join(", ");
        let mut methods = MethodRouter::new().fallback(move |State(listener), request| {
            respond(listener, Err(Problem::method_not_allowed(allowed)), request)
        });
        for operation in operations {
            let handler = move |State(listener), request| respond(listener, Ok(operation), request);
            methods = methods.on(operation.route.method.clone().try_into()?, handler);
        }
        // A final slash makes no difference.
        if path != "/" {
            router = router.route(&format!("{path}/"), methods.clone());
        }
        router = router.route(path, methods);
    }

    let router = router.fallback(|State(listener), request| {
        let detail = "there is no such route; /openapi.json lists them";
        respond(listener, Err(Problem::new(StatusCode::NOT_FOUND, "no_route", detail)), request)
    });
    Ok(router.with_state(Arc::new(Listener { server, gate })))
}

/// The gate comes first, so that a caller without a token learns nothing of the routes.
async fn respond(
    listener: Arc<Listener>,
    operation: Result<&'static Operation, Problem>,
    request: Request,
) -> Reply {
    let Listener { server, gate } = &*listener;
    let (head, mut body) = request.into_parts();
    let (method, uri) = (head.method.clone(), head.uri.clone());
    let caller = gate.identify(&head.headers);
    let route = operation.as_ref().ok().map(|operation| &operation.route);
    let withheld = head.headers.contains_key(header::EXPECT);

    let access = route.map_or(Access::Operator, |route| route.access);
    let mut reply = match gate.admit(caller, access).and(operation) {
        Ok(operation) => {
            let answer = answer(server, operation, caller, head, &mut body).await;
            answer.unwrap_or_else(Problem::into_reply)
        }
        Err(problem) => page::refusal(&head, problem.into_reply()),
    };

    // A client that is still sending would meet a closed connection, and never read the cause.
    let reusable = caller != Caller::Stranger
        && reply.status() != StatusCode::REQUEST_TIMEOUT
        && (reply.status().is_success()
            || !withheld && body::discard(&mut body, server.timeout).await);
    if !reusable {
        reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    reply::forbid_embedding(&mut reply);

    let status = reply.status().as_u16();
    *server.usage().responses.entry(status).or_default() += 1;
    match route {
        _ if server.config.log.imsi => log::debug!("API: {method} {uri}: {status}"),
        Some(route) => log::debug!("API: {method} {}: {status}", route.path),
        None => log::debug!("API: no such route: {status}"),
    }
    reply
}

async fn answer(
    server: &Arc<Server>,
    Operation { route, handler, .. }: &'static Operation,
    caller: Caller,
    head: Parts,
    body: &mut Body,
) -> Result<Reply, Problem> {
    let (turn, body) = match route.lane {
        Lane::Immediate | Lane::Watching => (server.turn(route.lane).await?, Bytes::new()),
        // The turn comes first, so that few large bodies are held at once.
        Lane::Bulk => {
            server.loaded().await?;
            let turn = server.turn(route.lane).await?;
            (turn, body::read(&head, body, LONGEST_IMPORT, server.timeout).await?)
        }
        Lane::Ordinary => {
            let body = body::read(&head, body, LONGEST_BODY, server.timeout).await?;
            server.loaded().await?;
            (server.turn(route.lane).await?, body)
        }
    };

    let call = Call::new(route.path, head, body, caller, turn);
    // A health check or a browser may add parameters of its own.
    if route.lane == Lane::Immediate {
        return handler(server, &call);
    }
    call.check_query(route.query())?;
    let server = server.clone();
    let handled = tokio::task::spawn_blocking(move || handler(&server, &call)).await;
    handled.map_err(|_| Problem::internal("the request's thread ended"))?
}
