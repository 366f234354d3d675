//! `slotwise-operator backup` and `restore`, between real nodes and an S3-compatible server.

mod content;
mod moves;
mod refusals;
mod retention;
mod round_trip;
mod stock;

use std::net::SocketAddr;
use std::process::{Command, Stdio};

use serde_json::Value as Json;
use slotwise_e2e::{Bucket, Cluster, built};

/// The exit code that tells a Job not to try again.
const REFUSED: i32 = 3;

fn operator_through(endpoint: SocketAddr, verb: &str, cluster: &Cluster, url: &str) -> Command {
    let mut command = Command::new(built("slotwise-operator"));
    command.arg(verb).arg(format!("--cluster={}", cluster[0].address()));
    command.arg(format!("--url={url}")).arg(format!("--endpoint=http://{endpoint}"));
    // Even a run that has lost its keys stays on loopback.
    command.env_clear().env("AWS_METADATA_ENDPOINT", format!("http://{endpoint}"));
    command.envs(Bucket::KEYS).stdout(Stdio::piped());
    command
}

fn backup(cluster: &Cluster, bucket: &Bucket, path: &str) -> Command {
    operator_through(bucket.address(), "backup", cluster, &bucket.url(path))
}

fn restore(cluster: &Cluster, bucket: &Bucket, path: &str) -> Command {
    operator_through(bucket.address(), "restore", cluster, &bucket.url(path))
}

trait Outcome {
    /// Gives its last line.
    fn succeeds(&mut self) -> String;
    #[track_caller]
    fn fails(&mut self, code: i32, complaint: &str);
}

impl Outcome for Command {
    #[track_caller]
    fn succeeds(&mut self) -> String {
        let output = self.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().lines().last().unwrap().into()
    }

    fn fails(&mut self, code: i32, complaint: &str) {
        let output = self.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains(complaint), "'{complaint}' is not in: {said}");
        assert_eq!(output.status.code(), Some(code), "{said}");
    }
}

fn manifest(bucket: &Bucket, path: &str) -> Json {
    serde_json::from_slice(&bucket.get(&format!("{path}/manifest.json"))).unwrap()
}

/// One field of each file in a backup's manifest.
fn of_files(bucket: &Bucket, path: &str, field: &str) -> Vec<String> {
    let manifest = manifest(bucket, path);
    let files = manifest["files"].as_array().unwrap();
    files.iter().map(|file| file[field].to_string().trim_matches('"').into()).collect()
}
