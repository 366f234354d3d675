//! Keeps the Secrets that members read their credentials from, and sees that they have read them.

mod file;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::{Pod, Secret};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::json;
use slotwise_planner::{MemberId, Phase, Verdict};

use super::objects::Objects;
use super::{certificate, secret};
use crate::checksum::Checksum;
use crate::cluster::Cluster;
use crate::connection::{Access, Login};
use crate::node::Held;
use crate::resource::User;
use file::{Keyring, Stage};

pub const FILE: &str = "credentials.conf";
pub const OPERATOR_PASSWORD: &str = "operator-password";
const KEYRING: &str = "keyring.json";
/// Any change to a pod makes the kubelet refresh its Secrets, which otherwise takes a minute.
const ANNOTATION: &str = "slotwise.dev/credentials";

/// What may depend on the credentials that there have been so far.
pub struct Members {
    pub any_has_pod: bool,
    pub any_runs: bool,
}

#[derive(Default)]
pub struct Credentials {
    pub access: Access,
    /// The Secrets that they come from.
    pub secrets: Vec<String>,
    internal: Option<(Secret, Keyring)>,
    /// The digests that members are to show.
    file: String,
    certificate: String,
    /// A user's password that cannot be read. Repairs go on without it.
    trouble: Option<String>,
    has_users: bool,
}

impl Credentials {
    /// As they are, for a cluster that is not to be touched.
    pub async fn read(objects: &Objects<'_>, cluster: &Cluster) -> Result<Credentials> {
        let mut credentials = Credentials::default();
        let owner = &objects.owner;
        for (user, name, key) in [
            (Login::OPERATOR, owner.internal_name(), OPERATOR_PASSWORD),
            (User::DEFAULT, owner.secret_name(), secret::KEY),
        ] {
            if let Some(secret) = objects.get::<Secret>(&name).await? {
                credentials
                    .access
                    .logins
                    .push(Login { user, password: secret::password(&secret, key)? });
            }
        }
        if let Some(name) = cluster.tls_secret(&owner.name)
            && let Some(secret) = objects.get::<Secret>(&name).await?
        {
            credentials.use_certificate(&secret)?;
        }
        Ok(credentials)
    }

    pub async fn keep(
        objects: &Objects<'_>,
        cluster: &Cluster,
        members: Members,
    ) -> Result<Credentials> {
        let (owner, now) = (&objects.owner, Timestamp::now().as_second().unsigned_abs());
        let mut credentials = Credentials {
            secrets: vec![owner.secret_name(), owner.internal_name()],
            has_users: !cluster.users.is_empty() || !cluster.requires_password,
            ..Credentials::default()
        };
        let password = keep_password(objects, members.any_runs).await?;
        let mut rules = credentials.read_passwords(objects, &cluster.users).await?;
        let rule =
            if cluster.requires_password { file::hashed(&password) } else { file::OPEN.into() };
        rules.insert(User::DEFAULT, Some(rule));

        let (found, mut keyring) = read_keyring(objects, members.any_has_pod).await?;
        keyring.rotate(rules, cluster.password_overlap, now);
        let (mut internal, text) = (found.clone(), keyring.file(cluster, &password));
        credentials.file = digest(text.as_bytes());
        secret::set(&mut internal, FILE, text);
        secret::set(&mut internal, OPERATOR_PASSWORD, keyring.operator.clone());
        secret::set(&mut internal, KEYRING, serde_json::to_vec(&keyring)?);
        if found.uid().is_none() {
            internal = objects.create(&internal).await?;
        } else if internal != found {
            internal = objects.replace(&internal).await?;
        }
        credentials.access.logins = vec![
            Login { user: Login::OPERATOR, password: keyring.operator.clone().into() },
            Login { user: User::DEFAULT, password },
        ];
        if keyring.stage == Stage::Shared {
            credentials.access.logins.reverse();
        }
        credentials.internal = Some((internal, keyring));

        if let Some((tls, name)) = cluster.tls.as_ref().zip(cluster.tls_secret(&owner.name)) {
            let secret = match tls.secret_name {
                Some(_) => objects
                    .get(&name)
                    .await?
                    .with_context(|| format!("there is no Secret {name}"))?,
                None => certificate::keep(objects, name, now).await?,
            };
            credentials.use_certificate(&secret)?;
        }
        Ok(credentials)
    }

    async fn read_passwords<'a>(
        &mut self,
        objects: &Objects<'_>,
        users: &'a [User],
    ) -> Result<BTreeMap<&'a str, Option<String>>> {
        let mut rules = BTreeMap::new();
        for user in users {
            let Some(name) = &user.secret_name else { continue };
            let secret = objects
                .get::<Secret>(name)
                .await?
                .with_context(|| format!("there is no Secret {name}"));
            let key = user.secret_key.as_deref().unwrap_or(secret::KEY);
            let password = secret.and_then(|secret| secret::password(&secret, key));
            if let Err(error) = &password {
                self.trouble = Some(format!("the user {}: {error}", user.name));
            }
            rules.insert(&user.name[..], password.ok().map(|password| file::hashed(&password)));
            self.secrets.push(name.clone());
        }
        Ok(rules)
    }

    fn use_certificate(&mut self, secret: &Secret) -> Result<()> {
        let part = |key| secret::value(secret, key);
        let chain = part(certificate::CERTIFICATE)?;
        let config = slotwise_tls::client_config(
            part(certificate::AUTHORITY)?,
            chain,
            part(certificate::KEY)?,
        );
        self.access.tls =
            Some(config.with_context(|| format!("the Secret {}", secret.name_any()))?);
        self.certificate = digest(chain);
        self.secrets.push(secret.name_any());
        Ok(())
    }

    pub fn annotation(&self) -> (String, String) {
        (ANNOTATION.into(), format!("{}{}", self.file, self.certificate))
    }

    /// `held` has the members that answer. Gives a verdict unless all is as the spec asks.
    pub async fn follow(
        self,
        objects: &Objects<'_>,
        pods: &BTreeMap<MemberId, Pod>,
        held: &BTreeMap<MemberId, Held>,
    ) -> Result<Option<Verdict>> {
        let is_early = |held: &Held| held.credentials.is_empty();
        let is_current =
            |held: &Held| (&held.credentials, &held.certificate) == (&self.file, &self.certificate);
        let (key, value) = self.annotation();
        let mut behind = None;
        for (member, pod) in pods {
            if !held.get(member).is_some_and(|held| is_early(held) || is_current(held)) {
                behind = Some(pod.name_any());
                if pod.annotations().get(&key) != Some(&value)
                    && pod.metadata.deletion_timestamp.is_none()
                {
                    objects.patch_metadata(pod, json!({"annotations": {&key: value}})).await?;
                }
            }
        }

        let updating =
            |message| Ok(Some(Verdict::unready(Phase::Updating, "LoadingCredentials", message)));
        let has_early = held.values().any(is_early);
        let Some((mut internal, mut keyring)) = self.internal else { return Ok(None) };
        let stage = match keyring.stage {
            _ if has_early => Stage::Shared,
            stage if behind.is_some() || held.is_empty() => stage,
            Stage::Shared => Stage::Offered,
            Stage::Offered | Stage::Required => Stage::Required,
        };
        if std::mem::replace(&mut keyring.stage, stage) != stage {
            // The next pass writes the file.
            secret::set(&mut internal, KEYRING, serde_json::to_vec(&keyring)?);
            objects.replace(&internal).await?;
            return updating(
                "the members are changing to credentials that all of them know".into(),
            );
        }
        if let Some(name) = behind {
            return updating(format!("{name} has yet to load its new credentials"));
        }
        let refusal = held.values().map(|held| held.error.clone()).find(|error| !error.is_empty());
        let lack = (has_early && self.has_users)
            .then(|| "the image is too old for users and requirePassword".into());
        Ok(self.trouble.or(refusal).or(lack).map(|message| Verdict {
            is_ready: true,
            ..Verdict::unready(Phase::Blocked, "InvalidUser", message)
        }))
    }
}

/// As nodes show it in INFO.
fn digest(bytes: &[u8]) -> String {
    Checksum::of(bytes)[..16].into()
}

/// A Secret that the user made beforehand is used as it is.
async fn keep_password(objects: &Objects<'_>, is_in_use: bool) -> Result<Vec<u8>> {
    let name = objects.owner.secret_name();
    let secret = match get_unless_doomed(objects, &name).await? {
        Some(secret) => secret,
        None => {
            ensure!(
                !is_in_use,
                "the Secret {name} is gone while members still use its password; create it again"
            );
            objects.create(&secret::build(&objects.owner)?).await?
        }
    };
    secret::password(&secret, secret::KEY)
}

/// Gives a Secret that is yet to be created if there is none.
async fn read_keyring(objects: &Objects<'_>, has_members: bool) -> Result<(Secret, Keyring)> {
    let name = objects.owner.internal_name();
    let Some(secret) = get_unless_doomed(objects, &name).await? else {
        let keyring = Keyring::new(if has_members { Stage::Shared } else { Stage::Required })?;
        return Ok((
            Secret { metadata: objects.owner.metadata(name), ..Secret::default() },
            keyring,
        ));
    };
    // The parser's own words could quote a password.
    let keyring =
        secret::value(&secret, KEYRING).ok().and_then(|text| serde_json::from_slice(text).ok());
    let keyring = keyring
        .with_context(|| format!("the Secret {name} is not as the operator wrote it; remove it"))?;
    Ok((secret, keyring))
}

async fn get_unless_doomed(objects: &Objects<'_>, name: &str) -> Result<Option<Secret>> {
    let secret = objects.get::<Secret>(name).await?;
    ensure!(
        !secret.as_ref().is_some_and(|secret| objects.owner.predecessor_owns(&secret.metadata)),
        "the Secret {name} of an earlier cluster has yet to be deleted"
    );
    Ok(secret)
}
