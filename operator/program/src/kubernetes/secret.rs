//! The Secret that holds a cluster's password.

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::owner::Owner;
use crate::node::random_token;

pub const KEY: &str = "password";

pub fn build(owner: &Owner) -> Result<Secret> {
    Ok(Secret {
        metadata: owner.metadata(owner.secret_name()),
        string_data: Some([(KEY.into(), random_token()?)].into()),
        ..Secret::default()
    })
}

/// The password as a node reads it from its file, without the line ending that editors add.
pub fn password(secret: &Secret) -> Result<Vec<u8>> {
    let mut password = secret
        .data
        .as_ref()
        .and_then(|data| data.get(KEY))
        .map_or(Vec::new(), |bytes| bytes.0.clone());
    while password.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
    (!password.is_empty()).then_some(password).with_context(|| {
        format!("the Secret {} has nothing under the key '{KEY}'", secret.name_any())
    })
}
