//! The part of the spec that says who may reach a cluster, and how.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::pod::{any_objects, read};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Tls {
    /// A Secret with tls.crt, tls.key and ca.crt. By default the operator issues and renews one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<String>,
    /// Whether clients must show a certificate from the same authority. By default they need not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub require_client_certificate: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct User {
    /// The user `default` may be listed too, to change its rules.
    pub name: String,
    /// ACL rules, such as `~cache:* +@read`. By default all but changing the topology or the settings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rules: Option<String>,
    /// The Secret with its password. Every user but `default` needs one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<String>,
    /// The password's key in that Secret. By default it is `password`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_key: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NetworkPolicy {
    /// Who may reach the client port, as in `from` of a NetworkPolicy. By default, the namespace's pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_objects")]
    pub clients: Option<Vec<Value>>,
}

impl NetworkPolicy {
    /// A misspelt field must not widen the policy.
    pub fn check(&self) -> Result<()> {
        self.clients.iter().flatten().enumerate().try_for_each(|(index, peer)| {
            read::<NetworkPolicyPeer>(&format!("spec.networkPolicy.clients[{index}]"), peer)
                .map(drop)
        })
    }
}

impl User {
    pub const DEFAULT: &str = "default";

    pub fn check_all(users: &[User]) -> Result<()> {
        let mut names = BTreeSet::new();
        users.iter().enumerate().try_for_each(|(index, user)| {
            ensure!(names.insert(&user.name), "spec.users[{index}]: another user has that name");
            user.check().with_context(|| format!("spec.users[{index}]"))
        })
    }

    fn check(&self) -> Result<()> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@:".contains(&byte);
        ensure!(
            !self.name.is_empty() && self.name.bytes().all(is_plain),
            "the name must consist of letters, digits and -_.@:"
        );
        ensure!(
            !self.name.starts_with("slotwise-"),
            "names that start with slotwise- are reserved"
        );
        match self.name == User::DEFAULT {
            true => ensure!(
                self.secret_name.is_none() && self.secret_key.is_none(),
                "the password of the default user is in the cluster's own Secret; remove secretName and secretKey"
            ),
            false => ensure!(self.secret_name.is_some(), "secretName is required"),
        }
        let rules = self.rules.as_deref().unwrap_or_default().to_lowercase();
        let is_about_passwords = |rule: &str| {
            rule.starts_with(['>', '<', '#', '!'])
                || matches!(rule, "nopass" | "resetpass" | "reset")
        };
        ensure!(
            !rules.split_whitespace().any(is_about_passwords),
            "the rules may not set or reset passwords, which come from Secrets"
        );
        Ok(())
    }
}
