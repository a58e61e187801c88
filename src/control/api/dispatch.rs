//! Takes a request through the gate and the limits to its handler.

use super::events::Watchers;
use super::gate::{Caller, Gate};
use super::reply::{self, Problem, Reply};
use super::route::{self, Call, Operation, Route};
use super::{bulk, list, subscribers};
use crate::cache::{Change, Origin};
use crate::config::Config;
use crate::control::Board;
use crate::control::metrics::{self, Snapshot, Usage};
use crate::decode::Memo;
use crate::runtime::{Handle, Stopped};
use http_body_util::BodyExt;
use hyper::body::{Body, Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::{Request, StatusCode, http::request::Parts};
use serde_json::{Value, json};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

const MIB: usize = 1 << 20;
const LONGEST_BODY: usize = MIB;
const LONGEST_IMPORT: usize = 16 * MIB;

/// The requests of each sort that run at once. A slow disk or a long export holds up only its own sort.
const ORDINARY: usize = 32;
const BULK: usize = 4;
const WATCHING: usize = 4;
pub const THREADS: usize = ORDINARY + BULK + WATCHING;

/// A request's right to a thread.
pub type Turn = OwnedSemaphorePermit;

pub struct Server {
    pub config: Config,
    pub handle: Handle,
    pub memo: Memo,
    pub timeout: Duration,
    board: Board,
    watchers: Watchers,
    usage: Mutex<Usage>,
    ordinary: Arc<Semaphore>,
    bulk: Arc<Semaphore>,
    watching: Arc<Semaphore>,
}

impl Server {
    pub fn new(config: &Config, board: &Board, handle: &Handle) -> Self {
        Self {
            config: config.clone(),
            handle: handle.clone(),
            memo: Memo::default(),
            timeout: Duration::from_secs(config.api.timeout_s),
            board: board.clone(),
            watchers: Watchers::new(handle),
            usage: Mutex::default(),
            ordinary: Semaphore::new(ORDINARY).into(),
            bulk: Semaphore::new(BULK).into(),
            watching: Semaphore::new(WATCHING).into(),
        }
    }

    pub fn usage(&self) -> MutexGuard<'_, Usage> {
        self.usage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Applies changes, and returns once they would survive a power loss.
    pub fn write(&self, changes: Vec<Change>) -> Result<(), Problem> {
        self.handle.apply(changes, Origin::Api)?;
        self.board.make_durable().map_err(|cause| {
            let detail = format!(
                "the change is in force, but is not on disk and may be lost at a restart: {cause}"
            );
            Problem::new(StatusCode::INSUFFICIENT_STORAGE, "not_durable", detail)
        })
    }

    /// Lets the requests in hand end, and refuses later ones.
    pub async fn finish(&self) {
        for (lane, size) in [(&self.ordinary, ORDINARY), (&self.bulk, BULK)] {
            let _all = lane.acquire_many(size as u32).await;
            lane.close();
        }
        // Their replies are written when this thread next polls its sockets.
        sleep(Duration::from_millis(5)).await;
    }

    pub async fn respond(self: &Arc<Self>, gate: &Gate, request: Request<Incoming>) -> Reply {
        let (head, mut body) = request.into_parts();
        let (method, uri) = (head.method.clone(), head.uri.clone());
        let (caller, operation) = (gate.identify(&head.headers), Operation::find(&head));
        let known = operation.as_ref().ok().copied();
        let withheld = head.headers.contains_key(header::EXPECT);
        let answer = match gate.admit(caller, known.map(|operation| operation.route)).and(operation)
        {
            Ok(operation) => self.answer(operation, caller, head, &mut body).await,
            Err(problem) => Err(problem),
        };
        let mut reply = answer.unwrap_or_else(Problem::into_reply);
        // A client that is still sending would meet a closed connection, and never read the cause.
        let reusable = caller != Caller::Stranger
            && reply.status() != StatusCode::REQUEST_TIMEOUT
            && (reply.status().is_success() || !withheld && self.discard(&mut body).await);
        if !reusable {
            reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let status = reply.status().as_u16();
        *self.usage().responses.entry(status).or_default() += 1;
        match known {
            _ if self.config.log.imsi => log::debug!("API: {method} {uri}: {status}"),
            Some(operation) => log::debug!("API: {method} {}: {status}", operation.path),
            None => log::debug!("API: no such route: {status}"),
        }
        reply
    }

    async fn answer(
        self: &Arc<Self>,
        operation: &'static Operation,
        caller: Caller,
        head: Parts,
        body: &mut Incoming,
    ) -> Result<Reply, Problem> {
        let (turn, body) = match operation.route {
            Route::Health => return self.health(caller),
            Route::Readiness => return self.readiness(caller),
            Route::Metrics | Route::Events | Route::Description => {
                (self.turn(&self.watching).await?, Bytes::new())
            }
            // The turn comes first, so that few large bodies are held at once.
            Route::Export | Route::Import | Route::Inventory => {
                self.loaded().await?;
                let turn = self.turn(&self.bulk).await?;
                (turn, self.read(&head, body, LONGEST_IMPORT).await?)
            }
            _ => {
                let body = self.read(&head, body, LONGEST_BODY).await?;
                self.loaded().await?;
                (self.turn(&self.ordinary).await?, body)
            }
        };
        let (call, server) = (Call::new(operation, head, body)?, self.clone());
        let handled = tokio::task::spawn_blocking(move || server.handle(&call, turn)).await;
        handled.map_err(|_| Problem::internal("the request's thread ended"))?
    }

    fn handle(&self, call: &Call, turn: Turn) -> Result<Reply, Problem> {
        match call.operation.route {
            Route::Health => self.health(Caller::Stranger),
            Route::Readiness => self.readiness(Caller::Stranger),
            Route::Metrics => self.metrics(),
            Route::Description => Ok(reply::json(&route::description())),
            Route::List => list::page(&self.handle, call),
            Route::GetSubscriber => subscribers::get(self, call),
            Route::DeleteSubscriber => subscribers::delete(self, call),
            Route::GetCapability => subscribers::get_capability(self, call),
            Route::PutCapability => subscribers::put_capability(self, call),
            Route::DeleteCapability => subscribers::delete_capability(self, call),
            Route::Bind => subscribers::bind(self, call),
            Route::BindMany => subscribers::bind_many(self, call),
            Route::Events => self.watchers.add(call),
            Route::Export => bulk::export(self, call, turn),
            Route::Import => bulk::import(self, call),
            Route::Inventory => bulk::inventory(self, call),
        }
    }

    async fn turn(&self, lane: &Arc<Semaphore>) -> Result<Turn, Problem> {
        match timeout(self.timeout, lane.clone().acquire_owned()).await {
            Ok(turn) => Ok(turn.map_err(|_| Stopped)?),
            Err(_) => {
                Err(Problem::unavailable("busy", "too many requests of this sort are running")
                    .retry_soon())
            }
        }
    }

    /// A record that is not loaded yet would read as absent, and a write to it would hide its other parts.
    async fn loaded(&self) -> Result<(), Problem> {
        let loading = async {
            while self.handle.trust().is_loading() {
                sleep(Duration::from_millis(10)).await;
            }
        };
        let late = |_| Problem::unavailable("loading", "the state is still loading").retry_soon();
        timeout(self.timeout, loading).await.map_err(late)
    }

    async fn read(&self, head: &Parts, body: &mut Incoming, most: usize) -> Result<Bytes, Problem> {
        if head.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return Err(Problem::unsupported("send the body without a Content-Encoding"));
        }
        let too_large =
            || Problem::too_large(format!("this route takes a body of at most {most} octets"));
        if body.size_hint().lower() > most as u64 {
            return Err(too_large());
        }
        match timeout(self.timeout, http_body_util::Limited::new(body, most).collect()).await {
            Ok(Ok(pieces)) => Ok(pieces.to_bytes()),
            Ok(Err(cause)) if cause.is::<http_body_util::LengthLimitError>() => Err(too_large()),
            Ok(Err(_)) => Err(Problem::invalid("the body was cut short or badly chunked")),
            Err(_) => {
                let detail = "the body did not arrive within api.timeout_s";
                Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "timeout", detail))
            }
        }
    }

    /// Whether the rest of a body arrived in time.
    async fn discard(&self, body: &mut Incoming) -> bool {
        let rest = async { while let Some(Ok(_)) = body.frame().await {} };
        timeout(self.timeout, rest).await.is_ok()
    }

    fn health(&self, caller: Caller) -> Result<Reply, Problem> {
        if self.handle.is_stopped() {
            return Err(Stopped.into());
        }
        let raised =
            self.board.alarms().into_iter().filter_map(|(name, cause)| Some((name, cause?)));
        Ok(reply::json(&json!({"status": "ok", "alarms": causes(raised, caller)})))
    }

    fn readiness(&self, caller: Caller) -> Result<Reply, Problem> {
        self.health(caller)?;
        let waiting = self.board.waiting();
        if waiting.is_empty() {
            return Ok(reply::json(&json!({"status": "ready"})));
        }
        let parts = waiting.iter().map(|(part, _)| *part).collect::<Vec<_>>().join(", ");
        let problem = Problem::unavailable("not_ready", format!("not ready yet: {parts}"));
        Err(problem.with_field("waiting", causes(waiting, caller)))
    }

    fn metrics(&self) -> Result<Reply, Problem> {
        let usage = Usage { watchers: self.watchers.count(), ..self.usage().clone() };
        let snapshot = Snapshot::take(&self.config, &self.handle, &self.board, usage)?;
        Ok(reply::whole(metrics::CONTENT_TYPE, metrics::exposition(&snapshot)))
    }
}

/// A cause may name a path or a server, so a caller without a token gets only the names.
fn causes(named: impl IntoIterator<Item = (&'static str, String)>, caller: Caller) -> Value {
    let shown = |(name, cause)| (name, (caller != Caller::Stranger).then_some(cause));
    named.into_iter().map(shown).collect()
}
