//! Accepts connections, and ends those of clients that stall.

use super::dispatch::Server;
use super::listen::{Listener, Transport};
use super::router::router;
use crate::control::client::tune;
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;

/// The most that a request's line and headers may take.
const LONGEST_HEAD: usize = 64 << 10;

/// Serves a listener until the task is aborted.
pub fn accept(listener: Listener, server: Arc<Server>) -> anyhow::Result<JoinHandle<()>> {
    let (router, patience) = (router(server.clone(), listener.gate)?, server.timeout);
    Ok(match listener.transport {
        Transport::Unix => {
            let socket = UnixListener::from_std(listener.socket.into())?;
            tokio::spawn(each_connection(
                server,
                move |context| socket.poll_accept(context),
                move |(stream, _)| serve(stream, router.clone(), patience),
            ))
        }
        Transport::Tcp(tls) => {
            let socket = TcpListener::from_std(listener.socket.into())?;
            tokio::spawn(each_connection(
                server,
                move |context| socket.poll_accept(context),
                move |(stream, _)| serve_tcp(stream, tls.clone(), router.clone(), patience),
            ))
        }
    })
}

/// At the limit, further clients wait in the kernel's queue.
async fn each_connection<C, F>(
    server: Arc<Server>,
    mut next: impl FnMut(&mut Context<'_>) -> Poll<io::Result<C>>,
    serve: impl Fn(C) -> F,
) where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let places = Arc::new(Semaphore::new(server.config.api.connections));
    while let Ok(place) = places.clone().acquire_owned().await {
        match std::future::poll_fn(&mut next).await {
            Ok(connection) => {
                let (serving, server) = (serve(connection), server.clone());
                tokio::spawn(async move {
                    server.usage().connections += 1;
                    if let Err(cause) = serving.await {
                        log::debug!("an API connection ended: {cause}");
                    }
                    server.usage().connections -= 1;
                    drop(place);
                });
            }
            Err(cause) => {
                log::warn!("the API cannot accept a connection: {cause}");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn serve_tcp(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    patience: Duration,
) -> io::Result<()> {
    tune(&stream, patience)?;
    match tls {
        Some(tls) => serve(timeout(patience, tls.accept(stream)).await??, router, patience).await,
        None => serve(stream, router, patience).await,
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    patience: Duration,
) -> io::Result<()> {
    let stream = Impatient { stream, patience, deadline: None };
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(patience)
        .max_header_size(LONGEST_HEAD)
        .max_buf_size(LONGEST_HEAD)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
        .await
        .map_err(io::Error::other)
}

/// A stream whose writes fail once the peer has taken nothing for a time.
struct Impatient<S> {
    stream: S,
    patience: Duration,
    deadline: Option<Pin<Box<Sleep>>>,
}

impl<S: Unpin> Impatient<S> {
    fn bounded<T>(
        &mut self,
        context: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut S>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if let Poll::Ready(result) = step(Pin::new(&mut self.stream), context) {
            self.deadline = None;
            return Poll::Ready(result);
        }
        let deadline = self.deadline.get_or_insert_with(|| Box::pin(sleep(self.patience)));
        deadline.as_mut().poll(context).map(|()| Err(ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Impatient<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, out)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Impatient<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        octets: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.bounded(context, |stream, context| stream.poll_write(context, octets))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.bounded(context, S::poll_flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.bounded(context, S::poll_shutdown)
    }
}
