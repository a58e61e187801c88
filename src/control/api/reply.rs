//! Responses: whole, streamed, or a problem (RFC 9457).

use super::values::NodeName;
use crate::cache::StoreFull;
use crate::runtime::Stopped;
use crate::types::Imsi;
use axum::body::{Body, Bytes, HttpBody};
use axum::http::StatusCode;
use axum::http::header::{self, HeaderName, HeaderValue};
use hyper::body::Frame;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::sync::mpsc;

pub const JSON: &str = "application/json";
pub const JSON_LINES: &str = "application/x-ndjson";
pub const OCTETS: &str = "application/octet-stream";
pub const PROBLEM: &str = "application/problem+json";

pub type Reply = axum::response::Response;

pub enum Piece {
    Octets(Bytes),
    End,
}

/// If the sender goes before [`Piece::End`], the connection is cut, so that the client knows.
struct Streamed(mpsc::Receiver<Piece>);

impl HttpBody for Streamed {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(match ready!(self.0.poll_recv(context)) {
            Some(Piece::Octets(octets)) => Some(Ok(Frame::data(octets))),
            Some(Piece::End) => None,
            None => Some(Err(ErrorKind::UnexpectedEof.into())),
        })
    }
}

fn typed(content_type: &'static str, body: Body) -> Reply {
    let mut reply = Reply::new(body);
    let headers = reply.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}

pub fn whole(content_type: &'static str, octets: impl Into<Bytes>) -> Reply {
    typed(content_type, Body::from(octets.into()))
}

pub fn json(value: &impl Serialize) -> Result<Reply, Problem> {
    Ok(whole(JSON, serde_json::to_string(value).map_err(Problem::internal)? + "\n"))
}

pub fn streamed(content_type: &'static str) -> (mpsc::Sender<Piece>, Reply) {
    let (sender, pieces) = mpsc::channel(4);
    (sender, typed(content_type, Body::new(Streamed(pieces))))
}

pub fn no_content() -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = StatusCode::NO_CONTENT;
    reply
}

/// Keeps a browser from showing the reply within another site's page, or as another type than its own.
pub fn forbid_embedding(reply: &mut Reply) {
    let headers = reply.headers_mut();
    headers.insert(header::X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
}

/// Alarms, or the parts that are not ready, each with its cause.
pub type Causes = BTreeMap<&'static str, Option<String>>;

/// One of the subscribers that a temporary identity names.
#[derive(Serialize, JsonSchema)]
pub struct Candidate {
    pub node: NodeName,
    pub imsi: Option<Imsi>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Problem")]
pub struct ProblemDocument {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    /// The cause, for programs. It never changes.
    code: &'static str,
    /// The cause, for people.
    detail: String,
    /// With the code ambiguous.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    candidates: Vec<Candidate>,
    /// With the code not_ready, what each part waits for. A caller without a token gets null for each cause.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    waiting: Causes,
}

pub struct Problem {
    status: StatusCode,
    document: Box<ProblemDocument>,
    header: Option<(HeaderName, String)>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Display) -> Self {
        let document = Box::new(ProblemDocument {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            code,
            detail: detail.to_string(),
            candidates: Vec::new(),
            waiting: Causes::new(),
        });
        Self { status, document, header: None }
    }

    pub fn method_not_allowed(allowed: String) -> Self {
        let detail = format!("this route takes {allowed}");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail)
            .with_header(header::ALLOW, allowed)
    }

    pub fn invalid(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", detail)
    }

    pub fn unsupported(detail: impl Display) -> Self {
        Self::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_media_type", detail)
    }

    pub fn too_large(detail: impl Display) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
    }

    pub fn internal(detail: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", detail)
    }

    pub fn unavailable(code: &'static str, detail: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, detail)
    }

    pub fn with_candidates(mut self, candidates: Vec<Candidate>) -> Self {
        self.document.candidates = candidates;
        self
    }

    pub fn with_waiting(mut self, waiting: Causes) -> Self {
        self.document.waiting = waiting;
        self
    }

    pub fn with_header(mut self, name: HeaderName, value: impl Into<String>) -> Self {
        self.header = Some((name, value.into()));
        self
    }

    /// Says that nothing was done, and that the same request may succeed in a second.
    pub fn retry_soon(self) -> Self {
        self.with_header(header::RETRY_AFTER, "1")
    }

    pub fn into_reply(self) -> Reply {
        let mut reply = whole(PROBLEM, format!("{}\n", serde_json::json!(self.document)));
        *reply.status_mut() = self.status;
        let header = self.header.and_then(|(name, value)| Some((name, value.try_into().ok()?)));
        reply.headers_mut().extend::<Option<(HeaderName, HeaderValue)>>(header);
        reply
    }
}

impl From<Stopped> for Problem {
    fn from(cause: Stopped) -> Self {
        Self::unavailable("stopping", cause)
    }
}

impl From<StoreFull> for Problem {
    fn from(cause: StoreFull) -> Self {
        Self::new(StatusCode::INSUFFICIENT_STORAGE, "store_full", cause)
    }
}
