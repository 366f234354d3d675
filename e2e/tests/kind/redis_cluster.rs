//! The RedisCluster `demo` in a test's namespace, and a stock client beside it.

use slotwise_e2e::wait_within;
use slotwise_slot::Slot;

use crate::kubernetes::{CLIENT_IMAGE, Namespace, PATIENCE};

pub const DEMO: &str = include_str!("../../../examples/demo.yaml");

pub fn manifest(name: &str, spec: &str) -> String {
    format!(
        "apiVersion: slotwise.dev/v1alpha1\nkind: RedisCluster\nmetadata:\n  name: {name}\nspec: {spec}"
    )
}

pub struct Demo<'a>(pub &'a Namespace);

impl Demo<'_> {
    pub fn create<'a>(namespace: &'a Namespace, manifest: &str) -> Demo<'a> {
        namespace.apply(manifest);
        namespace.wait("condition=Ready rediscluster/demo");
        let demo = Demo(namespace);
        demo.start_client();
        demo
    }

    /// Starts it anew, so that it has the present password.
    fn start_client(&self) {
        self.0.kubectl("delete pod client --ignore-not-found");
        self.0.apply(&format!(
            "
apiVersion: v1
kind: Pod
metadata: {{name: client}}
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: client
      image: {CLIENT_IMAGE}
      command: [sleep, infinity]
      env:
        - name: REDISCLI_AUTH
          valueFrom: {{secretKeyRef: {{name: demo-auth, key: password}}}}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        allowPrivilegeEscalation: false
        capabilities: {{drop: [ALL]}}
        seccompProfile: {{type: RuntimeDefault}}
"
        ));
        self.0.wait("condition=Ready pod/client");
        self.wait_for_service();
    }

    /// The Service follows the pods with a delay of its own.
    fn wait_for_service(&self) {
        self.0.wait("condition=Ready pods --selector slotwise.dev/cluster=demo");
        wait_within(PATIENCE, "the Service answers", || {
            let reply = self.0.try_kubectl("exec client -- timeout 10 redis-cli -h demo PING", "");
            (reply.as_deref() == Ok("PONG\n")).then_some(())
        });
    }

    /// The replies of redis-cli, as a cluster client that starts from the Service.
    pub fn redis_cli(&self, commands: &str) -> Vec<String> {
        let output = self.0.kubectl_with("exec --stdin client -- redis-cli -c -h demo", commands);
        output.lines().filter(|line| !line.starts_with("-> Redirected")).map(String::from).collect()
    }

    pub fn write(&self, count: usize) {
        let commands: String =
            keys(count).iter().map(|key| format!("SET {key} value-of-{key}\n")).collect();
        let replies = self.redis_cli(&commands);
        assert_eq!((replies.iter().find(|reply| *reply != "OK"), replies.len()), (None, count));
    }

    pub fn assert_has(&self, count: usize) {
        let keys = keys(count);
        let replies =
            self.redis_cli(&keys.iter().map(|key| format!("GET {key}\n")).collect::<String>());
        let wrong =
            keys.iter().zip(&replies).find(|(key, reply)| **reply != format!("value-of-{key}"));
        assert_eq!((wrong, replies.len()), (None, count));
    }

    pub fn pods(&self, role: &str) -> Vec<String> {
        self.0.names(&format!("pods --selector slotwise.dev/cluster=demo,slotwise.dev/role={role}"))
    }

    pub fn wait_until_whole(&self) {
        self.wait_for_size(3, 1);
    }

    /// Waits for a status that has seen the newest spec, and for labelled pods. A new pod gets its
    /// role only after the status has stopped saying Ready for the old one.
    pub fn wait_for_size(&self, shards: usize, replicas: usize) {
        let query = "get rediscluster/demo --output jsonpath={.metadata.generation},{.status.observedGeneration},{.status.phase}";
        wait_within(PATIENCE, "the cluster is whole", || {
            // A watch spares the machine most of the polling.
            self.0.wait("condition=Ready rediscluster/demo");
            let is_labelled = self.pods("primary").len() == shards
                && self.pods("replica").len() == shards * replicas;
            let status = self.0.kubectl(query);
            let is_ready = matches!(status.split(',').collect::<Vec<_>>()[..], [spec, seen, "Ready"] if spec == seen);
            (is_labelled && is_ready).then_some(())
        });
        self.wait_for_service();
    }
}

/// In order of slot, because redis-cli connects anew at every redirection.
fn keys(count: usize) -> Vec<String> {
    let mut keys: Vec<String> = (0..count).map(|number| format!("key:{number}")).collect();
    keys.sort_by_cached_key(|key| Slot::of(key.as_bytes()));
    keys
}
