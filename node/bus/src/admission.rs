//! What a connection must show before it becomes a link: a certificate, the secret, both or nothing.

use std::io;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use slotwise_host::net::Socket;
use slotwise_host::{Instant, time};
use slotwise_settings::{SecretMode, Settings};
use slotwise_tls::{Stream, Tls};
use tokio::io::AsyncReadExt;
use tokio::sync::watch;

use crate::driver::lock;
use crate::secret::{self, GREETING, Keys};

/// For TLS and the proofs together.
const DEADLINE: Duration = Duration::from_secs(5);
/// A peer that is refused tries again ten times a second.
const WARN_EVERY: Duration = Duration::from_secs(10);

pub(crate) struct Admission {
    tls: Option<Tls>,
    rule: watch::Sender<Rule>,
    last_warning: Mutex<Option<Instant>>,
}

#[derive(Clone, PartialEq, Eq)]
struct Rule {
    secret: Option<String>,
    mode: SecretMode,
}

impl Rule {
    fn of(settings: &Settings) -> Rule {
        let secret = Some(settings.cluster_secret.clone()).filter(|secret| !secret.is_empty());
        Rule { secret, mode: settings.cluster_secret_mode }
    }

    fn allows(&self, proven: Option<&str>) -> bool {
        proven == self.secret.as_deref() || (proven.is_none() && self.mode != SecretMode::Require)
    }
}

pub(crate) struct Admitted {
    pub stream: Stream,
    /// The secret that the peer has proven, and the keys that came of that.
    pub proof: Option<(String, Keys)>,
    /// The start of the first message, if that was read to tell what kind of link this is.
    pub read_ahead: Vec<u8>,
}

impl Admission {
    pub fn new(settings: &Settings, tls: &Tls) -> Admission {
        Admission {
            tls: settings.tls_cluster.then(|| tls.clone()),
            rule: watch::Sender::new(Rule::of(settings)),
            last_warning: Mutex::default(),
        }
    }

    pub fn reconfigure(&self, settings: &Settings) {
        let new = Rule::of(settings);
        self.rule.send_if_modified(|rule| std::mem::replace(rule, new) != *rule);
    }

    fn rule(&self) -> Rule {
        self.rule.borrow().clone()
    }

    /// Resolves when a link that has proven this secret, or none, must end.
    pub async fn revoked(&self, proven: Option<&str>) {
        let _ = self.rule.subscribe().wait_for(|rule| !rule.allows(proven)).await;
    }

    pub async fn dial(&self, socket: Socket, peer: IpAddr) -> io::Result<Admitted> {
        let handshake = async {
            let mut stream = Stream::open(socket, self.tls.as_ref()).await?;
            let Rule { secret, mode } = self.rule();
            let mut proof = None;
            if let Some(secret) = secret.filter(|_| mode != SecretMode::Accept) {
                let keys = secret::dial(&mut stream, &secret).await?;
                proof = Some((secret, keys));
            }
            Ok(Admitted { stream, proof, read_ahead: Vec::new() })
        };
        self.conclude("to", peer, handshake).await
    }

    pub async fn answer(&self, socket: Socket, peer: IpAddr) -> io::Result<Admitted> {
        let handshake = async {
            let mut stream = Stream::answer(socket, self.tls.as_ref()).await?;
            let rule = self.rule();
            let Some(secret) = &rule.secret else {
                return Ok(Admitted { stream, proof: None, read_ahead: Vec::new() });
            };
            let mut start = [0; GREETING.len()];
            stream.read_exact(&mut start).await?;
            if start == GREETING {
                let proof = Some((secret.clone(), secret::answer(&mut stream, secret).await?));
                Ok(Admitted { stream, proof, read_ahead: Vec::new() })
            } else if rule.allows(None) {
                Ok(Admitted { stream, proof: None, read_ahead: start.into() })
            } else {
                Err(io::Error::other("it offers no proof of cluster-secret"))
            }
        };
        self.conclude("from", peer, handshake).await
    }

    async fn conclude(
        &self,
        direction: &str,
        peer: IpAddr,
        handshake: impl Future<Output = io::Result<Admitted>>,
    ) -> io::Result<Admitted> {
        let outcome = time::timeout(DEADLINE, handshake).await;
        let outcome = outcome.unwrap_or_else(|| Err(io::Error::other("its handshake timed out")));
        outcome.inspect_err(|error| {
            let mut last = lock(&self.last_warning);
            if last.is_none_or(|last| last.elapsed() >= WARN_EVERY) {
                *last = Some(Instant::now());
                tracing::warn!("No link of the cluster bus {direction} {peer}: {error}");
            }
        })
    }
}
