//! Responses: whole, streamed, or a problem (RFC 9457).

use crate::cache::StoreFull;
use crate::runtime::Stopped;
use hyper::body::{Bytes, Frame, SizeHint};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{Response, StatusCode};
use serde_json::{Value, json};
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::sync::mpsc;

pub const JSON: &str = "application/json";
pub const JSON_LINES: &str = "application/x-ndjson";
pub const OCTETS: &str = "application/octet-stream";

pub type Reply = Response<Body>;

pub enum Piece {
    Octets(Bytes),
    End,
}

pub enum Body {
    Whole(Bytes),
    /// If the sender goes before [`Piece::End`], the connection is cut, so that the client knows.
    Streamed(mpsc::Receiver<Piece>),
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(match self.get_mut() {
            Self::Whole(octets) if octets.is_empty() => None,
            Self::Whole(octets) => Some(Ok(Frame::data(std::mem::take(octets)))),
            Self::Streamed(pieces) => match ready!(pieces.poll_recv(context)) {
                Some(Piece::Octets(octets)) => Some(Ok(Frame::data(octets))),
                Some(Piece::End) => None,
                None => Some(Err(ErrorKind::UnexpectedEof.into())),
            },
        })
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(octets) => SizeHint::with_exact(octets.len() as u64),
            Self::Streamed(_) => SizeHint::default(),
        }
    }
}

fn typed(content_type: &'static str, body: Body) -> Reply {
    let mut reply = Response::new(body);
    let headers = reply.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}

pub fn whole(content_type: &'static str, octets: impl Into<Bytes>) -> Reply {
    typed(content_type, Body::Whole(octets.into()))
}

pub fn json(value: &Value) -> Reply {
    whole(JSON, format!("{value}\n"))
}

pub fn streamed(content_type: &'static str) -> (mpsc::Sender<Piece>, Reply) {
    let (sender, pieces) = mpsc::channel(4);
    (sender, typed(content_type, Body::Streamed(pieces)))
}

pub fn no_content() -> Reply {
    let mut reply = Response::new(Body::Whole(Bytes::new()));
    *reply.status_mut() = StatusCode::NO_CONTENT;
    reply
}

#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    document: Value,
    header: Option<Box<(HeaderName, String)>>,
}

impl Problem {
    /// `code` is for programs, and never changes; `detail` is for people.
    pub fn new(status: StatusCode, code: &'static str, detail: impl Display) -> Self {
        let document = json!({
            "type": "about:blank",
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "code": code,
            "detail": detail.to_string(),
        });
        Self { status, document, header: None }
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

    pub fn with_field(mut self, name: &str, value: Value) -> Self {
        self.document[name] = value;
        self
    }

    pub fn with_header(mut self, name: HeaderName, value: impl Into<String>) -> Self {
        self.header = Some(Box::new((name, value.into())));
        self
    }

    /// Says that nothing was done, and that the same request may succeed in a second.
    pub fn retry_soon(self) -> Self {
        self.with_header(header::RETRY_AFTER, "1")
    }

    pub fn into_reply(self) -> Reply {
        let mut reply = whole("application/problem+json", format!("{}\n", self.document));
        *reply.status_mut() = self.status;
        let header = self.header.and_then(|header| Some((header.0, header.1.try_into().ok()?)));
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
