//! All calls to Kubernetes go through kubectl, so its settings and logins work as they do there.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

macro_rules! flags {
    ($($(#[$($short:tt)*])? $field:ident = $flag:literal: $help:literal,)*) => {
        #[derive(clap::Args)]
        #[command(next_help_heading = "As in kubectl")]
        pub struct Kubectl {
            $(#[arg(long = $flag, help = $help, global = true, value_name = "VALUE", $($($short)*)?)]
              $field: Vec<String>,)*
            /// Do not check the API server's certificate
            #[arg(long, global = true)]
            insecure_skip_tls_verify: bool,
        }

        impl Kubectl {
            pub fn command(&self) -> Command {
                let mut command = Command::new("kubectl");
                $(command.args(self.$field.iter().map(|value| format!("--{}={value}", $flag)));)*
                command.args(self.insecure_skip_tls_verify.then_some("--insecure-skip-tls-verify"));
                command
            }
        }
    };
}

flags! {
    #[short = 'n'] namespace = "namespace": "The cluster's namespace",
    kubeconfig = "kubeconfig": "The kubeconfig file",
    context = "context": "Its context to use",
    kube_cluster = "cluster": "Its cluster to use",
    user = "user": "Its user to use",
    #[short = 's'] server = "server": "The API server's address",
    token = "token": "A bearer token for it",
    authority = "certificate-authority": "A file with its authority's certificate",
    certificate = "client-certificate": "A file with a certificate for it",
    key = "client-key": "A file with that one's key",
    server_name = "tls-server-name": "The name in the API server's certificate",
    as_user = "as": "A user to impersonate",
    as_group = "as-group": "A group to impersonate",
    as_uid = "as-uid": "A uid to impersonate",
    timeout = "request-timeout": "How long a request may take",
}

impl Kubectl {
    pub fn run(&self, arguments: &[&str]) -> Result<String> {
        self.feed(arguments, "")
    }

    pub fn feed(&self, arguments: &[&str], input: &str) -> Result<String> {
        let mut command = self.command();
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().context("cannot run kubectl")?;
        // If kubectl has ended early, its own words say why.
        let _ = child.stdin.take().context("kubectl has no input")?.write_all(input.as_bytes());
        let output = child.wait_with_output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{}", complaint.trim().trim_start_matches("error: "));
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    pub fn get(&self, what: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&self.run(&[&["get", "--output=json"], what].concat())?)?)
    }
}
