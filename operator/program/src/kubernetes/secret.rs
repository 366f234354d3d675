//! The Secret that holds a cluster's password, and the reading of any.

use anyhow::{Context, Result};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::owner::Owner;
use crate::connection::trim_password;
use crate::node::random_token;

pub const KEY: &str = "password";

pub fn build(owner: &Owner) -> Result<Secret> {
    Ok(Secret {
        metadata: owner.metadata(owner.secret_name()),
        string_data: Some([(KEY.into(), random_token()?)].into()),
        ..Secret::default()
    })
}

pub fn value<'a>(secret: &'a Secret, key: &str) -> Result<&'a [u8]> {
    let bytes = secret.data.as_ref().and_then(|data| data.get(key)).map(|bytes| &bytes.0[..]);
    bytes.filter(|bytes| !bytes.trim_ascii().is_empty()).with_context(|| {
        format!("the Secret {} has nothing under the key '{key}'", secret.name_any())
    })
}

pub fn set(secret: &mut Secret, key: &str, value: impl Into<Vec<u8>>) {
    secret.data.get_or_insert_default().insert(key.into(), ByteString(value.into()));
}

pub fn password(secret: &Secret, key: &str) -> Result<Vec<u8>> {
    Ok(trim_password(value(secret, key)?.to_vec()))
}
