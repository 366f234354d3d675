//! Liveness, readiness and metrics over HTTP, from a thread that answers while the data thread is busy.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use slotwise_host::net::{Bound, Socket, bind_all};
use slotwise_host::{Instant, task, thread, time};
use slotwise_settings::Settings;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::oneshot;

/// One slow command must not get a node killed, so only a long silence counts as death.
const MAX_SILENCE: Duration = Duration::from_secs(120);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const METRICS_TIMEOUT: Duration = Duration::from_secs(3);

pub const SILENT: &str =
    "# HELP redis_up Whether the node answers.\n# TYPE redis_up gauge\nredis_up 0\n";

pub struct Health(Mutex<State>);

struct State {
    /// When the data thread last reported, and why it was not ready then.
    reported: Instant,
    unready: Option<&'static str>,
    /// Those who wait for its metrics.
    askers: Vec<oneshot::Sender<String>>,
}

impl Health {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn report(&self, unready: Option<&'static str>) {
        let mut state = self.state();
        (state.reported, state.unready) = (Instant::now(), unready);
    }

    pub fn take_askers(&self) -> Vec<oneshot::Sender<String>> {
        std::mem::take(&mut self.state().askers)
    }

    async fn metrics(&self) -> String {
        let (asker, page) = oneshot::channel();
        self.state().askers.retain(|earlier| !earlier.is_closed());
        self.state().askers.push(asker);
        let page = time::timeout(METRICS_TIMEOUT, page).await;
        page.and_then(Result::ok).unwrap_or_else(|| SILENT.into())
    }

    async fn answer(&self, path: &str) -> (&'static str, String) {
        let State { reported, unready, .. } = *self.state();
        let stuck = (reported.elapsed() > MAX_SILENCE).then_some("stuck");
        let problem = match path {
            "/livez" => stuck,
            "/readyz" => stuck.or(unready),
            "/metrics" => return ("200 OK", self.metrics().await),
            _ => return ("404 Not Found", "try /livez, /readyz or /metrics\n".into()),
        };
        problem.map_or(("200 OK", "ok\n".into()), |problem| {
            ("503 Service Unavailable", format!("the node is {problem}\n"))
        })
    }
}

pub fn start(settings: &Settings) -> io::Result<Arc<Health>> {
    let state = State { reported: Instant::now(), unready: Some("starting"), askers: Vec::new() };
    let health = Arc::new(Health(Mutex::new(state)));
    if settings.http_port != 0 {
        let (listeners, health) =
            (bind_all(&settings.bind, settings.http_port, 128)?, health.clone());
        thread::start("probes", move || {
            let ended = task::event_loop(async {
                listeners.into_iter().for_each(|bound| task::spawn(accept(bound, health.clone())));
                std::future::pending::<()>().await
            });
            ended.expect("the probes get an event loop");
        })?;
    }
    Ok(health)
}

async fn accept(listener: Bound, health: Arc<Health>) {
    let Ok(listener) = listener.watch() else { return };
    loop {
        match listener.accept().await {
            Ok(socket) => {
                let answer = time::timeout(REQUEST_TIMEOUT, serve(socket, Arc::clone(&health)));
                task::spawn(async { drop(answer.await) });
            }
            Err(_) => time::sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn serve(mut stream: Socket, health: Arc<Health>) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(16 * 1024)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (status, body) = health.answer(request.split([' ', '?']).nth(1).unwrap_or_default()).await;
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream
        .write_all((head + if request.starts_with("HEAD ") { "" } else { &body }).as_bytes())
        .await
}
