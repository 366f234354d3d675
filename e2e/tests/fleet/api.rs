//! The API server that these tests share, and a namespace in it for each.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use serde_json::{Value, json};
use slotwise_e2e::kind::{Kind, PROJECT, run};
use slotwise_e2e::{PATIENCE, wait_until};

static KIND: LazyLock<Result<Kind, String>> = LazyLock::new(|| {
    let policy = format!("{PROJECT}/e2e/tests/fleet/audit.yaml");
    let kind = Kind::bare(&include_str!("kind.yaml").replace("AUDIT_POLICY", &policy))?;
    // The tests place the pods, on hosts that do not exist. These two would interfere.
    let manifests = ["scheduler", "controller-manager"]
        .map(|part| format!("/etc/kubernetes/manifests/kube-{part}.yaml"));
    run(Command::new("docker").args(["exec", &kind.control_plane(), "rm"]).args(manifests), "")?;
    let kubectl = |arguments: &str| run(kind.tool("kubectl").args(arguments.split(' ')), "");
    run(kind.tool("kubectl").args(["apply", "--filename", &format!("{PROJECT}/crds")]), "")?;
    kubectl(
        "create clusterrolebinding operators --clusterrole=cluster-admin --group=system:serviceaccounts:default",
    )?;
    wait_until("RedisClusters are served", || kubectl("get redisclusters").is_ok());
    wait_until("the scheduler and the controllers have stopped", || {
        kubectl("get pods --namespace=kube-system --output=name")
            .is_ok_and(|pods| !pods.contains("scheduler") && !pods.contains("controller-manager"))
    });
    Ok(kind)
});

/// A request that reached the API server, from its audit log.
#[derive(Debug)]
pub struct Request {
    pub verb: String,
    pub resource: String,
}

impl Request {
    pub fn is_write(&self) -> bool {
        !matches!(self.verb.as_str(), "get" | "list" | "watch")
    }
}

/// Calls go through `kubectl proxy`, because a process for each would take minutes in all.
pub struct Api {
    pub kind: &'static Kind,
    pub namespace: &'static str,
    proxy: Child,
    address: String,
}

impl Api {
    /// Gives `None`, and notes the test as skipped, on a machine that cannot run kind.
    pub fn with_namespace(namespace: &'static str) -> Option<Api> {
        if !Kind::is_available() {
            return None;
        }
        let kind = KIND.as_ref().unwrap_or_else(|error| panic!("{error}"));
        let mut proxy = kind
            .tool("kubectl")
            .args(["proxy", "--port=0"])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut greeting = String::new();
        BufReader::new(proxy.stdout.as_mut().unwrap()).read_line(&mut greeting).unwrap();
        let address = greeting.split_whitespace().last().expect("the proxy starts").into();
        let api = Api { kind, namespace, proxy, address };
        api.post("/api/v1/namespaces", json!({"metadata": {"name": namespace}}));
        api.post(&api.core("serviceaccounts"), json!({"metadata": {"name": "default"}}));
        Some(api)
    }

    pub fn core(&self, rest: &str) -> String {
        format!("/api/v1/namespaces/{}/{rest}", self.namespace)
    }

    pub fn clusters(&self, rest: &str) -> String {
        format!("/apis/slotwise.dev/v1alpha1/namespaces/{}/redisclusters/{rest}", self.namespace)
    }

    pub fn create_cluster(&self, name: &str, spec: Value) {
        let resource = json!({
            "apiVersion": "slotwise.dev/v1alpha1",
            "kind": "RedisCluster",
            "metadata": {"name": name},
            "spec": spec,
        });
        self.post(&self.clusters(""), resource);
    }

    /// Gives null for what does not exist.
    pub fn get(&self, path: &str) -> Value {
        self.call("GET", path, "json", "")
    }

    pub fn post(&self, path: &str, object: Value) -> Value {
        self.call("POST", path, "json", &object.to_string())
    }

    pub fn patch(&self, path: &str, changes: Value) {
        self.call("PATCH", path, "merge-patch+json", &changes.to_string());
    }

    /// In HTTP/1.0, whose replies are not chunked.
    fn call(&self, method: &str, path: &str, format: &str, body: &str) -> Value {
        let request = format!(
            "{method} {} HTTP/1.0\r\nHost: localhost\r\nContent-Type: application/{format}\r\n\
             Content-Length: {}\r\n\r\n{body}",
            path.trim_end_matches('/'),
            body.len()
        );
        let (mut stream, mut reply) = (TcpStream::connect(&self.address).unwrap(), String::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        let (head, body) = reply.split_once("\r\n\r\n").expect("the proxy answers");
        match head.split(' ').nth(1) {
            Some("200" | "201") => serde_json::from_str(body).unwrap(),
            Some("404") if method == "GET" => Value::Null,
            _ => panic!("{method} {path}: {reply}"),
        }
    }

    /// All that a service account of the namespace `default` has sent, the oldest first.
    pub fn requests_of(&self, account: &str) -> Vec<Request> {
        let user = format!("\"system:serviceaccount:default:{account}\"");
        let read = ["exec", &self.kind.control_plane(), "cat", "/audit/log"];
        let log = run(Command::new("docker").args(read), "").unwrap();
        let request = |line| {
            let event: Value = serde_json::from_str(line).unwrap();
            let text = |value: &Value| value.as_str().unwrap_or_default().into();
            Request { verb: text(&event["verb"]), resource: text(&event["objectRef"]["resource"]) }
        };
        // The last line may be half written.
        let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines.filter(|line| line.contains(&user)).map(request).collect()
    }
}

impl Drop for Api {
    fn drop(&mut self) {
        let _ = self.proxy.kill().and_then(|()| self.proxy.wait());
    }
}
