//! Real Kubernetes on kind: a cluster that lasts as long as this process.

mod demo;
mod hosts;
mod namespace;
mod writer;

use std::io::{Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, process};

pub use demo::{CLI, DEMO, Demo, manifest};
pub use hosts::Hosts;
pub use namespace::Namespace;
pub use writer::{Audit, Writer};

use crate::{needs_tool, skip};

pub const CLIENT_IMAGE: &str = "redis:7.0";
/// The nodes' image under a second name, to roll out.
pub const NEXT_IMAGE: &str = "slotwise:next";
pub const PATIENCE: Duration = Duration::from_secs(600);
pub const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

pub struct Kind {
    name: String,
    kubeconfig: PathBuf,
    /// Deletes the cluster once its input closes, which happens however this process ends.
    _sweeper: Child,
}

impl Kind {
    /// Notes the test as skipped on a machine that cannot run kind.
    pub fn is_available() -> bool {
        if !["docker", "kind", "kubectl", "helm"].iter().all(|tool| needs_tool(tool).is_some()) {
            return false;
        }
        let answer = run(Command::new("docker").arg("version"), "");
        answer.inspect_err(|_| skip("needs a running Docker")).is_ok()
    }

    /// A cluster with nothing installed, from the text of a kind configuration.
    pub fn bare(config: &str) -> Result<Kind, String> {
        let kind = Kind::named(None)?;
        run(
            kind.tool("kind").args(["create", "cluster", "--config=-", "--name", &kind.name]),
            config,
        )?;
        Ok(kind)
    }

    /// Three workers, the operator, and the images that tests use. `SLOTWISE_KIND` may name a
    /// cluster that is ready for them, which is then used and kept.
    fn with_operator() -> Result<Kind, String> {
        if let Ok(name) = env::var("SLOTWISE_KIND") {
            let kind = Kind::named(Some(name))?;
            run(kind.tool("kind").args(["export", "kubeconfig", "--name", &kind.name]), "")?;
            return kind.load_images().map(|()| kind);
        }
        let kind = Kind::named(None)?;
        let script = format!("{PROJECT}/examples/on-kind.sh");
        run(Command::new(script).arg(&kind.name).arg(&kind.kubeconfig), "")?;
        kind.load_images().map(|()| kind)
    }

    fn named(kept: Option<String>) -> Result<Kind, String> {
        let own = format!("slotwise-e2e-{}", process::id());
        let kubeconfig = env::temp_dir().join(format!("{own}.kubeconfig"));
        let sweeper = Command::new("sh")
            .args(["-c", r#"cat; kind delete cluster --name "$0"; rm -f "$KUBECONFIG""#, &own])
            .env("KUBECONFIG", &kubeconfig)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .map_err(|error| error.to_string())?;
        Ok(Kind { name: kept.unwrap_or(own), kubeconfig, _sweeper: sweeper })
    }

    fn load_images(&self) -> Result<(), String> {
        let source = format!("{PROJECT}/e2e/writer");
        run(Command::new("docker").args(["build", "--tag", writer::IMAGE, &source]), "")?;
        run(Command::new("docker").args(["tag", "slotwise:dev", NEXT_IMAGE]), "")?;
        let load = |arguments: &[&str]| {
            let mut kind = Command::new("kind");
            run(kind.args(["load", "docker-image", "--name", &self.name]).args(arguments), "")
        };
        let control_plane = format!("--nodes={}", self.control_plane());
        // If Docker does not have this image, the host pulls it itself.
        let _ = load(&[CLIENT_IMAGE, &control_plane]);
        load(&[writer::IMAGE, &control_plane])?;
        load(&[NEXT_IMAGE]).map(drop)
    }

    /// The name of the control plane's container.
    pub fn control_plane(&self) -> String {
        format!("{}-control-plane", self.name)
    }

    pub fn kubeconfig(&self) -> &Path {
        &self.kubeconfig
    }

    /// A program that is pointed at this cluster.
    pub fn tool(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env("KUBECONFIG", &self.kubeconfig);
        command
    }
}

/// The command's output, or the end of its complaints.
pub fn run(command: &mut Command, input: &str) -> Result<String, String> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_bytes()).and_then(|()| file.rewind()).unwrap();
    let output = command.stdin(file).output().map_err(|error| format!("{command:?}: {error}"))?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let errors = String::from_utf8_lossy(&output.stderr);
    let lines: Vec<&str> = errors.lines().collect();
    Err(format!("{command:?} failed:\n{}", lines[lines.len().saturating_sub(40)..].join("\n")))
}
