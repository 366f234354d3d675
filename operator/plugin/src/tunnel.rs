//! A connection to a member through `kubectl port-forward`, logged in.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use slotwise_resp::{Value, encode_command};

use crate::cluster::{Cluster, Member};

pub struct Login {
    user: &'static str,
    password: Vec<u8>,
    tls: Option<Arc<ClientConfig>>,
}

impl Login {
    pub fn read(cluster: &Cluster, is_admin: bool) -> Result<Login> {
        let name = &cluster.name;
        let (user, [mut password]) = match is_admin {
            true => (
                "slotwise-operator",
                cluster.secret(&format!("{name}-internal"), ["operator-password"])?,
            ),
            false => ("default", cluster.secret(&format!("{name}-auth"), ["password"])?),
        };
        while password.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
        let tls = cluster.spec().get("tls").map(|tls| {
            let secret = tls["secretName"].as_str().map_or(format!("{name}-tls"), String::from);
            let [authority, certificate, key] =
                cluster.secret(&secret, ["ca.crt", "tls.crt", "tls.key"])?;
            slotwise_tls::client_config(&authority, &certificate, &key)
                .context(format!("the Secret {secret}"))
        });
        Ok(Login { user, password, tls: tls.transpose()? })
    }
}

trait Stream: Read + Write {}

impl<S: Read + Write> Stream for S {}

struct Forwarder(Child);

impl Drop for Forwarder {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct Tunnel {
    stream: Box<dyn Stream>,
    received: Vec<u8>,
    _forwarder: Forwarder,
}

impl Tunnel {
    pub fn open(cluster: &Cluster, member: &Member, login: &Login) -> Result<Tunnel> {
        let mut forward = cluster.kubectl.command();
        forward.args([
            "port-forward",
            "--address=127.0.0.1",
            &format!("pod/{}", member.name),
            ":6379",
        ]);
        let mut forwarder = Forwarder(forward.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?);
        // As in `Forwarding from 127.0.0.1:41234 -> 6379`.
        let mut line = String::new();
        BufReader::new(forwarder.0.stdout.as_mut().context("kubectl has no output")?)
            .read_line(&mut line)?;
        let address = line.split(' ').find_map(|word| word.parse::<SocketAddr>().ok());
        let address =
            address.with_context(|| format!("cannot forward a port to {}", member.name))?;
        let socket = TcpStream::connect(address)?;
        let stream: Box<dyn Stream> = match login.tls.clone() {
            Some(tls) => {
                Box::new(StreamOwned::new(ClientConnection::new(tls, address.ip().into())?, socket))
            }
            None => Box::new(socket),
        };
        let mut tunnel = Tunnel { stream, received: Vec::new(), _forwarder: forwarder };
        tunnel
            .demand(&[b"AUTH", login.user.as_bytes(), &login.password])
            .context(member.name.clone())?;
        Ok(tunnel)
    }

    pub fn demand(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Value> {
        match self.call(words)? {
            Value::Error(error) => bail!("{error}"),
            reply => Ok(reply),
        }
    }

    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Value> {
        let mut request = Vec::new();
        encode_command(&mut request, words);
        self.stream.write_all(&request)?;
        self.stream.flush()?;
        self.read()
    }

    pub fn read(&mut self) -> Result<Value> {
        let mut chunk = vec![0; 1 << 20];
        loop {
            if let Some((reply, length)) = Value::parse(&self.received)? {
                self.received.drain(..length);
                return Ok(reply);
            }
            let length = self.stream.read(&mut chunk)?;
            ensure!(length > 0, "the member closed the connection");
            self.received.extend(&chunk[..length]);
        }
    }
}
