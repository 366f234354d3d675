//! Authorities made for one test, and the files and clients that come from them.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};
use tempfile::TempDir;

use crate::{Cluster, ClusterBuilder, Server, ServerBuilder};

/// Its folder has `ca.crt`, and a `tls.crt` and `tls.key` for nodes.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

/// Both in PEM.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

impl Authority {
    pub fn generate() -> Authority {
        let mut params = named("authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Authority { issuer, folder: TempDir::new().unwrap() };
        authority.write("ca.crt", &authority.issuer.pem());
        authority.install(&authority.issue());
        authority
    }

    pub fn issue(&self) -> Identity {
        self.sign(named("member"))
    }

    pub fn issue_expired(&self) -> Identity {
        let mut params = named("member");
        params.not_after = rcgen::date_time_ymd(2001, 1, 1);
        self.sign(params)
    }

    fn sign(&self, params: CertificateParams) -> Identity {
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.issuer).unwrap().pem();
        Identity { certificate, key: key.serialize_pem() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: &str) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn install(&self, identity: &Identity) {
        self.write("tls.crt", &identity.certificate);
        self.write("tls.key", &identity.key);
    }

    /// A client that trusts this authority, and has a certificate from it.
    pub fn client(&self) -> Arc<ClientConfig> {
        self.client_with(Some(&self.issue()), rustls::DEFAULT_VERSIONS)
    }

    pub fn client_with(
        &self,
        identity: Option<&Identity>,
        versions: &[&'static SupportedProtocolVersion],
    ) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, and is our one provider"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider);
        let builder =
            builder.with_protocol_versions(versions).unwrap().with_root_certificates(roots);
        let Some(identity) = identity else { return Arc::new(builder.with_no_client_auth()) };
        let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes()).unwrap();
        Arc::new(builder.with_client_auth_cert(vec![identity.der()], key).unwrap())
    }

    /// What a node needs to use TLS with everyone, but for its port.
    pub fn directives(&self) -> Vec<(String, String)> {
        let path = |name| self.path(name).display().to_string();
        let directives = [
            ("tls-cert-file", path("tls.crt")),
            ("tls-key-file", path("tls.key")),
            ("tls-ca-cert-file", path("ca.crt")),
            ("tls-cluster", "yes".into()),
            ("tls-replication", "yes".into()),
        ];
        directives.map(|(name, value)| (name.to_owned(), value)).into()
    }

    pub fn server(&self) -> ServerBuilder {
        let builder = Server::ours().tls(self.client());
        self.directives().iter().fold(builder, |builder, (name, value)| builder.set(name, value))
    }

    pub fn cluster(&self, shards: usize) -> ClusterBuilder {
        let builder = Cluster::with_shards(shards).tls(self.client());
        self.directives().iter().fold(builder, |builder, (name, value)| builder.set(name, value))
    }
}

impl Identity {
    pub fn der(&self) -> CertificateDer<'static> {
        CertificateDer::from_pem_slice(self.certificate.as_bytes()).unwrap()
    }

    /// As INFO gives it.
    pub fn digest(&self) -> String {
        let digest = ring::digest::digest(&ring::digest::SHA256, self.certificate.as_bytes());
        digest.as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    }
}
