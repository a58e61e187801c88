//! Opens the Unix socket and the TCP port.

use super::gate::Gate;
use crate::config::Api;
use anyhow::{Context, anyhow, bail, ensure};
use socket2::{Domain, SockAddr, Socket, Type};
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;

const BACKLOG: i32 = 1024;

pub struct Listener {
    pub socket: Socket,
    pub transport: Transport,
    pub gate: Gate,
}

pub enum Transport {
    Unix,
    Tcp(Option<TlsAcceptor>),
}

/// Removes the socket's file when dropped, unless another has taken its place.
pub struct SocketFile {
    path: PathBuf,
    inode: (u64, u64),
}

fn inode(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if inode(&self.path).is_ok_and(|inode| inode == self.inode) {
            fs::remove_file(&self.path).ok();
        }
    }
}

pub fn unix(path: &Path, config: &Api) -> anyhow::Result<(Listener, SocketFile)> {
    let (socket, file) = bind_unix(path, config.socket_mode)
        .with_context(|| format!("api.socket: cannot listen on {}", path.display()))?;
    log::info!("the API listens on {}", path.display());
    let listener = Listener {
        socket,
        transport: Transport::Unix,
        gate: Gate::new(config.requests_per_s, None, None),
    };
    Ok((listener, file))
}

fn bind_unix(path: &Path, mode: u32) -> anyhow::Result<(Socket, SocketFile)> {
    let address = SockAddr::unix(path)?;
    if let Ok(file) = fs::symlink_metadata(path) {
        ensure!(
            file.file_type().is_socket(),
            "something that is not a socket has that name; move it, or choose another path"
        );
        match nonblocking(Domain::UNIX)?.connect(&address) {
            Err(cause) if cause.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(cause) if cause.kind() != ErrorKind::WouldBlock => return Err(cause.into()),
            _ => bail!("another process listens there; stop it, or choose another path"),
        }
    }
    if let Some(folder) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o750).create(folder)?;
    }
    let socket = nonblocking(Domain::UNIX)?;
    // Linux gives the file the socket's own mode, less the umask, so it is never more open than this.
    File::from(OwnedFd::from(socket.try_clone()?)).set_permissions(Permissions::from_mode(mode))?;
    socket.bind(&address)?;
    let file = SocketFile { path: std::path::absolute(path)?, inode: inode(path)? };
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    socket.listen(BACKLOG)?;
    Ok((socket, file))
}

pub fn tcp(address: SocketAddr, config: &Api) -> anyhow::Result<Listener> {
    let token = |path: &PathBuf| Api::token(path).map_err(anyhow::Error::msg);
    let full = token(config.token_file.as_ref().context("api.listen needs api.token_file")?)?;
    let metrics = config.metrics_token_file.as_ref().map(token).transpose()?;
    let tls = config.tls().map_err(|(key, cause)| anyhow!("{key}: {cause}"))?;
    let bind = || {
        let socket = nonblocking(Domain::for_address(address))?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG).map(|()| socket)
    };
    let socket = bind().with_context(|| format!("api.listen: cannot listen on {address}"))?;
    let scheme = if tls.is_some() { "https" } else { "http" };
    log::info!("the API listens on {scheme}://{address}");
    Ok(Listener {
        socket,
        transport: Transport::Tcp(tls.map(|tls| Arc::new(tls).into())),
        gate: Gate::new(config.requests_per_s, Some(full), metrics),
    })
}

fn nonblocking(domain: Domain) -> io::Result<Socket> {
    Socket::new(domain, Type::STREAM.nonblocking(), None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stale_socket_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("run/api.sock");
        let refusal = || bind_unix(&path, 0o600).err().unwrap().to_string();

        let (socket, file) = bind_unix(&path, 0o660).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o660);
        assert!(refusal().contains("another process"));

        drop((socket, file));
        let dead = nonblocking(Domain::UNIX).unwrap();
        dead.bind(&SockAddr::unix(&path).unwrap()).unwrap();
        let replaced = bind_unix(&path, 0o600).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
        drop(replaced);
        assert!(!path.exists());

        fs::write(&path, "precious").unwrap();
        assert!(refusal().contains("not a socket"));
        assert_eq!(fs::read(&path).unwrap(), b"precious");
    }
}
