//! Reads a RedisCluster from a file, as strictly as the API server would.

use std::fs;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::Resource;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use crate::cluster::check_name;
use crate::resource::{RESTART_ANNOTATION, RedisCluster, Spec};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Manifest {
    api_version: String,
    #[serde(rename = "kind")]
    _kind: IgnoredAny,
    metadata: ObjectMeta,
    spec: Spec,
    /// It is there in what `kubectl get` prints.
    #[serde(default, rename = "status")]
    _status: IgnoredAny,
}

/// What the file asks for.
pub struct Request {
    pub name: String,
    pub spec: Spec,
    pub restart: Option<String>,
}

/// Other kinds of object in the file are passed over.
pub fn read(path: &Path) -> Result<Request> {
    let text = decode(fs::read(path)?)?;
    let kind = RedisCluster::kind(&());
    let mut documents: Vec<Value> = parse(&text)?;
    let total = documents.len();
    documents.retain(|document| document["kind"] == *kind);
    ensure!(
        documents.len() == 1,
        "expected one object with `kind: {kind}`, found {}",
        documents.len()
    );

    // Only from the text can an error give its line.
    let manifest: Manifest = match total {
        1 => parse(&text)?.remove(0),
        _ => serde_json::from_value(documents.remove(0))?,
    };
    let version = RedisCluster::api_version(&());
    ensure!(
        manifest.api_version == version,
        "apiVersion: must be {version}, not {}",
        manifest.api_version
    );
    let name = manifest.metadata.name.unwrap_or_default();
    check_name(&name)?;
    ensure!(
        manifest.spec.tls.is_none() && manifest.spec.users.is_empty(),
        "spec.tls and spec.users need Secrets, and so Kubernetes; remove them"
    );
    let restart = manifest.metadata.annotations.unwrap_or_default().remove(RESTART_ANNOTATION);
    Ok(Request { name, spec: manifest.spec, restart })
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<Vec<T>> {
    serde_saphyr::from_multiple(text)
        .map_err(|error| anyhow!("{}", error.to_string().trim_start_matches("error: ")))
}

/// Like kubectl, it takes UTF-16 with a byte-order mark, which is what PowerShell writes.
fn decode(bytes: Vec<u8>) -> Result<String> {
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    let text = text
        .filter(|text| !text.contains('\0'))
        .ok_or_else(|| anyhow!("the file's encoding is unknown; save it as UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}
