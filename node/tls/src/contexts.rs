//! One reading of the settings and the files, in the forms that new connections need.

use std::sync::Arc;

use ring::digest::{SHA256, digest};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::cipher_suite;
use rustls::pki_types::UnixTime;
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::version::{TLS12, TLS13};
use rustls::{
    CertificateError, ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion,
};
use slotwise_settings::{ClientAuth, Settings};

use crate::files::{self, File, Files};
use crate::resumption::Sessions;
use crate::{Error, dialling};

pub struct Contexts {
    pub(crate) for_clients: Arc<ServerConfig>,
    pub(crate) for_bus: Arc<ServerConfig>,
    pub(crate) dialling: Arc<ClientConfig>,
    pub(crate) settings: Settings,
    pub(crate) files: Files,
}

impl Contexts {
    /// `earlier` is what these are to replace.
    pub(crate) fn new(
        settings: &Settings,
        files: Files,
        earlier: Option<&Contexts>,
    ) -> Result<Contexts, Error> {
        let (provider, versions) = (Arc::new(provider(settings)), versions(settings));
        let roots = Arc::new(files::roots(&files.authorities)?);
        let dials = settings.tls_cluster || settings.tls_replication;
        if roots.is_empty() && (dials || settings.tls_auth_clients != ClientAuth::No) {
            return Err(Error(
                "tls-ca-cert-file or tls-ca-cert-dir must be set, for tls-auth-clients, \
                 tls-replication and tls-cluster"
                    .into(),
            ));
        }
        let serving = |auth| server_config(&provider, &versions, &roots, &files, settings, auth);
        let mut for_clients = serving(settings.tls_auth_clients)?;
        if settings.tls_session_caching {
            for_clients.session_storage = Arc::new(Sessions::new(settings));
            for_clients.send_tls13_tickets = 1;
        }
        let for_bus = Arc::new(serving(ClientAuth::Yes)?);
        let dialling = dialling::config(provider, &versions, roots, &files.dialling)?;
        check_dates(&files, earlier)?;
        let (for_clients, settings) = (Arc::new(for_clients), settings.clone());
        Ok(Contexts { for_clients, for_bus, dialling, settings, files })
    }

    /// The start of the SHA-256 of `tls-cert-file`, in hexadecimal.
    pub fn digest(&self) -> String {
        let digest = digest(&SHA256, &self.files.serving.certificate.bytes);
        digest.as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

fn provider(settings: &Settings) -> CryptoProvider {
    let mut provider = crate::provider();
    if !settings.tls_ciphersuites.is_empty() {
        let chosen = settings.tls_ciphersuites.split(':').filter_map(|name| match name {
            "TLS_AES_256_GCM_SHA384" => Some(cipher_suite::TLS13_AES_256_GCM_SHA384),
            "TLS_AES_128_GCM_SHA256" => Some(cipher_suite::TLS13_AES_128_GCM_SHA256),
            "TLS_CHACHA20_POLY1305_SHA256" => Some(cipher_suite::TLS13_CHACHA20_POLY1305_SHA256),
            _ => None,
        });
        provider.cipher_suites.retain(|suite| suite.tls13().is_none());
        provider.cipher_suites.splice(..0, chosen);
    }
    provider
}

fn versions(settings: &Settings) -> Vec<&'static SupportedProtocolVersion> {
    let wanted = &settings.tls_protocols;
    let all = [("TLSv1.3", &TLS13), ("TLSv1.2", &TLS12)].into_iter();
    all.filter(|(name, _)| wanted.is_empty() || wanted.contains(name)).map(|(_, it)| it).collect()
}

fn server_config(
    provider: &Arc<CryptoProvider>,
    versions: &[&'static SupportedProtocolVersion],
    roots: &Arc<RootCertStore>,
    files: &Files,
    settings: &Settings,
    auth: ClientAuth,
) -> Result<ServerConfig, Error> {
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
    let verifier = match auth {
        // There are authorities whenever the bus uses TLS, or clients are asked for a certificate.
        _ if roots.is_empty() => Ok(WebPkiClientVerifier::no_client_auth()),
        ClientAuth::No => Ok(WebPkiClientVerifier::no_client_auth()),
        ClientAuth::Optional => verifier.allow_unauthenticated().build(),
        ClientAuth::Yes => verifier.build(),
    };
    let pair = &files.serving;
    let mut config = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(versions)
        .map_err(|error| Error(error.to_string()))?
        .with_client_cert_verifier(verifier.map_err(|error| Error(error.to_string()))?)
        .with_single_cert(pair.certificate.certificates()?, pair.key.key()?)
        .map_err(|error| pair.unusable(error))?;
    config.ignore_client_order = settings.tls_prefer_server_ciphers;
    (config.session_storage, config.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
    Ok(config)
}

/// A certificate that is out of date replaces no other. With none to keep, it is the best there is.
fn check_dates(files: &Files, earlier: Option<&Contexts>) -> Result<(), Error> {
    let shown = |files: &Files| [&files.serving, &files.dialling].map(|it| it.certificate.clone());
    for file in shown(files) {
        let Some(fault) = date_fault(&file) else { continue };
        if earlier.is_some_and(|earlier| !shown(&earlier.files).contains(&file)) {
            return Err(Error(format!("{} {fault}", file.name)));
        }
        tracing::warn!("Peers will refuse {}, which {fault}", file.name);
    }
    Ok(())
}

fn date_fault(file: &File) -> Option<&'static str> {
    use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
    let chain = file.certificates().ok()?;
    let (own, nobody) = (ParsedCertificate::try_from(&chain[0]).ok()?, RootCertStore::empty());
    // The dates are checked before any issuer is sought.
    match verify_server_cert_signed_by_trust_anchor(&own, &nobody, &[], UnixTime::now(), &[]) {
        Err(rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. })) => {
            Some("has expired")
        }
        Err(rustls::Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. })) => {
            Some("is not valid yet")
        }
        _ => None,
    }
}
