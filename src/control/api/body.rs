//! Reads a request's body, within a size and a time.

use super::reply::Problem;
use axum::body::{Body, Bytes, HttpBody};
use axum::http::{StatusCode, header, request::Parts};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use std::time::Duration;
use tokio::time::timeout;

pub async fn read(
    head: &Parts,
    body: &mut Body,
    most: usize,
    patience: Duration,
) -> Result<Bytes, Problem> {
    if head.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        return Err(Problem::unsupported("send the body without a Content-Encoding"));
    }
    let too_large =
        || Problem::too_large(format!("this route takes a body of at most {most} octets"));
    if body.size_hint().lower() > most as u64 {
        return Err(too_large());
    }
    match timeout(patience, Limited::new(body, most).collect()).await {
        Ok(Ok(pieces)) => Ok(pieces.to_bytes()),
        Ok(Err(cause)) if cause.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(_)) => Err(Problem::invalid("the body was cut short or badly chunked")),
        Err(_) => {
            let detail = "the body did not arrive within api.timeout_s";
            Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "timeout", detail))
        }
    }
}

/// Whether the rest of a body arrived in time.
pub async fn discard(body: &mut Body, patience: Duration) -> bool {
    let rest = async { while let Some(Ok(_)) = body.frame().await {} };
    timeout(patience, rest).await.is_ok()
}
