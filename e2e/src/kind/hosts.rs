//! Drains and power cuts on the workers. All is undone however a test ends, for the next needs them.

use std::process::Command;

use super::{Namespace, PATIENCE, run};

const WORKERS: &str = "--selector !node-role.kubernetes.io/control-plane";
const OUT_OF_SERVICE: &str = "node.kubernetes.io/out-of-service";

pub struct Hosts<'a> {
    namespace: &'a Namespace,
    workers: Vec<String>,
}

impl Hosts<'_> {
    /// The namespace must have the cluster to itself.
    pub fn of(namespace: &Namespace) -> Hosts<'_> {
        assert!(namespace.is_alone(), "other tests may be using the hosts");
        let names = namespace.names(&format!("nodes {WORKERS}"));
        let workers = names.iter().map(|name| name.trim_start_matches("node/").into()).collect();
        Hosts { namespace, workers }
    }

    pub fn workers(&self) -> &[String] {
        &self.workers
    }

    pub fn cordon(&self, host: &str) {
        self.namespace.kubectl(&format!("cordon {host}"));
    }

    pub fn uncordon(&self, host: &str) {
        self.namespace.kubectl(&format!("uncordon {host}"));
    }

    pub fn drain(&self, host: &str) {
        self.namespace.kubectl(&format!(
            "drain {host} --ignore-daemonsets --delete-emptydir-data --timeout {}s",
            PATIENCE.as_secs()
        ));
    }

    pub fn cut_power(&self, host: &str) {
        run(Command::new("docker").args(["kill", host]), "").unwrap();
    }

    /// Tells Kubernetes that the host is off, as an administrator or a cloud's controller does.
    pub fn declare_off(&self, host: &str) {
        self.namespace
            .kubectl(&format!("taint node {host} {OUT_OF_SERVICE}=nodeshutdown:NoExecute"));
    }

    /// Kills a member's process, which its pod then starts again.
    pub fn crash(&self, pod: &str) {
        let host = self.namespace.field(pod, ".spec.nodeName");
        let id =
            self.namespace.field(pod, ".status.containerStatuses[?(@.name=='node')].containerID");
        let mut kill = Command::new("docker");
        kill.args(["exec", &host]).args("ctr -n k8s.io tasks kill --signal SIGKILL".split(' '));
        run(kill.arg(id.trim_start_matches("containerd://")), "").unwrap();
    }

    /// Starts and opens every worker. They start in order, so that each gets its own address back.
    pub fn restore(&self) {
        self.try_restore().unwrap();
    }

    fn try_restore(&self) -> Result<(), String> {
        let kubectl = |arguments: String| self.namespace.try_kubectl(&arguments, "");
        for host in &self.workers {
            run(Command::new("docker").args(["start", host]), "")?;
            // It fails where there is no such taint.
            let _ = kubectl(format!("taint node {host} {OUT_OF_SERVICE}-"));
        }
        kubectl(format!("uncordon {WORKERS}"))?;
        let limit = PATIENCE.as_secs();
        kubectl(format!("wait --for=condition=Ready --timeout={limit}s nodes {WORKERS}")).map(drop)
    }
}

impl Drop for Hosts<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.try_restore() {
            eprintln!("{error}");
        }
    }
}
