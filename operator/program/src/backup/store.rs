//! A folder in object storage, and the credentials for it.

use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, io};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{Stream, StreamExt, stream};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::path::Path;
use object_store::{ClientConfigKey, ObjectStore, ObjectStoreExt, WriteMultipart};
use serde::Serialize;

use super::{Refusal, refuse};

/// The size of each request. S3 takes 10,000 for one file.
const PIECE: u64 = 8 << 20;
const LONGEST_REQUEST: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
#[group(id = "storage")]
pub struct Options {
    /// The backup's folder: s3://BUCKET/PATH, gs://BUCKET/PATH or az://CONTAINER/PATH
    #[arg(long)]
    url: String,
    /// The storage's address, if it is not the provider's own
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
    /// The region of an S3 bucket
    #[arg(long)]
    region: Option<String>,
    /// Without keys in the environment, use the identity that the cloud gives this pod or machine
    #[arg(long)]
    workload_identity: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Provider {
    S3,
    Google,
    Azure,
}

impl Provider {
    /// Each entry names variables that together are credentials.
    fn keys(self) -> &'static [&'static [&'static str]] {
        match self {
            Provider::S3 => &[&["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]],
            Provider::Google => &[
                &["GOOGLE_SERVICE_ACCOUNT_KEY"],
                &["GOOGLE_SERVICE_ACCOUNT_PATH"],
                &["GOOGLE_APPLICATION_CREDENTIALS"],
            ],
            Provider::Azure => &[
                &["AZURE_STORAGE_ACCOUNT_KEY"],
                &["AZURE_STORAGE_SAS_TOKEN"],
                &["AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET", "AZURE_TENANT_ID"],
            ],
        }
    }
}

pub struct Address<'a> {
    provider: Provider,
    scheme: &'a str,
    bucket: &'a str,
    path: Path,
}

impl Address<'_> {
    /// No error repeats the URL, in case someone has put a secret in it.
    pub fn parse(url: &str) -> Result<Address<'_>> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let provider = match scheme {
            "s3" => Provider::S3,
            "gs" => Provider::Google,
            "az" => Provider::Azure,
            _ => bail!("must start with s3://, gs:// or az://"),
        };
        ensure!(!rest.contains(['@', '?', '#']), "must hold no credentials, query or fragment");
        let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
        ensure!(!bucket.is_empty() && bucket.chars().all(is_plain), "must name a bucket");
        let path = Path::parse(path).ok().context("has an empty or relative part in its path")?;
        Ok(Address { provider, scheme, bucket, path })
    }

    pub fn is_azure(&self) -> bool {
        self.provider == Provider::Azure
    }
}

pub fn check_endpoint(endpoint: &str) -> Result<()> {
    let url = reqwest::Url::parse(endpoint).ok();
    ensure!(
        url.is_some_and(|url| matches!(url.scheme(), "http" | "https"))
            && !endpoint.contains(['@', '?', '#', ' ']),
        "must be an http:// or https:// address without credentials"
    );
    Ok(())
}

fn connect(address: &Address, options: &Options) -> Result<Arc<dyn ObjectStore>> {
    let mut client = vec![(ClientConfigKey::Timeout, format!("{}s", LONGEST_REQUEST.as_secs()))];
    if options.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://")) {
        client.push((ClientConfigKey::AllowHttp, "true".into()));
    }
    let (client, endpoint) = (client.into_iter(), options.endpoint.clone());
    Ok(match address.provider {
        Provider::S3 => {
            let config = client
                .map(|(key, value)| (AmazonS3ConfigKey::Client(key), value))
                .chain(endpoint.map(|value| (AmazonS3ConfigKey::S3Endpoint, value)))
                .chain(options.region.clone().map(|value| (AmazonS3ConfigKey::Region, value)));
            let builder = AmazonS3Builder::from_env().with_bucket_name(address.bucket);
            Arc::new(config.fold(builder, |all, (key, value)| all.with_config(key, value)).build()?)
        }
        Provider::Google => {
            let config = client
                .map(|(key, value)| (GoogleConfigKey::Client(key), value))
                .chain(endpoint.map(|value| (GoogleConfigKey::BaseUrl, value)));
            let builder = GoogleCloudStorageBuilder::from_env().with_bucket_name(address.bucket);
            Arc::new(config.fold(builder, |all, (key, value)| all.with_config(key, value)).build()?)
        }
        Provider::Azure => {
            let config = client
                .map(|(key, value)| (AzureConfigKey::Client(key), value))
                .chain(endpoint.map(|value| (AzureConfigKey::Endpoint, value)));
            let builder = MicrosoftAzureBuilder::from_env().with_container_name(address.bucket);
            Arc::new(config.fold(builder, |all, (key, value)| all.with_config(key, value)).build()?)
        }
    })
}

/// It displays as its URL.
#[derive(Clone)]
pub struct Folder {
    store: Arc<dyn ObjectStore>,
    bucket_url: String,
    path: Path,
}

#[derive(Default)]
pub struct Listing {
    /// Names and sizes, in order of name.
    pub files: Vec<(String, u64)>,
    pub folders: Vec<Folder>,
}

impl Listing {
    pub fn size_of(&self, name: &str) -> Option<u64> {
        self.files.iter().find_map(|(other, size)| (other == name).then_some(*size))
    }
}

impl Folder {
    pub fn open(options: &Options) -> Result<Folder> {
        let address = Address::parse(&options.url).context(Refusal("--url".into()))?;
        let endpoint = options.endpoint.as_deref().map_or(Ok(()), check_endpoint);
        endpoint.context(Refusal("--endpoint".into()))?;
        // The library would otherwise fall back on the host's identity, which nobody has asked for.
        let keys = address.provider.keys();
        let has_keys = keys.iter().any(|set| set.iter().all(|name| env::var(name).is_ok()));
        if !has_keys && !options.workload_identity {
            let choices: Vec<_> = keys.iter().map(|set| set.join(" and ")).collect();
            let choices = choices.join(", or ");
            return refuse(format!("there are no credentials for {}; set {choices}", options.url));
        }
        // It fails only if there is a provider already.
        let _ = slotwise_tls::provider().install_default();
        let store = connect(&address, options)
            .with_context(|| Refusal(format!("the settings for {} are wrong", options.url)))?;
        let bucket_url = format!("{}://{}", address.scheme, address.bucket);
        Ok(Folder { store, bucket_url, path: address.path })
    }

    /// The folder above, and this one's name in it.
    pub fn split(&self) -> Option<(Folder, &str)> {
        Some((Folder { path: self.path.parent()?, ..self.clone() }, self.path.filename()?))
    }

    fn file(&self, name: &str) -> Result<Path> {
        Ok(Path::parse(format!("{}/{name}", self.path))?)
    }

    pub async fn list(&self) -> Result<Listing> {
        let found = self.store.list_with_delimiter(Some(&self.path)).await;
        let found = found.with_context(|| format!("cannot list {self}"))?;
        let files = found.objects.iter().filter(|file| file.location != self.path);
        let mut files: Vec<(String, u64)> =
            files.filter_map(|file| Some((file.location.filename()?.into(), file.size))).collect();
        files.sort();
        let folders = found.common_prefixes.into_iter().map(|path| Folder { path, ..self.clone() });
        Ok(Listing { files, folders: folders.collect() })
    }

    /// For a small file. Gives `None` if there is none.
    pub async fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let path = self.file(name)?;
        match async { self.store.get(&path).await?.bytes().await }.await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            bytes => Ok(Some(bytes.with_context(|| format!("cannot read {self}/{name}"))?.into())),
        }
    }

    pub async fn write(&self, name: &str, content: &impl Serialize) -> Result<()> {
        let json = serde_json::to_vec_pretty(content)?;
        let outcome = self.store.put(&self.file(name)?, json.into()).await;
        outcome.map(drop).with_context(|| format!("cannot write {self}/{name}"))
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        match self.store.delete(&self.file(name)?).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            outcome => outcome.with_context(|| format!("cannot delete {self}/{name}")),
        }
    }

    /// The file appears only when the upload is finished.
    pub async fn upload(&self, name: &str) -> Result<WriteMultipart> {
        let upload = self.store.put_multipart(&self.file(name)?).await;
        let upload = upload.with_context(|| format!("cannot write {self}/{name}"))?;
        Ok(WriteMultipart::new_with_chunk_size(upload, PIECE as usize))
    }

    /// Each piece is a request of its own, so a slow reader makes none of them time out.
    pub fn download(
        &self,
        name: &str,
        size: u64,
    ) -> Result<impl Stream<Item = io::Result<Vec<u8>>>> {
        let path = self.file(name)?;
        Ok(stream::iter((0..size).step_by(PIECE as usize)).then(move |start| {
            let path = path.clone();
            async move {
                let piece = self.store.get_range(&path, start..size.min(start + PIECE)).await;
                piece.map(Vec::from).map_err(io::Error::other)
            }
        }))
    }
}

impl fmt::Display for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.path.is_root() { "" } else { "/" };
        write!(f, "{}{slash}{}", self.bucket_url, self.path)
    }
}

/// For text that may quote the storage, whose errors can echo a request with its keys.
pub fn without_secrets(text: &str) -> String {
    let is_secret = |name: &str| {
        ["AWS_", "GOOGLE_", "AZURE_"].iter().any(|prefix| name.starts_with(prefix))
            && ["KEY", "SECRET", "TOKEN"].iter().any(|word| name.contains(word))
    };
    let secrets = env::vars_os().filter_map(|(name, value)| {
        is_secret(name.to_str()?).then(|| value.into_string().ok()).flatten()
    });
    redact(text, secrets)
}

fn redact(text: &str, secrets: impl IntoIterator<Item = String>) -> String {
    // What follows the message of an error in XML is the echo.
    let mut text = text.split("</Message>").next().unwrap_or_default().to_owned();
    for secret in secrets.into_iter().filter(|secret| !secret.trim().is_empty()) {
        text = text.replace(secret.trim(), "[hidden]");
    }
    // A URL's query may hold a signature, in an encoding of its own.
    let words = text.split_whitespace().map(|word| match word.split_once('?') {
        Some((url, _)) if url.contains("://") => url,
        _ => word,
    });
    words.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_loses_its_keys_signatures_and_echoes() {
        let error = "GET https://host/a?sig=x%2Fy failed\nfor AKIA1: <Message>No.</Message><Echo>t";
        assert_eq!(
            redact(error, ["AKIA1\n".into(), String::new()]),
            "GET https://host/a failed for [hidden]: <Message>No."
        );
    }
}
