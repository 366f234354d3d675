//! An operator's process, with a service account of its own by which the audit log tells it apart.

use std::fs::{self, File};
use std::process::{Child, ExitStatus};
use std::thread;

use serde_json::{Value, json};
use slotwise_e2e::kind::run;
use slotwise_e2e::{Signal, built, send_signal, wait_for, wait_until};
use tempfile::TempDir;

use crate::api::{Api, Request};

pub struct Operator<'a> {
    api: &'a Api,
    name: String,
    process: Child,
    folder: TempDir,
}

impl<'a> Operator<'a> {
    /// Returns once it has asked for the Lease.
    pub fn start(api: &'a Api, name: &str) -> Operator<'a> {
        let (name, folder) = (format!("{}-{name}", api.namespace), TempDir::new().unwrap());
        let (config, log) = (folder.path().join("kubeconfig"), folder.path().join("log"));
        fs::write(&config, kubeconfig(api, &name).to_string()).unwrap();
        let log = File::create(log).unwrap();
        let process = (api.kind.tool(built("slotwise-operator")))
            .args("run --node-image slotwise --lease operator --namespace".split(' '))
            .arg(api.namespace)
            .env("KUBECONFIG", config)
            .env("HOSTNAME", &name)
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        let operator = Operator { api, name, process, folder };
        wait_until("the operator starts", || operator.log().contains("waiting for the Lease"));
        operator
    }

    pub fn lease(&self) -> Value {
        let namespace = self.api.namespace;
        self.api
            .get(&format!("/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases/operator"))
    }

    pub fn leads(&self) -> bool {
        let lease = self.lease();
        let holder = lease["spec"]["holderIdentity"].as_str();
        holder.is_some_and(|holder| holder.starts_with(&format!("{}_", self.name)))
    }

    pub fn requests(&self) -> Vec<Request> {
        self.api.requests_of(&self.name)
    }

    pub fn signal(&mut self, signal: Signal) {
        send_signal(&mut self.process, signal);
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the operator exits", || self.process.try_wait().unwrap())
    }

    /// The most that has been resident at once.
    pub fn peak_megabytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        peak.expect("the operator runs").trim().parse::<u64>().unwrap() * 1024 / 1_000_000
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }
}

impl Drop for Operator<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            let end = lines[lines.len().saturating_sub(20)..].join("\n");
            eprintln!("The log of {} ends:\n{end}", self.name);
        }
    }
}

fn kubeconfig(api: &Api, account: &str) -> Value {
    let accounts = "/api/v1/namespaces/default/serviceaccounts";
    api.post(accounts, json!({"metadata": {"name": account}}));
    let token = api.post(&format!("{accounts}/{account}/token"), json!({"spec": {}}));
    let config =
        run(api.kind.tool("kubectl").args(["config", "view", "--raw", "--output=json"]), "");
    let mut config: Value = serde_json::from_str(&config.unwrap()).unwrap();
    config["users"][0]["user"] = json!({"token": token["status"]["token"]});
    config["contexts"][0]["context"]["namespace"] = api.namespace.into();
    config
}
