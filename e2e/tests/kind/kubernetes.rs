//! The shared kind cluster, and a namespace in it for each test.

use std::io::{Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fs, process, thread};

use slotwise_e2e::{needs_tool, skip};

pub const CLIENT_IMAGE: &str = "redis:7.0";
pub const PATIENCE: Duration = Duration::from_secs(600);
const OPERATOR_LOGS: &str =
    "logs --namespace slotwise-system --selector app.kubernetes.io/name=slotwise-operator --prefix";

static KIND: LazyLock<Mutex<Result<Kind, String>>> = LazyLock::new(|| Mutex::new(Kind::create()));

struct Kind {
    kubeconfig: PathBuf,
    /// Deletes the cluster once its input closes, which happens however this process ends.
    _sweeper: Child,
}

impl Kind {
    fn create() -> Result<Kind, String> {
        let name = format!("slotwise-e2e-{}", process::id());
        let kubeconfig = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.kubeconfig"));
        let sweeper = Command::new("sh")
            .args(["-c", r#"cat; kind delete cluster --name "$0"; rm -f "$KUBECONFIG""#, &name])
            .env("KUBECONFIG", &kubeconfig)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .map_err(|error| error.to_string())?;

        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/on-kind.sh");
        run(Command::new(script).arg(&name).arg(&kubeconfig), "")?;
        // If Docker does not have this image, the hosts pull it themselves.
        let _ = run(
            Command::new("kind").args(["load", "docker-image", "--name", &name, CLIENT_IMAGE]),
            "",
        );
        Ok(Kind { kubeconfig, _sweeper: sweeper })
    }
}

/// The command's output, or the end of its complaints.
fn run(command: &mut Command, input: &str) -> Result<String, String> {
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

/// It enforces the `restricted` Pod Security Standard.
pub struct Namespace {
    name: &'static str,
    kubeconfig: PathBuf,
    _turn: MutexGuard<'static, Result<Kind, String>>,
}

impl Namespace {
    /// Gives `None`, and notes the test as skipped, on a machine that cannot run kind.
    pub fn create(name: &'static str) -> Option<Namespace> {
        ["docker", "kind", "kubectl", "helm"]
            .into_iter()
            .try_for_each(|tool| needs_tool(tool).map(drop))?;
        if run(Command::new("docker").arg("version"), "").is_err() {
            skip("needs a running Docker");
            return None;
        }
        let turn = KIND.lock().unwrap_or_else(PoisonError::into_inner);
        let kubeconfig = turn.as_ref().unwrap_or_else(|error| panic!("{error}")).kubeconfig.clone();
        let namespace = Namespace { name, kubeconfig, _turn: turn };
        namespace.kubectl(&format!("create namespace {name}"));
        namespace.kubectl(&format!(
            "label namespace {name} pod-security.kubernetes.io/enforce=restricted"
        ));
        namespace.wait("create serviceaccount/default");
        Some(namespace)
    }

    /// The arguments are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new("kubectl");
        command.env("KUBECONFIG", &self.kubeconfig).args(["--namespace", self.name]);
        command.args(arguments.split(' '));
        command
    }

    /// Changes values of the operator's release, and waits for its pods.
    pub fn try_upgrade(&self, values: &str) -> Result<String, String> {
        let chart = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/slotwise");
        let mut helm = Command::new("helm");
        helm.env("KUBECONFIG", &self.kubeconfig).args(["upgrade", "slotwise", chart]);
        helm.args("--namespace slotwise-system --reuse-values --wait --timeout 10m".split(' '));
        run(helm.args(["--set-json", values]), "")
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

    fn save_evidence(&self) {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("kind-failures").join(self.name);
        let ask = |arguments: &str| self.try_kubectl(arguments, "").unwrap_or_else(|error| error);
        let saved = fs::create_dir_all(&folder).and_then(|()| {
            [
                ("events.txt", "events"),
                ("objects.yaml", "get redisclusters,pods,services,pvc --output yaml"),
                (
                    "nodes.log",
                    "logs --selector slotwise.dev/cluster --prefix --tail=-1 --ignore-errors",
                ),
                ("operator.log", &format!("{OPERATOR_LOGS} --tail=-1")),
            ]
            .into_iter()
            .try_for_each(|(file, arguments)| fs::write(folder.join(file), ask(arguments)))
        });
        eprintln!("{}", ask("get redisclusters,pods --label-columns slotwise.dev/role"));
        eprintln!("{}", ask(&format!("{OPERATOR_LOGS} --tail=20")));
        eprintln!("Logs and Events are in {} ({saved:?})", folder.display());
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if thread::panicking() {
            self.save_evidence();
        }
        if let Err(error) =
            self.try_kubectl(&format!("delete namespace {} --timeout=5m", self.name), "")
        {
            eprintln!("{error}");
        }
    }
}
