//! The Secret that holds a cluster's password, and the reading of any.

use anyhow::{Context, Result};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::owner::Owner;
use crate::connection::trim_password;
use crate::token::random_token;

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
    let is_blank = |bytes: &[u8]| trim_password(bytes.to_vec()).is_empty();
    bytes.filter(|bytes| !is_blank(bytes)).with_context(|| {
        format!("the Secret {} has nothing under the key '{key}'", secret.name_any())
    })
}

pub fn set(secret: &mut Secret, key: &str, value: impl Into<Vec<u8>>) {
    secret.data.get_or_insert_default().insert(key.into(), ByteString(value.into()));
}

pub fn password(secret: &Secret, key: &str) -> Result<Vec<u8>> {
    Ok(trim_password(value(secret, key)?.to_vec()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_line_ending_is_no_part_of_a_password() {
        let read = |text: &str| {
            let mut secret = Secret::default();
            set(&mut secret, KEY, text);
            password(&secret, KEY).ok()
        };
        assert_eq!(read("  \r\n"), Some(b"  ".to_vec()));
        assert_eq!(read("\n"), None);
    }
}
