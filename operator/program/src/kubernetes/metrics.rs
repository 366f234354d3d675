//! The operator's Prometheus metrics, and the port that serves them.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use crate::resource::Status;

/// Every cluster gets a pass each minute, so one that has had none for longer is gone.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(200);
const DEADLINE: Duration = Duration::from_secs(5);

type Gauge = (&'static str, &'static str, fn(&Status) -> i64);

const GAUGES: [Gauge; 6] = [
    ("ready", "Whether the condition Ready holds.", |status| status.holds("Ready").into()),
    ("degraded", "Whether the condition Degraded holds.", |status| status.holds("Degraded").into()),
    ("at_risk", "Whether the condition AtRisk holds.", |status| status.holds("AtRisk").into()),
    ("blocked", "Whether the operator waits for the user.", |status| {
        (status.phase == "Blocked").into()
    }),
    ("shards", "The shards that have slots.", |status| status.shards.into()),
    ("slots_to_move", "The slots that have yet to reach their new shard.", |status| {
        status.moves.as_ref().map_or(0, |moves| moves.slots_left)
    }),
];

#[derive(Default)]
pub struct Metrics(Mutex<Figures>);

#[derive(Default)]
struct Figures {
    leads: bool,
    passes: u64,
    failures: u64,
    /// By their labels. Kubernetes' names need no escaping.
    clusters: BTreeMap<String, (Instant, [i64; GAUGES.len()])>,
}

impl Metrics {
    pub async fn serve(port: Option<u16>) -> Result<Arc<Metrics>> {
        let metrics = Arc::<Metrics>::default();
        if let Some(port) = port {
            let addresses =
                [(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()];
            let listener = TcpListener::bind::<&[std::net::SocketAddr]>(&addresses).await;
            let listener = listener.with_context(|| format!("cannot listen on port {port}"))?;
            tokio::spawn(Arc::clone(&metrics).accept(listener));
        }
        Ok(metrics)
    }

    pub fn lead(&self) {
        self.figures().leads = true;
    }

    pub fn count_pass(&self, has_succeeded: bool) {
        let mut figures = self.figures();
        figures.passes += 1;
        figures.failures += u64::from(!has_succeeded);
    }

    pub fn note(&self, namespace: &str, name: &str, status: &Status) {
        let labels = format!(r#"namespace="{namespace}",redis_cluster="{name}""#);
        let mut figures = self.figures();
        figures.clusters.retain(|_, (noted, _)| noted.elapsed() < FORGOTTEN_AFTER);
        figures.clusters.insert(labels, (Instant::now(), GAUGES.map(|(_, _, read)| read(status))));
    }

    fn figures(&self) -> MutexGuard<'_, Figures> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn page(&self) -> String {
        let Figures { leads, passes, failures, clusters } = &*self.figures();
        let mut page = String::new();
        for (name, kind, help, value) in [
            ("leader", "gauge", "Whether this operator is the one that acts.", u64::from(*leads)),
            ("passes_total", "counter", "Full passes over a cluster.", *passes),
            ("failed_passes_total", "counter", "Passes that ended without a status.", *failures),
        ] {
            let name = format!("slotwise_operator_{name}");
            let _ = writeln!(page, "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}");
        }
        for (index, (name, help, _)) in GAUGES.iter().enumerate() {
            let name = format!("slotwise_cluster_{name}");
            let _ = writeln!(page, "# HELP {name} {help}\n# TYPE {name} gauge");
            for (labels, (noted, values)) in clusters {
                if noted.elapsed() < FORGOTTEN_AFTER {
                    let _ = writeln!(page, "{name}{{{labels}}} {}", values[index]);
                }
            }
        }
        page
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    drop(tokio::spawn(timeout(DEADLINE, self.clone().answer(stream))))
                }
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }

    /// There is one page, whatever the path.
    async fn answer(self: Arc<Self>, mut stream: TcpStream) -> std::io::Result<()> {
        let mut head = BufReader::new((&mut stream).take(16 << 10)).lines();
        while head.next_line().await?.is_some_and(|line| !line.is_empty()) {}
        let reply = format!(
            "HTTP/1.0 200 OK\r\nContent-Type: text/plain; version=0.0.4\r\n\r\n{}",
            self.page()
        );
        stream.write_all(reply.as_bytes()).await
    }
}
