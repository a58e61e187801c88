//! Opens the API's sockets, and runs its thread.

use super::audit::LiveAudit;
use super::connection;
use super::dispatch::{self, Server};
use super::listen::{self, Listener, SocketFile};
use crate::config::Config;
use crate::control::{Board, Service};
use crate::runtime::Handle;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;
use tokio::sync::oneshot;

/// How long the requests in hand may take once the appliance is told to stop.
const GRACE: Duration = Duration::from_secs(2);

struct Api {
    config: Config,
    board: Board,
    listeners: Vec<Listener>,
    file: Option<SocketFile>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// Opens the configured sockets, if there are any. Clients wait in their queues until the start.
pub fn prepare(config: &Config, board: &Board) -> anyhow::Result<Option<Box<dyn Service>>> {
    let (mut listeners, mut file) = (Vec::new(), None);
    if let Some(path) = &config.api.socket {
        let (listener, made) = listen::unix(path, &config.api)?;
        listeners.push(listener);
        file = Some(made);
    }
    if let Some(address) = config.api.listen {
        listeners.push(listen::tcp(address, &config.api)?);
    }
    if listeners.is_empty() {
        return Ok(None);
    }
    Ok(Some(Box::new(Api {
        config: config.clone(),
        board: board.clone(),
        listeners,
        file,
        running: None,
    })))
}

impl Service for Api {
    fn start(&mut self, handle: &Handle) -> anyhow::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(dispatch::THREADS)
            .thread_name("api-request")
            .build()?;
        let audit = LiveAudit::start(&self.config, handle)?;
        let server = Arc::new(Server::new(&self.config, &self.board, handle, audit));
        let mut tasks = vec![runtime.spawn(server.clone().keep_history())];
        for listener in self.listeners.drain(..) {
            let _within = runtime.enter();
            tasks.push(connection::accept(listener, server.clone())?);
        }
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::Builder::new().name("api".into()).spawn(move || {
            runtime.block_on(async {
                stopped.await.ok();
                tasks.iter().for_each(|task| task.abort());
                tokio::time::timeout(GRACE, server.finish()).await.ok();
            });
            runtime.shutdown_timeout(GRACE);
        })?;
        self.running = Some((stop, thread));
        Ok(())
    }

    fn wind_down(&mut self) {
        self.file = None;
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}
