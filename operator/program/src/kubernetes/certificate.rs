//! Issues and renews a cluster's certificate, from an authority of its own.

use std::time::Duration;

use anyhow::{Result, ensure};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
};

use super::objects::Objects;
use super::owner::Owner;
use super::secret;

pub const CERTIFICATE: &str = "tls.crt";
pub const KEY: &str = "tls.key";
pub const AUTHORITY: &str = "ca.crt";
const AUTHORITY_KEY: &str = "ca.key";
/// In seconds since 1970. Without it, the certificate is renewed at once.
const RENEW_AFTER: &str = "slotwise.dev/renew-after";

const DAY: u64 = 86_400;
const LIFETIME: u64 = 90 * DAY;
const AUTHORITY_LIFETIME: u64 = 3650 * DAY;

pub async fn keep(objects: &Objects<'_>, name: String, now: u64) -> Result<Secret> {
    let owner = &objects.owner;
    let found = objects.get::<Secret>(&name).await?;
    if let Some(found) = &found {
        ensure!(
            objects.owns_or_adopts(found).await?,
            "the Secret {name} belongs to something else; to use it, name it in spec.tls.secretName"
        );
        let due = found.annotations().get(RENEW_AFTER).and_then(|time| time.parse().ok());
        if due.is_some_and(|due: u64| now < due) {
            return Ok(found.clone());
        }
    }
    let mut renewed = found.clone().unwrap_or_else(|| Secret {
        metadata: owner.metadata(name),
        type_: Some("kubernetes.io/tls".into()),
        ..Secret::default()
    });
    issue(owner, authority_key(objects).await?, now, &mut renewed)?;
    if found.is_some() { objects.replace(&renewed).await } else { objects.create(&renewed).await }
}

/// It has a Secret of its own, which no pod mounts.
async fn authority_key(objects: &Objects<'_>) -> Result<KeyPair> {
    let name = format!("{}-ca", objects.owner.name);
    let secret = match objects.get::<Secret>(&name).await? {
        Some(secret) => secret,
        None => {
            let mut secret = Secret { metadata: objects.owner.metadata(name), ..Secret::default() };
            secret::set(&mut secret, AUTHORITY_KEY, KeyPair::generate()?.serialize_pem());
            objects.create(&secret).await?
        }
    };
    Ok(KeyPair::from_pem(str::from_utf8(secret::value(&secret, AUTHORITY_KEY)?)?)?)
}

/// The authority's certificate is renewed too. Its name and key stay, so earlier copies remain good.
fn issue(owner: &Owner, authority_key: KeyPair, now: u64, secret: &mut Secret) -> Result<()> {
    let start = |subject: String, names: Vec<String>, lifetime: u64| {
        let mut params = CertificateParams::new(names)?;
        let at = |seconds| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds);
        // An hour early, for clocks that are behind.
        (params.not_before, params.not_after) = (at(now - 3600), at(now + lifetime));
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::OrganizationName, owner.namespace.as_str());
        params.distinguished_name.push(DnType::CommonName, subject);
        anyhow::Ok(params)
    };
    let mut params = start(format!("{} authority", owner.name), Vec::new(), AUTHORITY_LIFETIME)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let authority = CertifiedIssuer::self_signed(params, authority_key)?;

    let space = &owner.namespace;
    let domains = [
        "".into(),
        format!(".{space}"),
        format!(".{space}.svc"),
        format!(".{space}.svc.cluster.local"),
    ];
    let hosts = [owner.name.clone(), format!("*.{}", owner.headless_name())];
    let names =
        hosts.iter().flat_map(|host| domains.iter().map(move |domain| format!("{host}{domain}")));
    let mut params = start(owner.name.clone(), names.collect(), LIFETIME)?;
    params.use_authority_key_identifier_extension = true;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    let key = KeyPair::generate()?;

    secret::set(secret, CERTIFICATE, params.signed_by(&key, &authority)?.pem());
    secret::set(secret, KEY, key.serialize_pem());
    secret::set(secret, AUTHORITY, authority.pem());
    secret.annotations_mut().insert(RENEW_AFTER.into(), (now + LIFETIME / 3 * 2).to_string());
    Ok(())
}
