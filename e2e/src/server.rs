//! One server process, with its own folder and ports.

use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use rustls::ClientConfig;
use slotwise_resp::Value;
use tempfile::TempDir;

use crate::{Client, NodeLine, Ports, Program, wait_for, wait_until};

const LOG: &str = "server.log";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum Signal {
    Interrupt = libc::SIGINT,
    Terminate = libc::SIGTERM,
    Kill = libc::SIGKILL,
    Stop = libc::SIGSTOP,
    Continue = libc::SIGCONT,
}

/// Does nothing if the child has ended, because its id may then be another process's.
pub fn send_signal(child: &mut Child, signal: Signal) {
    if let Ok(None) = child.try_wait() {
        // SAFETY: `kill` touches no memory.
        unsafe { libc::kill(child.id() as libc::pid_t, signal as i32) };
    }
}

#[derive(Clone, Debug)]
#[must_use]
pub struct ServerBuilder {
    program: Program,
    ip: IpAddr,
    directives: Vec<(String, String)>,
    files: Vec<(String, Vec<u8>)>,
    tls: Option<Arc<ClientConfig>>,
}

impl ServerBuilder {
    /// Adds `--name value`. A value with spaces becomes several words, as in `redis.conf`.
    pub fn set(mut self, name: &str, value: impl ToString) -> ServerBuilder {
        self.directives.push((name.into(), value.to_string()));
        self
    }

    pub fn clustered(self) -> ServerBuilder {
        self.set("cluster-enabled", "yes")
    }

    /// Makes its port a TLS port, to which the harness connects as this client.
    pub fn tls(self, client: Arc<ClientConfig>) -> ServerBuilder {
        ServerBuilder { tls: Some(client), ..self }
    }

    /// Listens on another loopback address than 127.0.0.1.
    pub fn on(self, ip: impl Into<IpAddr>) -> ServerBuilder {
        ServerBuilder { ip: ip.into(), ..self }
    }

    /// Puts a file in the server's folder before it starts. A `redis.conf` is passed to it.
    pub fn file(mut self, name: &str, content: impl Into<Vec<u8>>) -> ServerBuilder {
        self.files.push((name.into(), content.into()));
        self
    }

    /// Starts the process, and waits until it has loaded its data and answers.
    #[track_caller]
    pub fn start(self) -> Server {
        let mut server = self.spawn();
        server.wait_until_ready();
        server
    }

    /// Starts the process without waiting for it.
    pub fn spawn(self) -> Server {
        let folder = TempDir::with_prefix("slotwise-").expect("create a folder");
        for (name, content) in self.files {
            fs::write(folder.path().join(name), content).expect("write a file for the server");
        }
        let ServerBuilder { program, ip, directives, tls, .. } = self;
        let ports = Ports::reserve(1);
        let mut server = Server { program, ip, directives, tls, ports, folder, child: None };
        server.spawn();
        server
    }
}

/// Killed when dropped. If the test is failing, the end of its log is shown.
#[derive(Debug)]
pub struct Server {
    /// The next start uses these four, so a test may change them.
    pub program: Program,
    pub ip: IpAddr,
    pub directives: Vec<(String, String)>,
    pub tls: Option<Arc<ClientConfig>>,
    ports: Ports,
    folder: TempDir,
    child: Option<Child>,
}

impl Server {
    pub fn ours() -> ServerBuilder {
        Server::of(&Program::ours())
    }

    /// Takes no snapshots of its own accord, unless `save` is set.
    pub fn of(program: &Program) -> ServerBuilder {
        let (program, ip) = (program.clone(), Ipv4Addr::LOCALHOST.into());
        ServerBuilder { program, ip, directives: Vec::new(), files: Vec::new(), tls: None }
    }

    pub fn port(&self) -> u16 {
        self.ports.first()
    }

    /// The port that other members and redirections name, which may be a relay's.
    pub fn announced_port(&self) -> u16 {
        let announced = self.directives.iter().rfind(|(name, _)| name == "cluster-announce-port");
        announced.map_or(self.port(), |(_, port)| port.parse().expect("a port"))
    }

    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.ip, self.port())
    }

    pub fn bus_address(&self) -> SocketAddr {
        SocketAddr::new(self.ip, self.port() + 10_000)
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("the server is running").id()
    }

    /// All that it has printed, over all its runs.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder().join(LOG)).unwrap_or_default()).into()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::try_connect_with(self.address(), self.tls.as_ref()).expect("connect to the server")
    }

    /// Whether it has been started, and not since been killed or waited for.
    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    pub fn signal(&mut self, signal: Signal) {
        send_signal(self.child.as_mut().expect("the server is running"), signal);
    }

    /// `kill -9`, and waits for the exit.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            send_signal(&mut child, Signal::Kill);
            let _ = child.wait();
        }
    }

    /// SIGTERM, and waits for the exit.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::Terminate);
        self.wait_for_exit()
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        let child = self.child.as_mut().expect("the server is running");
        let status = wait_for("the server exits", || child.try_wait().expect("poll the server"));
        self.child = None;
        status
    }

    /// Kills it if it runs, and starts it again with the same folder and ports.
    #[track_caller]
    pub fn restart(&mut self) {
        self.spawn();
        self.wait_until_ready();
    }

    /// As [`restart`](Self::restart), without waiting.
    pub fn spawn(&mut self) {
        self.kill();
        assert!(self.ip.is_loopback(), "tests stay on loopback");
        let log = File::options().append(true).create(true).open(self.folder().join(LOG));
        let log = log.expect("open the server's log");
        let mut command = Command::new(self.program.path());
        command.args(self.folder().join("redis.conf").exists().then_some("redis.conf"));
        command.args(["--bind", &self.ip.to_string()]);
        let port =
            if self.tls.is_some() { &["--port", "0", "--tls-port"][..] } else { &["--port"] };
        command.args(port).arg(self.port().to_string());
        if !self.directives.iter().any(|(name, _)| name == "save") {
            command.args(["--save", ""]);
        }
        for (name, value) in &self.directives {
            command.arg(format!("--{name}")).args(value.split(' '));
        }
        command.current_dir(self.folder()).stdin(Stdio::null());
        command.stdout(log.try_clone().expect("share the log")).stderr(log);
        self.child = Some(command.spawn().expect("start the server"));
    }

    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        let (address, child) = (self.address(), self.child.as_mut().expect("it is running"));
        wait_until("the server answers", || {
            let exit = child.try_wait().expect("poll the server");
            assert_eq!(exit, None, "the server exited while it was starting");
            let client = Client::try_connect_with(address, self.tls.as_ref());
            match client.and_then(|mut client| client.try_call(&["PING"])) {
                Ok(Value::Error(error)) => !error.starts_with("LOADING"),
                reply => reply.is_ok(),
            }
        });
    }

    /// Changes a directive, now if the server is running, and for its later starts.
    #[track_caller]
    pub fn reconfigure(&mut self, name: &str, value: impl ToString) {
        let value = value.to_string();
        if self.is_running() {
            self.client().ok(&["CONFIG", "SET", name, &value]);
        }
        self.directives.retain(|(other, _)| other != name);
        self.directives.push((name.into(), value));
    }

    /// To the process, a limit on the size of its files looks like a disk that has filled.
    #[cfg(target_os = "linux")]
    pub fn limit_files(&self, bytes: u64) {
        let limit = libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY };
        // SAFETY: the call only reads `limit`.
        let status = unsafe {
            libc::prlimit(self.pid() as i32, libc::RLIMIT_FSIZE, &limit, std::ptr::null_mut())
        };
        assert_eq!(status, 0);
    }

    /// A field of INFO or CLUSTER INFO, or an empty string.
    #[track_caller]
    pub fn info(&self, field: &str) -> String {
        self.client().info(field).unwrap_or_default()
    }

    #[track_caller]
    pub fn is_primary(&self) -> bool {
        self.info("role") == "master"
    }

    /// Whether it has finished its sync with `primary`, and reads its stream.
    #[track_caller]
    pub fn follows(&self, primary: &Server) -> bool {
        let info = self.client().text(&["INFO", "replication"]);
        let has = |wanted: &str| info.lines().any(|line| line == wanted);
        has(&format!("master_port:{}", primary.announced_port())) && has("master_link_status:up")
    }

    #[track_caller]
    pub fn id(&self) -> String {
        self.client().text(&["CLUSTER", "MYID"])
    }

    /// Its view of the cluster, in the order of the ids.
    #[track_caller]
    pub fn nodes(&self) -> Vec<NodeLine> {
        NodeLine::parse_all(&self.client().text(&["CLUSTER", "NODES"]))
    }

    #[track_caller]
    pub fn newest_move(&self, field: &str) -> Value {
        let moves = self.client().call(&["CLUSTER", "GETSLOTMIGRATIONS"]);
        let fields =
            moves.as_items().unwrap().first().and_then(Value::as_items).unwrap_or_default();
        let found = fields.chunks(2).find(|pair| pair[0].as_str() == Some(field));
        found.map_or(Value::Null, |pair| pair[1].clone())
    }

    #[track_caller]
    pub fn meet(&self, other: &Server) {
        self.client().ok(&[
            "CLUSTER",
            "MEET",
            &other.ip.to_string(),
            &other.announced_port().to_string(),
        ]);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(60)..].join("\n");
            eprintln!("---- {} at {} ----\n{tail}", self.program.name(), self.address());
        }
    }
}
