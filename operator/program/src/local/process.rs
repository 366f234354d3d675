//! One node as a child process.

use std::fs::{self, File};
use std::path::Path;
use std::process::{ExitStatus, Stdio};

use anyhow::{Context, Result};
use tokio::process::{Child, Command};

pub const LOG: &str = "node.log";

pub struct NodeProcess(Child);

impl NodeProcess {
    pub fn spawn(program: &Path, arguments: &[String], folder: &Path) -> Result<NodeProcess> {
        fs::create_dir_all(folder)?;
        let log = File::options().create(true).append(true).open(folder.join(LOG))?;
        let mut command = Command::new(program);
        command
            .args(arguments)
            .current_dir(folder)
            .stdin(Stdio::null())
            .stderr(log.try_clone()?)
            .stdout(log);
        // Ctrl-C must reach the operator alone, which stops the members in a safe order.
        command.process_group(0);
        end_with_parent(&mut command);
        command
            .spawn()
            .map(NodeProcess)
            .with_context(|| format!("cannot start {}", program.display()))
    }

    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.0.try_wait()?)
    }

    pub fn terminate(&self) {
        if let Some(id) = self.0.id() {
            // SAFETY: `kill` touches no memory. The child has an id only until it is reaped, so the
            // id cannot have passed to another process.
            unsafe { libc::kill(id as libc::pid_t, libc::SIGTERM) };
        }
    }

    pub async fn wait(&mut self) -> Result<ExitStatus> {
        Ok(self.0.wait().await?)
    }
}

/// So that no node lingers when the operator itself is killed.
#[cfg(target_os = "linux")]
fn end_with_parent(command: &mut Command) {
    // SAFETY: the closure runs between fork and exec, and makes one system call that is safe there.
    unsafe {
        command.pre_exec(|| {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGTERM);
            Ok(())
        });
    }
}

#[cfg(not(target_os = "linux"))]
fn end_with_parent(_: &mut Command) {}
