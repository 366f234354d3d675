//! A namespace for each test, in the kind cluster that all of them share.

use std::process::Command;
use std::sync::{LazyLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::{env, fs, thread};

use super::{Kind, PATIENCE, PROJECT, run};

const OPERATOR_LOGS: &str =
    "logs --namespace slotwise-system --selector app.kubernetes.io/name=slotwise-operator --prefix";

static KIND: LazyLock<Result<Kind, String>> = LazyLock::new(Kind::with_operator);
static TURNS: RwLock<()> = RwLock::new(());

/// It enforces the `restricted` Pod Security Standard.
pub struct Namespace {
    name: &'static str,
    kind: &'static Kind,
    _shared: Option<RwLockReadGuard<'static, ()>>,
    alone: Option<RwLockWriteGuard<'static, ()>>,
}

impl Namespace {
    /// Gives `None`, and notes the test as skipped, on a machine that cannot run kind.
    pub fn create(name: &'static str) -> Option<Namespace> {
        Kind::is_available().then(|| {
            Namespace::open(name, Some(TURNS.read().unwrap_or_else(PoisonError::into_inner)), None)
        })
    }

    /// For a test that disturbs the hosts or the operator. No other runs meanwhile.
    pub fn alone(name: &'static str) -> Option<Namespace> {
        Kind::is_available().then(|| {
            Namespace::open(name, None, Some(TURNS.write().unwrap_or_else(PoisonError::into_inner)))
        })
    }

    /// A second one for the same test.
    pub fn sibling(&self, name: &'static str) -> Namespace {
        Namespace::open(name, None, None)
    }

    fn open(
        name: &'static str,
        shared: Option<RwLockReadGuard<'static, ()>>,
        alone: Option<RwLockWriteGuard<'static, ()>>,
    ) -> Namespace {
        let kind = KIND.as_ref().unwrap_or_else(|error| panic!("{error}"));
        let namespace = Namespace { name, kind, _shared: shared, alone };
        namespace.kubectl(&format!("create namespace {name}"));
        namespace.kubectl(&format!(
            "label namespace {name} pod-security.kubernetes.io/enforce=restricted"
        ));
        namespace.wait("create serviceaccount/default");
        namespace
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub(super) fn is_alone(&self) -> bool {
        self.alone.is_some()
    }

    /// The arguments are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.kind.tool("kubectl");
        command.args(["--namespace", self.name]).args(arguments.split(' '));
        command
    }

    /// Runs `kubectl slotwise`.
    pub fn try_plugin(&self, arguments: &str, input: &str) -> Result<String, String> {
        let folder = crate::built("kubectl-slotwise").with_file_name("");
        let path = format!("{}:{}", folder.display(), env::var("PATH").unwrap_or_default());
        let mut kubectl = self.kind.tool("kubectl");
        kubectl.env("PATH", path).args(["slotwise", "--namespace", self.name]);
        run(kubectl.args(arguments.split(' ')), input)
    }

    /// Runs Helm in the project's folder and the operator's namespace.
    pub fn try_helm(&self, arguments: &str, input: &str) -> Result<String, String> {
        let mut helm = self.kind.tool("helm");
        helm.current_dir(PROJECT).args(["--namespace", "slotwise-system"]);
        run(helm.args(arguments.split(' ')), input)
    }

    /// Changes values of the operator's release, and waits for its pods.
    pub fn try_upgrade(&self, values: &str) -> Result<String, String> {
        let upgrade = "upgrade slotwise charts/slotwise --reuse-values --wait --timeout 10m";
        self.try_helm(&format!("{upgrade} --set-json {values}"), "")
    }

    pub fn try_kubectl(&self, arguments: &str, input: &str) -> Result<String, String> {
        run(&mut self.command(arguments), input)
    }

    #[track_caller]
    pub fn kubectl_with(&self, arguments: &str, input: &str) -> String {
        match self.try_kubectl(arguments, input) {
            Ok(output) => output,
            Err(error) => panic!("{error}"),
        }
    }

    #[track_caller]
    pub fn kubectl(&self, arguments: &str) -> String {
        self.kubectl_with(arguments, "")
    }

    #[track_caller]
    pub fn apply(&self, manifest: &str) {
        self.kubectl_with("apply --filename -", manifest);
    }

    #[track_caller]
    pub fn wait(&self, condition_and_object: &str) {
        self.kubectl(&format!(
            "wait --timeout={}s --for={condition_and_object}",
            PATIENCE.as_secs()
        ));
    }

    pub fn names(&self, query: &str) -> Vec<String> {
        self.kubectl(&format!("get {query} --output name")).lines().map(String::from).collect()
    }

    #[track_caller]
    pub fn field(&self, object: &str, path: &str) -> String {
        self.kubectl(&format!("get {object} --output jsonpath={{{path}}}"))
    }

    fn save_evidence(&self) {
        let folder = env::temp_dir().join("slotwise-failures").join(self.name);
        let ask = |arguments: &str| self.try_kubectl(arguments, "").unwrap_or_else(|error| error);
        let saved = fs::create_dir_all(&folder).and_then(|()| {
            [
                ("events.txt", "events"),
                (
                    "objects.yaml",
                    "get redisclusters,redisclusterbackups,jobs,pods,services,pvc --output yaml",
                ),
                (
                    "nodes.log",
                    "logs --selector slotwise.dev/cluster --prefix --tail=-1 --ignore-errors",
                ),
                ("writer.log", "logs writer --timestamps"),
                ("operator.log", &format!("{OPERATOR_LOGS} --tail=-1")),
            ]
            .into_iter()
            .try_for_each(|(file, arguments)| fs::write(folder.join(file), ask(arguments)))
        });
        eprintln!(
            "{}",
            ask("get redisclusters,pods --output wide --label-columns slotwise.dev/role")
        );
        eprintln!("{}", ask(&format!("{OPERATOR_LOGS} --tail=20")));
        eprintln!("Logs and Events are in {} ({saved:?})", folder.display());
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if thread::panicking() {
            self.save_evidence();
        }
        let delete = format!("delete namespace {} --ignore-not-found --wait=false", self.name);
        if let Err(error) = self.try_kubectl(&delete, "") {
            eprintln!("{error}");
        }
    }
}
