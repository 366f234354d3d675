//! The RedisCluster `demo` in a test's namespace, and a stock client beside it.

use super::{CLIENT_IMAGE, Namespace, PATIENCE};
use crate::wait_within;

pub const DEMO: &str = include_str!("../../../examples/demo.yaml");

/// The stock client, for a shell in its pod. It uses TLS if the cluster does.
pub const CLI: &str = "redis-cli $(test -e /tls/ca.crt && echo --tls --cacert /tls/ca.crt)";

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
        demo.start_pod("client", CLIENT_IMAGE, "command: [sleep, infinity]");
        demo.wait_for_service();
        demo
    }

    /// They start side by side.
    pub fn create_all<const N: usize>(manifests: [(&Namespace, String); N]) -> [Demo<'_>; N] {
        manifests.iter().for_each(|(namespace, manifest)| namespace.apply(manifest));
        manifests.map(|(namespace, manifest)| Demo::create(namespace, &manifest))
    }

    /// Starts it anew, so that it has the present password. It runs on the control plane, which no
    /// test drains or stops. `rest` is more fields of its container.
    pub(super) fn start_pod(&self, name: &str, image: &str, rest: &str) {
        self.0.kubectl(&format!("delete pod {name} --ignore-not-found"));
        self.0.apply(&format!(
            "
apiVersion: v1
kind: Pod
metadata: {{name: {name}}}
spec:
  terminationGracePeriodSeconds: 1
  restartPolicy: Never
  nodeSelector: {{node-role.kubernetes.io/control-plane: ''}}
  tolerations: [{{operator: Exists}}]
  securityContext: {{runAsNonRoot: true, runAsUser: 65532, seccompProfile: {{type: RuntimeDefault}}}}
  volumes: [{{name: tls, secret: {{secretName: demo-tls, optional: true}}}}]
  containers:
    - {{name: {name}, image: '{image}', {rest}, volumeMounts: [{{name: tls, mountPath: /tls}}],
       env: [{{name: REDISCLI_AUTH, valueFrom: {{secretKeyRef: {{name: demo-auth, key: password}}}}}}],
       securityContext: {{allowPrivilegeEscalation: false, capabilities: {{drop: [ALL]}}}}}}
"
        ));
        self.0.wait(&format!("condition=Ready pod/{name}"));
    }

    /// Merges these fields, in YAML, into the spec.
    pub fn edit(&self, fields: &str) {
        let patch = format!("spec: {{{fields}}}");
        self.0.kubectl_with("patch rediscluster/demo --type merge --patch-file /dev/stdin", &patch);
    }

    /// Runs redis-cli against one member.
    pub fn try_ask(&self, pod: &str, command: &str) -> Result<String, String> {
        let host = format!("{}.demo-members", pod.trim_start_matches("pod/"));
        self.try_script(&format!("timeout 10 {CLI} -h {host} {command}"))
    }

    /// Runs a shell script in the client's pod.
    pub fn try_script(&self, script: &str) -> Result<String, String> {
        self.0.try_kubectl("exec --stdin client -- sh", script)
    }

    /// The Service follows the pods with a delay of its own.
    fn wait_for_service(&self) {
        self.0.wait("condition=Ready pods --selector slotwise.dev/cluster=demo");
        wait_within(PATIENCE, "the Service answers", || {
            let reply = self.try_script(&format!("timeout 10 {CLI} -h demo PING"));
            (reply.as_deref() == Ok("PONG\n")).then_some(())
        });
    }

    /// Has redis-cli, as a cluster client that starts from the Service, run one command for each
    /// number `n`, and checks each reply. `command` and `reply` are expressions of awk.
    ///
    /// All this happens inside the pod, because `kubectl exec` can cut off the end of a long output.
    fn for_each_key(&self, count: usize, command: &str, reply: &str) {
        // A hundred keys share a tag, because redis-cli connects anew at every redirection.
        let script = format!(
            r#"seq {count} | awk '{{ n = $1; key = "{{" int(n / 100) "}}key:" n; print {command} }}' |
               {CLI} -c -h demo | grep -v '^-> Redirected' |
               awk '{{ n = NR; if ($0 == {reply}) right++; else if (!wrong++) print }} END {{ print right, "of", NR }}'"#
        );
        let summary = self.0.kubectl_with("exec --stdin client -- sh", &script);
        assert_eq!(summary, format!("{count} of {count}\n"));
    }

    pub fn write(&self, count: usize) {
        self.for_each_key(count, r#""SET", key, "value-" n"#, r#""OK""#);
    }

    pub fn assert_has(&self, count: usize) {
        self.for_each_key(count, r#""GET", key"#, r#""value-" n"#);
    }

    pub fn pods(&self, role: &str) -> Vec<String> {
        self.0.names(&format!("pods --selector slotwise.dev/cluster=demo,slotwise.dev/role={role}"))
    }

    /// One field of every member's pod, such as `.spec.nodeName`.
    pub fn fields(&self, path: &str) -> Vec<String> {
        let all =
            self.0.field("pods --selector slotwise.dev/cluster=demo", &format!(".items[*]{path}"));
        all.split_whitespace().map(String::from).collect()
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
