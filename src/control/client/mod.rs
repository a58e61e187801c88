//! A blocking client of the API, for the commands that question a running appliance.

mod target;
mod tls;

pub use target::Target;

use anyhow::{Context, anyhow};
use http_body_util::{BodyExt, Full};
use hyper::body::{Buf, Bytes, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Method, Request, Response, header};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use std::fmt;
use std::io::{self, ErrorKind, Read};
use std::time::{Duration, Instant};
use target::Endpoint;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::{Builder, Runtime};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a request is repeated while the appliance says to wait.
const PATIENCE: Duration = Duration::from_secs(120);

/// An error response. Find it with `anyhow::Error::downcast_ref`.
#[derive(Debug, serde::Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Refusal {
    pub status: u16,
    pub detail: String,
}

pub struct Client {
    endpoint: Endpoint,
    runtime: Runtime,
}

/// A response's body as it arrives. Reading fails if it is cut short.
pub struct Stream<'a> {
    runtime: &'a Runtime,
    body: Incoming,
    chunk: Bytes,
}

impl Client {
    /// Finds the appliance. Each request makes its own connection.
    pub fn new(target: &Target) -> anyhow::Result<Self> {
        Ok(Self {
            endpoint: target.endpoint()?,
            runtime: Builder::new_current_thread().enable_all().build()?,
        })
    }

    /// `path` starts with a slash, and may have a query.
    pub fn get(&self, path: &str) -> anyhow::Result<Stream<'_>> {
        self.request(Method::GET, path, None)
    }

    pub fn get_json<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        self.get(path)?.json()
    }

    pub fn post(
        &self,
        path: &str,
        content_type: &str,
        body: Vec<u8>,
    ) -> anyhow::Result<Stream<'_>> {
        self.request(Method::POST, path, Some((content_type, body.into())))
    }

    fn request(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, Bytes)>,
    ) -> anyhow::Result<Stream<'_>> {
        let started = Instant::now();
        loop {
            let response = self.runtime.block_on(self.exchange(&method, path, body.clone()))?;
            let (head, body) = response.into_parts();
            let stream = Stream { runtime: &self.runtime, body, chunk: Bytes::new() };
            if head.status.is_success() {
                return Ok(stream);
            }
            let refusal = stream.json().unwrap_or_else(|_| Refusal {
                status: head.status.as_u16(),
                detail: format!("{self} answered {}", head.status),
            });
            let pause = head.headers.get(header::RETRY_AFTER);
            match pause
                .and_then(|seconds| seconds.to_str().ok()?.parse().ok())
                .map(Duration::from_secs)
            {
                Some(pause) if pause < PATIENCE.saturating_sub(started.elapsed()) => {
                    std::thread::sleep(pause)
                }
                _ => return Err(refusal.into()),
            }
        }
    }

    async fn exchange(
        &self,
        method: &Method,
        path: &str,
        body: Option<(&str, Bytes)>,
    ) -> anyhow::Result<Response<Incoming>> {
        let mut request = Request::builder().method(method).uri(path);
        request = request.header(header::HOST, self.endpoint.authority());
        if let Endpoint::Tcp { token, .. } = &self.endpoint {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = match body {
            Some((kind, octets)) => {
                request.header(header::CONTENT_TYPE, kind).body(Full::new(octets))
            }
            None => request.body(Full::default()),
        }?;
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, self.connect()).await;
        let mut sender =
            connected.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())).map_err(|cause| {
                anyhow!("cannot reach the appliance at {self}: {cause}{}", hint(&cause))
            })?;
        let response = sender.send_request(request).await;
        response.with_context(|| format!("the appliance at {self} did not answer"))
    }

    async fn connect(&self) -> io::Result<SendRequest<Full<Bytes>>> {
        match &self.endpoint {
            Endpoint::Unix(path) => handshake(UnixStream::connect(path).await?).await,
            Endpoint::Tcp { host, port, tls, .. } => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                tune(&stream, Duration::from_secs(30))?;
                let Some(tls) = tls else {
                    return handshake(stream).await;
                };
                let name = host.clone().try_into().map_err(io::Error::other)?;
                let connector = tokio_rustls::TlsConnector::from(tls.clone());
                handshake(connector.connect(name, stream).await?).await
            }
        }
    }
}

/// Sends small writes at once, and notices within about twice `timeout` that a silent peer has gone.
pub(super) fn tune(stream: &TcpStream, timeout: Duration) -> io::Result<()> {
    let socket = socket2::SockRef::from(stream);
    let probes = socket2::TcpKeepalive::new().with_time(timeout).with_interval(timeout);
    socket.set_tcp_keepalive(&probes)?;
    socket.set_tcp_user_timeout(Some(2 * timeout))?;
    stream.set_nodelay(true)
}

async fn handshake(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> io::Result<SendRequest<Full<Bytes>>> {
    let (sender, connection) =
        http1::handshake(TokioIo::new(io)).await.map_err(io::Error::other)?;
    tokio::spawn(connection);
    Ok(sender)
}

fn hint(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => "; is it running?",
        ErrorKind::PermissionDenied => "; run this as root or as the appliance's user",
        ErrorKind::InvalidData => {
            "; does it use TLS, and does --ca-file name its certificate or CA?"
        }
        _ => "",
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.endpoint.fmt(f)
    }
}

impl Stream<'_> {
    pub fn json<T: DeserializeOwned>(mut self) -> anyhow::Result<T> {
        let mut octets = Vec::new();
        self.read_to_end(&mut octets)?;
        serde_json::from_slice(&octets).context("the appliance's answer cannot be read")
    }
}

impl Read for Stream<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(frame) = self.runtime.block_on(self.body.frame()) else {
                return Ok(0);
            };
            let frame = frame.map_err(|_| {
                io::Error::other("the appliance's answer was cut short: it stopped, or this reader paused for longer than api.timeout_s")
            })?;
            self.chunk = frame.into_data().unwrap_or_default();
        }
        let length = out.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut out[..length]);
        Ok(length)
    }
}
