//! A run of `slotwise-operator local`, as `make run` starts it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use slotwise_e2e::{
    Client, NodeLine, Ports, Router, Signal, built, send_signal, wait_for, wait_until,
};
use tempfile::TempDir;

pub const DEMO: &str = include_str!("../../../examples/demo.yaml");
pub const MEMBERS: u16 = 6;

pub struct Local {
    operator: Option<Child>,
    folder: TempDir,
    ports: Ports,
    count: u16,
}

impl Local {
    pub fn start(manifest: &str) -> Local {
        Local::with_ports(manifest, MEMBERS)
    }

    /// For a cluster that is to grow.
    pub fn with_ports(manifest: &str, count: u16) -> Local {
        let mut local = Local {
            operator: None,
            folder: tempfile::tempdir().unwrap(),
            ports: Ports::reserve(count),
            count,
        };
        local.edit(manifest);
        local.resume();
        local
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(built("slotwise-operator"));
        command.args(["local", "demo.yaml", "--dir", "data", "--port", &self.port(0).to_string()]);
        command.current_dir(&self.folder).stdin(Stdio::null());
        command
    }

    pub fn resume(&mut self) {
        self.spawn();
        self.wait_for_output(&format!("redis-cli -c -p {}", self.port(0)));
    }

    pub fn spawn(&mut self) {
        let output = File::create(self.path("output")).unwrap();
        self.operator = Some(
            self.command().stderr(output.try_clone().unwrap()).stdout(output).spawn().unwrap(),
        );
    }

    /// Ctrl-C.
    pub fn interrupt(&mut self) {
        let operator = self.operator.as_mut().unwrap();
        send_signal(operator, Signal::Interrupt);
        assert!(wait_for("the operator exits", || operator.try_wait().unwrap()).success());
        self.operator = None;
    }

    /// Replaces the manifest in one step, as editors do.
    pub fn edit(&self, manifest: &str) {
        fs::write(self.path("draft"), manifest).unwrap();
        fs::rename(self.path("draft"), self.path("demo.yaml")).unwrap();
    }

    pub fn wait_for_output(&mut self, text: &str) {
        wait_until(&format!("the operator prints '{text}'"), || {
            assert_eq!(
                self.operator.as_mut().unwrap().try_wait().unwrap(),
                None,
                "the operator ended"
            );
            self.read("output").contains(text)
        });
    }

    pub fn is_ready(&self) -> bool {
        self.read("data/cluster.json").contains(r#""phase": "Ready""#)
    }

    pub fn wait_for_phase(&self, phase: &str) {
        wait_until(&format!("the phase is {phase}"), || self.status()["phase"] == phase);
    }

    pub fn status(&self) -> serde_json::Value {
        let saved: serde_json::Value =
            serde_json::from_str(&self.read("data/cluster.json")).unwrap();
        saved["status"].clone()
    }

    /// The members that have a folder.
    pub fn members(&self) -> Vec<u16> {
        (0..self.count)
            .filter(|member| self.path(&format!("data/demo-{member}")).exists())
            .collect()
    }

    pub fn port(&self, member: u16) -> u16 {
        self.ports.first() + member
    }

    fn address(&self, member: u16) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port(member)).into()
    }

    pub fn client(&self, member: u16) -> Option<Client> {
        Client::try_connect(self.address(member)).ok()
    }

    pub fn router(&self) -> Router {
        Router::new((0..self.count).map(|member| self.address(member)))
    }

    /// The member's own line of CLUSTER NODES, if it answers.
    pub fn line(&self, member: u16) -> Option<NodeLine> {
        let reply = self.client(member)?.try_call(&["CLUSTER", "NODES"]).ok()?;
        NodeLine::parse_all(reply.as_str()?).into_iter().find(|line| line.has("myself"))
    }

    /// `kill -9` for the node whose files are in this subfolder.
    pub fn kill(&self, folder: &str) {
        let id = self.read(&format!("data/{folder}/node.pid"));
        assert!(
            Command::new("sh").args(["-c", "kill -9 $0", id.trim()]).status().unwrap().success()
        );
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = (0..self.count).map(|member| format!("data/demo-{member}/node.log"));
            for name in ["output".into()].into_iter().chain(logs) {
                let log = self.read(&name);
                let lines: Vec<&str> = log.lines().collect();
                eprintln!("{name} ends:\n{}", lines[lines.len().saturating_sub(10)..].join("\n"));
            }
            eprintln!(
                "{:?}",
                self.read("data/cluster.json").lines().find(|line| line.contains("message"))
            );
        }
        if let Some(mut operator) = self.operator.take() {
            send_signal(&mut operator, Signal::Terminate);
            operator.wait().unwrap();
        }
    }
}
